//! Wide views, and the bound on what a stream of queries costs.

use std::time::SystemTime;

use minview_testkit::{Queries, Rng, for_seeds, parse_query, pick};
use minview_views::family::{
    Errand, Form, Ledger, Need, Payment, Sample, Setback, Terms, wide_views,
};
use minview_views::{Query, Source};
use minview_xpath::Expr;

use crate::{Link, world};

/// What a request and the head of its reply take.
const EXCHANGE: u64 = 200;
const TERMS: Terms = Terms {
    fetch_cost: 0,
    room: u64::MAX,
    max_bytes: 1 << 20,
};

/// The wide views of `query` without the conditions that mention `9`.
fn widened(query: &str, form: Form) -> Vec<String> {
    let varies = |condition: &Expr| condition.to_string().contains('9');
    let views = wide_views(&parse_query(query).into(), &varies, form);
    views.iter().map(Query::to_string).collect()
}

#[test]
fn a_wide_view_has_what_the_conditions_and_the_later_steps_read() {
    let cases: [(&str, &[&str]); 9] = [
        ("/r/i[@id = '9']", &["/r/i"]),
        ("/r/i[@id = '9']/n", &["/r/i/@id | /r/i/n", "/r/i"]),
        ("count(//i[v > 9])", &["//i/v"]),
        ("count(/r/i[contains(n, '9')])", &["/r/i/n"]),
        ("/r/i[9]", &["/r/i"]),
        ("/r/s[@k = '9']/i[1]", &["/r/s/@k | /r/s/i", "/r/s"]),
        (
            "/tv/p[@c = '2'][substring(@t, 1, 4) > 9][1]",
            &["/tv/p[@c = '2']"],
        ),
        (
            "/r/i[@id = /r/j[@n = '9']/@to]",
            &["/r/i | /r/j/@n | /r/j/@to", "/r"],
        ),
        ("id('9')", &[]),
    ];
    for (query, expected) in cases {
        assert_eq!(widened(query, Form::Paths), expected, "{query}");
    }
}

#[test]
fn a_wide_view_of_copies_holds_the_parents_that_positions_count_under() {
    for (query, expected) in [
        ("/r/i[@id = '9']/n", "/r/i"),
        ("/r/i[@t > 9][1]", "/r/i"),
        ("/r/s/i[9]", "/r/s"),
        ("//i[9]", "/*"),
    ] {
        assert_eq!(widened(query, Form::Copies), [expected], "{query}");
    }
}

#[test]
fn each_wide_view_answers_its_query_exactly() {
    let mut tried = 0;
    for_seeds(900, |seed, mut rng| {
        let (mut link, dialect) = world(seed, &mut rng);
        let query = Queries::new(&mut rng, dialect).query();
        let varies =
            |condition: &Expr| (condition.to_string().len() as u64 + seed).is_multiple_of(2);
        let parsed: Query = parse_query(&query).into();
        for view in wide_views(&parsed, &varies, Form::Paths) {
            link.cache = Default::default();
            link.ask_parsed(std::slice::from_ref(&view));
            let source = link.ask(&[&query]).remove(0);
            assert!(!matches!(source, Source::Origin(_)), "{query} from {view}");
            tried += 1;
        }
    });
    assert!(tried > 900, "only {tried} views were tried");
}

/// A proxy for one document that runs each errand at once, and counts the bytes on its link.
struct Proxy {
    link: Link,
    ledger: Option<Ledger<()>>,
    bytes: u64,
    bought: Vec<String>,
}

impl Proxy {
    fn new(xml: &str, terms: Option<Terms>) -> Self {
        Self {
            link: Link::new(xml),
            ledger: terms.map(Ledger::new),
            bytes: 0,
            bought: Vec::new(),
        }
    }

