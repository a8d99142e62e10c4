//! BaseX's client protocol, on one connection.

use std::io;
use std::time::Duration;

use md5::{Digest, Md5};
use minview_protocol::client::Options;
use minview_protocol::{Problem, Result};
use sha2::Sha256;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

use super::dialect::{self, Dialect};
use crate::text::hex;

const QUERY: u8 = 0;
const CLOSE: u8 = 2;
const RESULTS: u8 = 4;
const CREATE: u8 = 8;
const ESCAPE: u8 = 0xFF;
const CONNECT_TIME: Duration = Duration::from_secs(10);
/// Keeps a quiet connection open through routers, and ends one whose server has vanished.
const KEEP_ALIVE: Duration = Duration::from_secs(20);
/// A server's own defaults must not change what is stored, or hold a write back from the disk.
/// XINCLUDE would let a document read the server's files. A release that lacks one of these refuses
/// it, which does no harm.
const SETTINGS: [&str; 5] = [
    "STRIPWS false",
    "STRIPNS false",
    "PARSER xml",
    "AUTOFLUSH true",
    "XINCLUDE false",
];

/// What a query gave.
pub(super) type Items = Vec<Vec<u8>>;
/// What the server said in place of a result.
pub(super) type Refusal = String;

/// The two ways to prove a password. A server takes only one of them.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Login {
    /// From release 13 on.
    Salted,
    Digest,
}

pub(super) struct Account {
    pub(super) address: (String, u16),
    pub(super) user: String,
    pub(super) password: String,
}

pub(super) struct Session {
    socket: BufReader<TcpStream>,
    options: Options,
    pub(super) dialect: &'static Dialect,
    /// The bytes that the current reply may still have.
    allowance: u64,
}

impl Account {
    pub(super) fn refused(&self) -> Problem {
        Problem::upstream(format!(
            "BaseX refuses the user `{}` or the password",
            self.user
        ))
    }
}

impl Session {
    /// `None` if the server refuses, and may take the other way of logging in.
    pub(super) async fn open(
        account: &Account,
        login: Login,
        options: &Options,
    ) -> Result<Option<Self>> {
        let socket = within(options.timeout.min(CONNECT_TIME), connect(&account.address)).await;
        let socket = socket
            .map_err(|error| Problem::upstream(format!("BaseX cannot be reached: {error}")))?;
        let mut session = Self {
            socket: BufReader::with_capacity(64 << 10, socket),
            options: options.clone(),
            dialect: &dialect::FROM_10,
            allowance: 1024,
        };
        if !session.log_in(account, login).await? {
            return Ok(None);
        }
        // Only releases before 10 have CHOP, which trims text.
        if session
            .set(
                &["CHOP false"]
                    .into_iter()
                    .chain(SETTINGS)
                    .collect::<Vec<_>>(),
            )
            .await
            .map_err(failure)?[0]
        {
            session.dialect = &dialect::BEFORE_10;
        }
        Ok(Some(session))
    }

    /// Runs a query, spelled for this server.
    pub(super) async fn query(&mut self, text: &str) -> io::Result<Result<Items, Refusal>> {
        let id = self.register(&self.dialect.spell(text)).await?;
        self.results(&id).await
    }

    /// Makes a database of one document.
    pub(super) async fn create(
        &mut self,
        name: &str,
        xml: &str,
    ) -> io::Result<Result<(), Refusal>> {
        // UTF-8 without NUL has no byte that needs an escape.
        self.send(&[&[CREATE], name.as_bytes(), &[0], xml.as_bytes(), b"\0"])
            .await?;
        let info = self.text().await?;
        let outcome = if self.byte().await? == 0 {
            Ok(())
        } else {
            Err(info)
        };
        self.send(&[b"CLOSE\0"]).await?;
        self.command_outcome().await?;
        Ok(outcome)
    }

