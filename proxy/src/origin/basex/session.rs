//! BaseX's client protocol, over a pool of connections.

use std::io;
use std::time::Duration;

use md5::{Digest, Md5};
use minview_protocol::client::{Options, Url};
use minview_protocol::{Problem, Result};
use parking_lot::Mutex;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::sync::Semaphore;

use crate::origin::decoded;
use crate::origin::journal::hex;

/// As many as BaseX runs at once by default.
const MAX_SESSIONS: usize = 8;
const QUERY: u8 = 0;
const CLOSE: u8 = 2;
const RESULTS: u8 = 4;
const CREATE: u8 = 8;
const ESCAPE: u8 = 0xFF;

pub(super) struct Pool {
    address: (String, u16),
    user: String,
    password: String,
    options: Options,
    idle: Mutex<Vec<Session>>,
    turns: Semaphore,
}

struct Session {
    socket: BufReader<TcpStream>,
    options: Options,
    dialect: &'static Dialect,
    /// The bytes that the current reply may still have.
    allowance: u64,
}

/// The functions that BaseX 10 renamed.
pub(super) struct Dialect {
    pub(super) open: &'static str,
    pub(super) jobs: &'static str,
    pub(super) stop_job: &'static str,
}

const BEFORE_10: Dialect = Dialect { open: "db:open", jobs: "jobs:list-details", stop_job: "jobs:stop" };
const FROM_10: Dialect = Dialect { open: "db:get", jobs: "job:list-details", stop_job: "job:remove" };

/// What the server said in place of a result.
pub(super) type Refusal = String;

impl Pool {
    pub(super) fn new(url: &Url, password: Option<&str>, options: Options) -> Result<Self> {
        let host = url.host_str().filter(|_| !url.username().is_empty() && matches!(url.path(), "" | "/"));
        let host = host.ok_or_else(|| Problem::malformed("a BaseX --origin has the form basex://user@host:port"))?;
        let password = url.password().map(decoded).or(password.map(Into::into));
        Ok(Self {
            address: (host.trim_matches(['[', ']']).into(), url.port().unwrap_or(1984)),
            user: decoded(url.username()),
            password: password
                .ok_or_else(|| Problem::malformed("BaseX needs a password: set MINVIEW_ORIGIN_PASSWORD"))?,
            options,
            idle: Mutex::default(),
            turns: Semaphore::new(MAX_SESSIONS),
        })
    }

    /// The items of a query.
    ///
    /// A session goes back to the pool only after a whole reply, so one that is dropped midway is never used again.
    pub(super) async fn query(&self, text: impl Fn(&Dialect) -> String) -> Result<Result<Vec<Vec<u8>>, Refusal>> {
        let _turn = self.turns.acquire().await;
        let (mut session, id) = loop {
            let idle = self.idle.lock().pop();
            let (was_idle, mut session) =
                if let Some(session) = idle { (true, session) } else { (false, self.connect().await?) };
            // Registering a query does not run it, so it is safe to repeat on a session that has gone stale.
            match session.register(&text(session.dialect)).await {
                Ok(id) => break (session, id),
                Err(error) if was_idle && error.kind() != io::ErrorKind::TimedOut => {}
                Err(error) => return Err(failure(error)),
            }
        };
        let outcome = session.results(&id).await.map_err(failure)?;
        self.idle.lock().push(session);
        Ok(outcome)
    }

    /// Makes a database of one document.
    pub(super) async fn create(&self, name: &str, xml: &str) -> Result<Result<(), Refusal>> {
        let _turn = self.turns.acquire().await;
        let mut session = self.connect().await?;
        let create = async {
            // UTF-8 without NUL has no byte that needs an escape.
            session.send(&[&[CREATE], name.as_bytes(), &[0], xml.as_bytes(), &[0]]).await?;
            let info = session.text().await?;
            let outcome = if session.byte().await? == 0 { Ok(()) } else { Err(info) };
            session.command("CLOSE").await.map(|_| outcome)
        };
        create.await.map_err(failure)
    }

