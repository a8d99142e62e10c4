//! Seeded schedules of writes, deletes, delays, cuts, silences and restarts.
//!
//! The invariant: no unmarked answer and no open stream is older than the bound. Each write puts a
//! new number into its document, so an answer shows which state it is of.

use std::collections::BTreeMap;

use fastrand::Rng;
use minview_protocol::ProblemKind;
use minview_protocol::client::Frames;
use minview_protocol::wire::ManyRequest;
use minview_testkit::seeds;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::time::{Instant, sleep};

use super::*;

const NAMES: [&str; 4] = ["m/1", "m/2", "m/3", "alone"];
const PATTERN: &str = "m/*";
const QUERY: &str = "string(/r/v)";
const STEPS: usize = 120;
/// Timers round up to a millisecond.
const ROUNDING: Duration = Duration::from_millis(5);

/// The number in a document, or `None` while there is no document.
type State = Option<String>;

/// When each document came to each of its states.
#[derive(Default)]
struct History(Mutex<BTreeMap<String, Vec<(Instant, State)>>>);

/// What a subscriber has folded, by document. It is `None` while its stream is not open.
type Folded = Arc<Mutex<Option<BTreeMap<String, String>>>>;

struct Run {
    seed: u64,
    world: World,
    bound: Duration,
    history: Arc<History>,
    readers: Vec<JoinHandle<()>>,
    /// Each with the names that it is about.
    subscribers: Vec<(&'static [&'static str], Folded, JoinHandle<()>)>,
}

impl History {
    fn note(&self, name: &str, state: State) {
        let mut all = self.0.lock();
        all.entry(name.into())
            .or_default()
            .push((Instant::now(), state));
    }

    fn latest(&self, name: &str) -> State {
        self.0.lock()[name].last()?.1.clone()
    }

    /// Whether the document was in `state` at some time since `bound` before `asked`.
    fn had(&self, name: &str, state: &State, asked: Instant, bound: Duration) -> bool {
        let all = self.0.lock();
        let states = &all[name];
        states.iter().enumerate().any(|(index, (_, own))| {
            let next = states.get(index + 1);
            own == state && next.is_none_or(|(end, _)| *end + bound + ROUNDING >= asked)
        })
    }
}

impl Run {
    async fn write(&self, rng: &mut Rng, number: usize) {
        let name = pick(rng, &NAMES);
        let origin = self.world.origin();
        let exists = self.history.latest(name).is_some();
        if exists && rng.u8(..4) == 0 {
            self.history.note(name, None);
            origin.delete(name).await.unwrap();
            if rng.bool() {
                return;
            }
        }
        // A large change crosses the link as an outline first.
        let padding = "<p>text</p>".repeat(pick(rng, &[0, 0, 300]));
        self.history.note(name, Some(number.to_string()));
        origin
            .put(name, format!("<r><v>{number}</v>{padding}</r>"))
            .await
            .unwrap();
    }

    async fn fault(&self, rng: &mut Rng) {
        let link = &self.world.links[rng.usize(..self.world.links.len())];
        match rng.u8(..10) {
            0 => link.cut(),
            1 => link.silence(),
            2 => {
                self.world
                    .restart(rng.usize(..self.world.direct.len()))
                    .await
            }
            3 | 4 => link.slow_down(Duration::ZERO, Duration::ZERO),
            _ => {
                let delay = self.bound.mul_f32(rng.f32().powi(3) * 1.5);
                link.slow_down(delay, delay.mul_f32(rng.f32()));
            }
        }
    }

    fn read(&mut self, rng: &mut Rng) {
        let fresh = rng.u8(..8) == 0;
        let name = rng.bool().then(|| pick(rng, &NAMES));
        let bound = if fresh { Duration::ZERO } else { self.bound };
        let (seed, proxy, history) = (self.seed, self.world.proxy(), self.history.clone());
        self.readers.push(tokio::spawn(async move {
            let asked = Instant::now();
            for (name, state) in read(&proxy, name, fresh).await.unwrap_or_default() {
                let is_recent = history.had(name, &state, asked, bound);
                assert!(is_recent, "seed {seed}: {name} was read as {state:?}");
            }
        }));
    }

    fn subscribe(&mut self, names: &'static [&'static str]) {
        let folded = Folded::default();
        let task = tokio::spawn(keep_watching(self.world.proxy(), names, folded.clone()));
        self.subscribers.push((names, folded, task));
    }

    /// It gives how many streams are open.
    fn check_streams(&self, bound: Duration) -> usize {
        let mut open = 0;
        for (names, folded, _) in &self.subscribers {
            let Some(folded) = &*folded.lock() else {
                continue;
            };
            open += 1;
            for name in *names {
                let state = folded.get(*name).cloned();
                let is_recent = self.history.had(name, &state, Instant::now(), bound);
                assert!(
                    is_recent,
                    "seed {}: a stream has {name} as {state:?}",
                    self.seed
                );
            }
        }
        open
    }

    /// Once the links are sound again, everything must recover with no restart.
    async fn finish(self) {
        for link in &self.world.links {
            link.slow_down(Duration::ZERO, Duration::ZERO);
        }
        while !self.readers.iter().all(JoinHandle::is_finished) {
            sleep(SECOND).await;
        }
        // An opening that was swallowed may be waited for as long as any request.
        sleep(self.world.configs[0].link.timeout + 30 * SECOND).await;
        for name in NAMES.map(Some).into_iter().chain([None]) {
            let states = read(&self.world.proxy(), name, false).await;
            for (name, state) in
                states.unwrap_or_else(|error| panic!("seed {}: {error}", self.seed))
            {
                assert_eq!(state, self.history.latest(name), "seed {}", self.seed);
            }
        }
        let is_there = |names: &[&str]| names.len() > 1 || self.history.latest(names[0]).is_some();
        let expected = self
            .subscribers
            .iter()
            .filter(|(names, ..)| is_there(names));
        assert_eq!(
            self.check_streams(Duration::ZERO),
            expected.count(),
            "seed {}",
            self.seed
        );
        self.subscribers.iter().for_each(|(.., task)| task.abort());
        for reader in self.readers {
            reader.await.unwrap();
        }
    }
}

