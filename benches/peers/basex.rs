//! BaseX as a peer: a server of its own, and commands timed over one connection.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::time::Duration;

use sha2::{Digest, Sha256};

use crate::engines::TIME_LIMIT;
use crate::report::timed;
use crate::support::basex::BasexServer;

pub(crate) struct Basex {
    socket: BufReader<TcpStream>,
    _server: BasexServer,
}

impl Basex {
    /// With `file`, or the files of a folder, as its open database. The time limit does not hold
    /// for `admin`, so another user asks.
    pub(crate) async fn start(file: &Path) -> Self {
        let server =
            BasexServer::start(&format!("-Dorg.basex.TIMEOUT={}", TIME_LIMIT.as_secs())).await;
        let connect = || BufReader::new(TcpStream::connect(server.address()).unwrap());
        let admins = connect();
        let users = connect();
        let mut basex = Self {
            socket: admins,
            _server: server,
        };
        basex.log_in("admin", "admin");
        let create = format!("CREATE DB peer {}", file.display());
        for command in [
            "SET STRIPWS false",
            // Without this, the first update leaves every later one with no index.
            "SET UPDINDEX true",
            "SET INTPARSE true",
            &create,
            "CLOSE",
            "CREATE USER asker asker",
            "GRANT write TO asker",
        ] {
            basex.run(command).unwrap();
        }
        basex.socket = users;
        basex.log_in("asker", "asker");
        basex.run("OPEN peer").unwrap();
        basex
    }

    /// How long a command took, or its error.
    pub(crate) fn run(&mut self, command: &str) -> Result<Duration, String> {
        let (time, outcome) = timed(|| {
            self.send(command);
            let _result = self.text();
            let info = self.text();
            if self.has_succeeded() {
                Ok(())
            } else {
                Err(info)
            }
        });
        outcome.map(|()| time)
    }

    fn log_in(&mut self, user: &str, password: &str) {
        let sha256 = |text: String| {
            let digest = Sha256::digest(text);
            let pairs = digest.iter().map(|byte| format!("{byte:02x}"));
            pairs.collect::<String>()
        };
        let greeting = self.text();
        let (_, nonce) = greeting.split_once(':').unwrap();
        self.send(&format!("{user}\0"));
        let challenge = self.text();
        let (_, salt) = challenge.split_once(':').unwrap();
        self.send(&sha256(sha256(format!("{salt}{password}")) + nonce));
        assert!(self.has_succeeded());
    }

    fn send(&mut self, text: &str) {
        self.socket
            .get_mut()
            .write_all(format!("{text}\0").as_bytes())
            .unwrap();
    }

    fn text(&mut self) -> String {
        let mut bytes = Vec::new();
        self.socket.read_until(0, &mut bytes).unwrap();
        String::from_utf8_lossy(&bytes)
            .trim_end_matches('\0')
            .into()
    }

    fn has_succeeded(&mut self) -> bool {
        let mut status = [0];
        self.socket.read_exact(&mut status).unwrap();
        status == [0]
    }
}