    async fn connect(&self) -> Result<Session> {
        let socket = within(self.options.timeout.min(Duration::from_secs(10)), TcpStream::connect(&self.address)).await;
        let socket = socket.and_then(|socket| socket.set_nodelay(true).map(|()| socket));
        let socket = socket.map_err(|error| Problem::upstream(format!("BaseX cannot be reached: {error}")))?;
        let mut session = Session {
            socket: BufReader::with_capacity(64 << 10, socket),
            options: self.options.clone(),
            dialect: &FROM_10,
            allowance: 1024,
        };
        let greeting = session.text().await.map_err(failure)?;
        let (realm, nonce) =
            greeting.split_once(':').ok_or_else(|| Problem::upstream("the origin does not greet as BaseX does"))?;
        let md5 = |text: String| hex(&Md5::digest(text));
        let proof = md5(md5(format!("{}:{realm}:{}", self.user, self.password)) + nonce);
        session.send(&[self.user.as_bytes(), &[0], proof.as_bytes(), &[0]]).await.map_err(failure)?;
        if session.byte().await.map_err(failure)? != 0 {
            return Err(Problem::upstream(format!("BaseX refuses the user `{}` or the password", self.user)));
        }
        // Only releases before 10 have CHOP, which trims text. XINCLUDE would let a document read the server's files.
        if session.command("SET CHOP false").await.map_err(failure)? {
            session.dialect = &BEFORE_10;
        }
        session.command("SET XINCLUDE false").await.map_err(failure)?;
        Ok(session)
    }
}

impl Session {
    /// Whether it succeeded.
    async fn command(&mut self, command: &str) -> io::Result<bool> {
        self.send(&[command.as_bytes(), &[0]]).await?;
        let _result_and_info = (self.field().await?, self.field().await?);
        Ok(self.byte().await? == 0)
    }

    async fn register(&mut self, text: &str) -> io::Result<Vec<u8>> {
        self.send(&[&[QUERY], text.as_bytes(), &[0]]).await?;
        let id = self.field().await?;
        if self.byte().await? == 0 { Ok(id) } else { Err(io::Error::other(self.text().await?)) }
    }

    async fn results(&mut self, id: &[u8]) -> io::Result<Result<Vec<Vec<u8>>, Refusal>> {
        self.options.traffic.requests.inc();
        self.send(&[&[RESULTS], id, &[0, CLOSE], id, &[0]]).await?;
        let mut items = Vec::new();
        while self.byte().await? != 0 {
            items.push(self.field().await?);
        }
        let outcome = if self.byte().await? == 0 { Ok(items) } else { Err(self.text().await?) };
        self.field().await?;
        if self.byte().await? != 0 {
            self.field().await?;
        }
        Ok(outcome)
    }

    async fn send(&mut self, parts: &[&[u8]]) -> io::Result<()> {
        self.allowance = self.options.max_reply_size.as_u64();
        for part in parts.concat().chunks(64 << 10) {
            within(self.options.timeout, self.socket.get_mut().write_all(part)).await?;
            self.options.traffic.count(part.len(), 0);
        }
        Ok(())
    }

    async fn byte(&mut self) -> io::Result<u8> {
        let byte = self.buffered().await?[0];
        self.consume(1).map(|()| byte)
    }

    /// The bytes up to the next zero that has no escape.
    async fn field(&mut self) -> io::Result<Vec<u8>> {
        let mut field = Vec::new();
        loop {
            let buffered = self.buffered().await?;
            let (end, length) = (buffered.iter().position(|&byte| byte == 0 || byte == ESCAPE), buffered.len());
            field.extend_from_slice(&buffered[..end.unwrap_or(length)]);
            self.consume(end.unwrap_or(length))?;
            if end.is_some() {
                if self.byte().await? == 0 {
                    return Ok(field);
                }
                field.push(self.byte().await?);
            }
        }
    }

    async fn text(&mut self) -> io::Result<String> {
        Ok(String::from_utf8_lossy(&self.field().await?).into())
    }

    /// At least one byte.
    async fn buffered(&mut self) -> io::Result<&[u8]> {
        if self.socket.buffer().is_empty() && within(self.options.timeout, self.socket.fill_buf()).await?.is_empty() {
            return Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the connection was closed"));
        }
        Ok(self.socket.buffer())
    }

    fn consume(&mut self, count: usize) -> io::Result<()> {
        self.socket.consume(count);
        self.options.traffic.count(0, count);
        self.allowance = self.allowance.checked_sub(count as u64).ok_or(io::ErrorKind::FileTooLarge)?;
        Ok(())
    }
}

async fn within<T>(time: Duration, work: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    tokio::time::timeout(time, work).await.unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into()))
}

pub(super) fn failure(error: io::Error) -> Problem {
    match error.kind() {
        io::ErrorKind::TimedOut => Problem::timeout("BaseX has been silent for too long").of_limit("origin-timeout"),
        io::ErrorKind::FileTooLarge => Problem::upstream("BaseX sent too much").of_limit("max-origin-reply-size"),
        _ => Problem::upstream(format!("BaseX gave no whole reply: {error}")),
    }
}