    /// Answers a query, and returns what that cost.
    fn fetch(&mut self, query: &Query) -> u64 {
        let (_, mut learned) = self.link.fetch_parsed(std::slice::from_ref(query));
        learned.retain_derived(|_| false);
        self.link.cache.learn(learned, []);
        let cost = self
            .link
            .replies
            .drain(..)
            .map(|reply| EXCHANGE + reply.len() as u64)
            .sum();
        self.bytes += cost;
        cost
    }

    fn ask(&mut self, query: &str) {
        let query: Query = parse_query(query).into();
        let cost = self.fetch(&query);
        let Some(mut ledger) = self.ledger.take_if(|_| cost > 0) else {
            return;
        };
        let text = self.link.truth(&query).text_size() as u64;
        let views = ledger.pay(&(), &[Payment { query, cost, text }], Form::Paths);
        while let Some(errand) = ledger.decide(&(), &self.needs(&views)) {
            match errand {
                Errand::Quote(unknown) => {
                    self.bytes += EXCHANGE;
                    for (view, ..) in &unknown {
                        let mut sample = Sample::default();
                        sample.add(view, &self.link.truth(view), 4096);
                        let quote = sample.quote(sample.reply().len(), 1);
                        let held = self.link.cache.held_text(view);
                        ledger.quoted(
                            &(),
                            view,
                            Some(quote),
                            held,
                            EXCHANGE / unknown.len() as u64,
                        );
                    }
                }
                Errand::Buy(view, _) => {
                    let cost = self.fetch(&view);
                    drop(ledger.bought(&(), &view, cost, Form::Paths, SystemTime::UNIX_EPOCH));
                    self.bought.push(view.to_string());
                    break;
                }
            }
        }
        self.ledger = Some(ledger);
    }

    fn needs(&self, views: &[Query]) -> Vec<(Query, Need)> {
        let need = |view| Need {
            absent: (!self.link.cache.contains(view)).into(),
            outdated: 0,
        };
        views
            .iter()
            .map(|view| (view.clone(), need(view)))
            .collect()
    }
}

fn rows(count: usize, groups: usize, padding: usize) -> String {
    let row = |k| {
        format!(
            "<i id='i{k}' g='{}' t='{k}'><n>name {k}</n><d>{:padding$}</d></i>",
            k % groups,
            ""
        )
    };
    format!("<r>{}</r>", (0..count).map(row).collect::<String>())
}

fn member(rng: &mut Rng, family: usize, keys: usize, groups: usize) -> String {
    let (key, group) = (rng.usize(..keys), rng.usize(..groups));
    match family {
        0 => format!("/r/i[@id = 'i{key}']"),
        1 => format!("/r/i[@id = 'i{key}']/n"),
        2 => format!("/r/i[@t >= {key} and @t < {}]", key + 3),
        3 => format!("count(/r/i[contains(n, ' {key}')])"),
        4 => format!("/r/i[{}]", key + 1),
        5 => format!("/r/i[@g = '{group}'][@t > {key}][1]"),
        6 => format!("/r/i[@g = '{group}']"),
        _ => format!("/r/i[@id = 'i{key}' or @id = 'i{}']/d", key / 2),
    }
}

#[test]
fn any_stream_costs_at_most_about_twice_the_better_of_asking_and_fetching_all() {
    let mut widened = 0;
    for_seeds(120, |_, mut rng| {
        let count = pick(&mut rng, &[20, 100, 400]);
        let groups = pick(&mut rng, &[2, 5, 20]);
        let xml = rows(count, groups, pick(&mut rng, &[0, 30, 300]));
        let families: Vec<usize> = (0..rng.usize(1..4)).map(|_| rng.usize(..8)).collect();
        let keys = pick(&mut rng, &[count / 10, count, 10 * count]);
        let asked_groups = rng.usize(1..=groups);
        let wide = Proxy::new(&xml, None).fetch(&parse_query("/r/i").into());
        let (mut asking, mut widening) = (Proxy::new(&xml, None), Proxy::new(&xml, Some(TERMS)));
        for step in 0..pick(&mut rng, &[10, 100, 400]) {
            let family = pick(&mut rng, &families);
            let query = member(&mut rng, family, keys, asked_groups);
            asking.ask(&query);
            widening.ask(&query);
            let best = asking.bytes.min(wide);
            assert!(
                widening.bytes <= best * 5 / 2 + 2048,
                "{} B after {step} queries like {query}, which bought {:?}; asking costs {} and fetching all {wide}",
                widening.bytes,
                widening.bought,
                asking.bytes,
            );
        }
        widened += usize::from(!widening.bought.is_empty());
    });
    assert!(widened > 40, "only {widened} streams were widened");
}

