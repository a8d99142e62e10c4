//! BaseX and NATS on loopback, each behind a relay and with a folder of its own.

use std::process::Stdio;

use minview_loadgen::Relay;
use tempfile::TempDir;
use tokio::process::{Child, Command};

use crate::support::basex::BasexServer;
use crate::support::*;

pub(crate) struct Basex {
    pub(crate) link: Relay,
    pub(crate) server: BasexServer,
}

pub(crate) struct Nats {
    pub(crate) link: Relay,
    child: Child,
    data: TempDir,
}

impl Basex {
    pub(crate) async fn start() -> Self {
        // With the quick compiler alone, it starts much sooner.
        let server = BasexServer::start("-XX:TieredStopAtLevel=1").await;
        Self {
            link: Relay::start(&server.address()).await.unwrap(),
            server,
        }
    }

    pub(crate) async fn restart(&mut self) {
        self.server.restart().await;
        self.link.retarget(&self.server.address());
    }

    pub(crate) async fn proxy(&self, flags: &[&str]) -> Server {
        Server::proxy(
            &format!("basex://admin:admin@{}", self.link.address()),
            flags,
        )
        .await
    }
}

impl Nats {
    pub(crate) async fn start() -> Self {
        let data = tempfile::tempdir().unwrap();
        let (child, address) = start_nats(&data, &[]).await;
        Self {
            link: Relay::start(&address).await.unwrap(),
            child,
            data,
        }
    }

    pub(crate) async fn restart(&mut self) {
        self.child.kill().await.unwrap();
        let (child, address) = start_nats(&self.data, &[]).await;
        self.child = child;
        self.link.retarget(&address);
    }

    /// A copy of its folder as it is now, for [`Self::restart_from`].
    pub(crate) async fn backup(&mut self) -> TempDir {
        self.child.kill().await.unwrap();
        let copy = tempfile::tempdir().unwrap();
        output(
            Command::new("cp")
                .arg("-a")
                .arg(self.data.path().join("."))
                .arg(copy.path()),
        )
        .await;
        self.restart().await;
        copy
    }

    /// The same without what it has logged since the backup, as after a power cut.
    pub(crate) async fn restart_from(&mut self, backup: TempDir) {
        self.child.kill().await.unwrap();
        self.data = backup;
        self.restart().await;
    }

    /// The same with nothing of its log left.
    pub(crate) async fn restart_empty(&mut self) {
        self.restart_from(tempfile::tempdir().unwrap()).await;
    }
}

pub(crate) async fn start_nats(data: &TempDir, flags: &[&str]) -> (Child, String) {
    let mut command = Command::new("nats-server");
    command
        .args(["-js", "--addr", "127.0.0.1", "--port", "-1", "--store_dir"])
        .arg(data.path())
        .args(flags);
    let mut child = command
        .stderr(Stdio::piped())
        .kill_on_drop(true)
        .spawn()
        .expect("nats-server");
    let address = line_after(child.stderr.take().unwrap(), "client connections on ")
        .await
        .expect("NATS has ended");
    (child, address)
}