    async fn log_in(&mut self, account: &Account, login: Login) -> Result<bool> {
        let Account { user, password, .. } = account;
        let not_basex = || Problem::upstream("the origin does not greet as BaseX does");
        let greeting = self.text().await.map_err(failure)?;
        let (realm, nonce) = greeting.split_once(':').ok_or_else(not_basex)?;
        if login == Login::Digest {
            let md5 = |text: String| hex(&Md5::digest(text));
            let proof = md5(md5(format!("{user}:{realm}:{password}")) + nonce);
            self.send(&[user.as_bytes(), &[0], proof.as_bytes(), &[0]])
                .await
                .map_err(failure)?;
            return Ok(self.byte().await.map_err(failure)? == 0);
        }
        // An empty proof asks for the salt. An earlier release takes it for a wrong password.
        self.send(&[user.as_bytes(), &[0, 0]])
            .await
            .map_err(failure)?;
        if self.buffered().await.map_err(failure)?[0] == 1 {
            return Ok(false);
        }
        let challenge = self.text().await.map_err(failure)?;
        let Some(("salted-sha256", salt)) = challenge.split_once(':') else {
            return Err(Problem::upstream(
                "BaseX asks for a way of logging in that this release of minview lacks",
            ));
        };
        let sha256 = |text: String| hex(&Sha256::digest(text));
        let proof = sha256(sha256(format!("{salt}{password}")) + nonce);
        self.send(&[proof.as_bytes(), &[0]])
            .await
            .map_err(failure)?;
        if self.byte().await.map_err(failure)? == 0 {
            Ok(true)
        } else {
            Err(account.refused())
        }
    }

    /// Sets options in one round trip, and says which ones the server knows.
    async fn set(&mut self, settings: &[&str]) -> io::Result<Vec<bool>> {
        let commands: String = settings
            .iter()
            .map(|setting| format!("SET {setting}\0"))
            .collect();
        self.send(&[commands.as_bytes()]).await?;
        let mut known = Vec::new();
        for _ in settings {
            known.push(self.command_outcome().await?);
        }
        Ok(known)
    }

    async fn command_outcome(&mut self) -> io::Result<bool> {
        let _result = self.field().await?;
        let _info = self.field().await?;
        Ok(self.byte().await? == 0)
    }

    /// Gives the id of a query, which has not run yet.
    pub(super) async fn register(&mut self, text: &str) -> io::Result<Vec<u8>> {
        self.send(&[&[QUERY], text.as_bytes(), &[0]]).await?;
        let id = self.field().await?;
        if self.byte().await? == 0 {
            Ok(id)
        } else {
            Err(io::Error::other(self.text().await?))
        }
    }

    pub(super) async fn results(&mut self, id: &[u8]) -> io::Result<Result<Items, Refusal>> {
        self.options.traffic.requests.inc();
        self.send(&[&[RESULTS], id, &[0, CLOSE], id, &[0]]).await?;
        let mut items = Vec::new();
        while self.byte().await? != 0 {
            items.push(self.field().await?);
        }
        let outcome = if self.byte().await? == 0 {
            Ok(items)
        } else {
            Err(self.text().await?)
        };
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
            let end = buffered
                .iter()
                .position(|&byte| byte == 0 || byte == ESCAPE);
            let length = buffered.len();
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
        if self.socket.buffer().is_empty()
            && within(self.options.timeout, self.socket.fill_buf())
                .await?
                .is_empty()
        {
            return Err(io::Error::new(
                io::ErrorKind::UnexpectedEof,
                "the connection was closed",
            ));
        }
        Ok(self.socket.buffer())
    }

    fn consume(&mut self, count: usize) -> io::Result<()> {
        self.socket.consume(count);
        self.options.traffic.count(0, count);
        self.allowance = self
            .allowance
            .checked_sub(count as u64)
            .ok_or(io::ErrorKind::FileTooLarge)?;
        Ok(())
    }
}

async fn connect(address: &(String, u16)) -> io::Result<TcpStream> {
    let socket = TcpStream::connect(address).await?;
    socket.set_nodelay(true)?;
    SockRef::from(&socket).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEP_ALIVE))?;
    Ok(socket)
}

pub(super) async fn within<T>(
    time: Duration,
    work: impl Future<Output = io::Result<T>>,
) -> io::Result<T> {
    tokio::time::timeout(time, work)
        .await
        .unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into()))
}

pub(super) fn failure(error: io::Error) -> Problem {
    match error.kind() {
        io::ErrorKind::TimedOut => {
            Problem::timeout("BaseX has been silent for too long").of_limit("origin-timeout")
        }
        io::ErrorKind::FileTooLarge => {
            Problem::upstream("BaseX sent too much").of_limit("max-origin-reply-size")
        }
        _ => Problem::upstream(format!("BaseX gave no whole reply: {error}")),
    }
}