#[test]
fn a_client_that_stays_in_a_few_groups_buys_only_those() {
    let mut proxy = Proxy::new(&rows(2000, 20, 30), Some(TERMS));
    for now in 0..300 {
        proxy.ask(&format!("/r/i[@g = '{}'][@t > {now}][1]", now % 2));
    }
    proxy.bought.sort();
    assert_eq!(proxy.bought, ["/r/i[@g = '0']", "/r/i[@g = '1']"]);
}

#[test]
fn large_answers_and_views_that_would_not_fit_are_not_widened() {
    let xml = rows(400, 10, 300);
    let mut proxy = Proxy::new(&xml, Some(TERMS));
    (0..8).for_each(|group| proxy.ask(&format!("/r/i[@g = '{group}']")));
    assert_eq!(proxy.bought, [""; 0]);

    let mut proxy = Proxy::new(
        &xml,
        Some(Terms {
            room: 100_000,
            ..TERMS
        }),
    );
    (0..1000).for_each(|key| proxy.ask(&format!("/r/i[@id = 'i{key}']")));
    assert_eq!(proxy.bought, [""; 0]);
    assert!(
        proxy
            .ledger
            .unwrap()
            .standings()
            .all(|(_, standing)| standing.is_too_large)
    );
}

#[test]
fn a_view_that_is_lost_is_earned_again_and_one_that_would_keep_being_lost_is_never_bought() {
    let xml = rows(200, 10, 0);
    let lookup = |key| format!("/r/i[@id = 'x{key}']");
    let mut proxy = Proxy::new(&xml, Some(TERMS));
    let mut keys = 0..;
    let mut misses_to_buy = |proxy: &mut Proxy| {
        proxy.link.cache = Default::default();
        proxy.bought.clear();
        keys.by_ref().position(|key| {
            proxy.ask(&lookup(key));
            !proxy.bought.is_empty()
        })
    };
    let (first, again) = (
        misses_to_buy(&mut proxy).unwrap(),
        misses_to_buy(&mut proxy).unwrap(),
    );
    assert!(
        first > 40 && again >= first - 2,
        "{first} misses, then {again}"
    );

    let mut proxy = Proxy::new(&xml, Some(TERMS));
    for key in 0..10 * first {
        proxy.ask(&lookup(key));
        if key % (first / 2) == 0 {
            proxy.ledger.as_mut().unwrap().set_back(&(), Setback::Total);
        }
    }
    assert_eq!(proxy.bought, [""; 0]);
}

#[test]
fn the_ledger_stays_within_its_budget_and_keeps_the_families_in_use() {
    let terms = Terms {
        max_bytes: 100_000,
        ..TERMS
    };
    let mut ledger = Ledger::new(terms);
    let mut pay = |scope: usize, query: String| {
        let payment = Payment {
            query: parse_query(&query).into(),
            cost: 600,
            text: 0,
        };
        ledger.pay(&scope, &[payment], Form::Paths);
        assert!(ledger.memory_size() <= terms.max_bytes);
    };
    for k in 1..3000 {
        pay(k / 3 + 1, format!("/r/i[@id = {k}]"));
        pay(0, format!("/r/i[@id = {k}]"));
    }
    let standing = ledger.standing(&0, &parse_query("/r/i").into());
    assert_eq!(standing.unwrap().paid, 2999 * 600);
}
