//! The sessions with one BaseX server. Each is logged in, and to a release that has passed the
//! self-test.

use std::io;
use std::time::Duration;

use minview_protocol::client::{Options, Url};
use minview_protocol::{Problem, Result};
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::Instant;

use super::self_test;
use super::session::{Account, Items, Login, Refusal, Session, failure, within};
use crate::text::decoded;

/// A session that has idled this long is not used again. BaseX closes it after 600 s, and routers
/// forget it sooner.
const MAX_IDLE: Duration = Duration::from_secs(120);
/// A live session takes in a query at once. One that is silent for this long is given up for a new
/// one.
const REGISTER_TIME: Duration = Duration::from_secs(3);
/// A long query may take a second more for each of these.
const SLOWEST_UPLOAD: usize = 16 << 10;

/// Whether a query may be run again when it is not known to have ended.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Effect {
    Reads,
    Writes,
}

pub(super) struct Pool {
    account: Account,
    options: Options,
    /// Each with the time of its last use. The latest is last.
    idle: Mutex<Vec<(Session, Instant)>>,
    turns: Semaphore,
    /// What is known of the server. BaseX slows a client down after failed logins, so one session
    /// finds it out for all.
    server: tokio::sync::Mutex<Server>,
}

struct Server {
    /// The way of logging in that worked last.
    login: Login,
    /// The version that passed the self-test last.
    tested: Option<String>,
}

impl Pool {
    pub(super) fn new(
        url: &Url,
        password: Option<&str>,
        options: Options,
        max_sessions: usize,
    ) -> Result<Self> {
        let host = url
            .host_str()
            .filter(|_| !url.username().is_empty() && matches!(url.path(), "" | "/"));
        let host = host.ok_or_else(|| {
            Problem::malformed("a BaseX --origin has the form basex://user@host:port")
        })?;
        let password = url.password().map(decoded).or(password.map(Into::into));
        let account = Account {
            address: (
                host.trim_matches(['[', ']']).into(),
                url.port().unwrap_or(1984),
            ),
            user: decoded(url.username()),
            password: password.ok_or_else(|| {
                Problem::malformed("BaseX needs a password: set MINVIEW_ORIGIN_PASSWORD")
            })?,
        };
        let server = Server {
            login: Login::Salted,
            tested: None,
        };
        Ok(Self {
            account,
            options,
            idle: Mutex::default(),
            turns: Semaphore::new(max_sessions.min(Semaphore::MAX_PERMITS)),
            server: server.into(),
        })
    }

    /// The items of a query.
    ///
    /// A session goes back to the pool only after a whole reply, so one that is dropped midway is
    /// never used again.
    pub(super) async fn query(&self, text: &str, effect: Effect) -> Result<Result<Items, Refusal>> {
        let _turn = self.turns.acquire().await;
        if let Some(mut session) = self.take_idle() {
            let patience =
                REGISTER_TIME + Duration::from_secs((text.len() / SLOWEST_UPLOAD) as u64);
            // Registering a query does not run it, so even a write can start again after a failure
            // here.
            if let Ok(id) = within(patience, session.register(&session.dialect.spell(text))).await {
                match session.results(&id).await {
                    Ok(outcome) => return Ok(self.keep(session, outcome)),
                    Err(error) if effect == Effect::Reads && is_break(&error) => {}
                    Err(error) => return Err(failure(error)),
                }
            }
            // What has ended this one has most likely ended the others.
            self.idle.lock().clear();
        }
        let mut session = self.connect().await?;
        let outcome = session.query(text).await.map_err(failure)?;
        Ok(self.keep(session, outcome))
    }

    /// Makes a database of one document.
    pub(super) async fn create(&self, name: &str, xml: &str) -> Result<Result<(), Refusal>> {
        let _turn = self.turns.acquire().await;
        self.connect()
            .await?
            .create(name, xml)
            .await
            .map_err(failure)
    }

    fn take_idle(&self) -> Option<Session> {
        let mut idle = self.idle.lock();
        idle.retain(|(_, used)| used.elapsed() < MAX_IDLE);
        idle.pop().map(|(session, _)| session)
    }

    fn keep<T>(&self, session: Session, outcome: T) -> T {
        self.idle.lock().push((session, Instant::now()));
        outcome
    }

    async fn connect(&self) -> Result<Session> {
        // Those who wait here behind a server that does not answer must not each wait their own
        // time again.
        let server = tokio::time::timeout(self.options.timeout, self.server.lock()).await;
        let mut server = server.map_err(|_| failure(io::ErrorKind::TimedOut.into()))?;
        let other = if server.login == Login::Salted {
            Login::Digest
        } else {
            Login::Salted
        };
        for login in [server.login, other] {
            let Some(mut session) = Session::open(&self.account, login, &self.options).await?
            else {
                continue;
            };
            server.login = login;
            let version = self_test::version(&mut session).await?;
            if server.tested.as_ref() != Some(&version) {
                self_test::run(&mut session, &version).await?;
                tracing::info!(version, "BaseX has passed the self-test");
                server.tested = Some(version);
            }
            return Ok(session);
        }
        Err(self.account.refused())
    }
}

/// Whether the connection failed, rather than the query's being slow or its result too large.
fn is_break(error: &io::Error) -> bool {
    !matches!(
        error.kind(),
        io::ErrorKind::TimedOut | io::ErrorKind::FileTooLarge
    )
}