/// Reads one document, or else the pattern. It gives nothing if the answer is marked as stale.
async fn read(
    proxy: &Client,
    name: Option<&'static str>,
    fresh: bool,
) -> Result<Vec<(&'static str, State)>> {
    let request = QueryRequest {
        fresh,
        ..QueryRequest::new([QUERY])
    };
    let (states, status) = match name {
        Some(name) => match proxy.query_with_status(name, &request).await {
            Err(problem) if problem.kind() == ProblemKind::NoDocument => {
                return Ok(vec![(name, None)]);
            }
            outcome => outcome.map(|(reply, status)| {
                (vec![(name, reply.results[0].to_strings().pop())], status)
            })?,
        },
        None => {
            let (reply, status) = proxy
                .query_many(&ManyRequest::new(PATTERN, request))
                .await?;
            let state = |name: &'static str| {
                let found = reply.documents.iter().find(|named| named.name == name);
                (
                    name,
                    found.and_then(|named| named.message.results[0].to_strings().pop()),
                )
            };
            (NAMES[..3].iter().copied().map(state).collect(), status)
        }
    };
    Ok(if status.contains("stale") {
        Vec::new()
    } else {
        states
    })
}

/// Subscribes to one document or to the pattern, and again whenever the stream ends.
async fn keep_watching(proxy: Client, names: &[&str], folded: Folded) {
    let request = match names {
        [name] => {
            let body = json!({"queries": [QUERY]}).to_string();
            proxy
                .about(name, "/watch")
                .unwrap()
                .with_body("application/json", body)
        }
        _ => proxy
            .post_to("v1/watch", &json!({"docs": PATTERN, "queries": [QUERY]}))
            .unwrap(),
    };
    loop {
        if let Ok(frames) = proxy.stream(request.clone(), None, 3600 * SECOND).await {
            fold(frames, names[0], &folded).await;
        }
        *folded.lock() = None;
        sleep(SECOND / 3).await;
    }
}

async fn fold(mut frames: Frames, only_name: &str, folded: &Folded) {
    let mut states = BTreeMap::new();
    while let Ok(frame) = frames.next().await {
        if let Some(data) = frame.data {
            let data: Value = serde_json::from_str(&data).unwrap();
            let name = data["name"].as_str().unwrap_or(only_name).to_owned();
            let value = data
                .pointer("/results/0/value")
                .or(data.pointer("/changes/0/value"));
            match value.and_then(Value::as_str) {
                Some(value) => states.insert(name, value.to_owned()),
                None => states.remove(&name),
            };
        }
        // The first snapshots of a pattern are whole once one has an id to resume from.
        if frame.id.is_some_and(|id| id != "0.0") || folded.lock().is_some() {
            *folded.lock() = Some(states.clone());
        }
    }
}

fn pick<T: Copy>(rng: &mut Rng, all: &[T]) -> T {
    all[rng.usize(..all.len())]
}

async fn run_schedules(tiers: usize) {
    for (seed, _) in seeds(6) {
        let mut rng = Rng::with_seed(seed);
        let config = |_| Config {
            max_staleness: pick(&mut rng, &[1, 3, 15]) * SECOND,
            stale_if_error: rng.bool(),
            http2: false,
            ..Config::new("http://localhost")
        };
        let configs: Vec<Config> = (0..tiers).map(config).collect();
        let mut run = Run {
            seed,
            bound: configs[tiers - 1].max_staleness,
            world: World::of(seed, configs).await,
            history: Arc::default(),
            readers: Vec::new(),
            subscribers: Vec::new(),
        };
        NAMES.iter().for_each(|name| run.history.note(name, None));
        for names in [&NAMES[..3], &NAMES[..1], &NAMES[3..]] {
            run.subscribe(names);
        }
        for number in 0..STEPS {
            match rng.u8(..8) {
                0 => run.fault(&mut rng).await,
                1..4 => run.write(&mut rng, number).await,
                _ => run.read(&mut rng),
            }
            sleep(run.bound.mul_f32(rng.f32().powi(2)) + ROUNDING).await;
            run.check_streams(run.bound);
        }
        run.finish().await;
    }
}

#[tokio::test(start_paused = true)]
async fn nothing_is_older_than_the_bound() {
    run_schedules(1).await;
}

#[tokio::test(start_paused = true)]
async fn nothing_is_older_than_the_bound_through_a_tier() {
    run_schedules(2).await;
}
