//! BaseX on loopback, with a home folder of its own.

use std::process::Stdio;

use tempfile::TempDir;
use tokio::process::{Child, Command};

use super::{line_after, output};

pub(crate) struct BasexServer {
    child: Child,
    port: u16,
    java_flags: String,
    home: TempDir,
}

impl BasexServer {
    pub(crate) async fn start(java_flags: &str) -> Self {
        let home = tempfile::tempdir().unwrap();
        let (child, port) = spawn(&home, java_flags).await;
        Self { child, port, java_flags: java_flags.into(), home }
    }

    pub(crate) fn address(&self) -> String {
        format!("127.0.0.1:{}", self.port)
    }

    pub(crate) async fn restart(&mut self) {
        self.child.kill().await.unwrap();
        (self.child, self.port) = spawn(&self.home, &self.java_flags).await;
    }

    /// Runs XQuery behind the back of every proxy.
    pub(crate) async fn query(&self, xquery: &str) -> String {
        let mut client = command("basexclient", &self.home, self.port);
        output(client.args(["-Uadmin", "-Padmin", "-q", xquery])).await
    }
}

fn command(program: &str, home: &TempDir, port: u16) -> Command {
    let mut command = Command::new(program);
    command.env("HOME", home.path()).current_dir(home).args(["-n127.0.0.1", &format!("-p{port}")]);
    command
}

/// BaseX does not say which port it got for 0, so it is given one that was just free.
async fn spawn(home: &TempDir, java_flags: &str) -> (Child, u16) {
    for _ in 0..3 {
        let port = super::free_port();
        let mut command = command("basexserver", home, port);
        command.env("JAVA_ARGS", java_flags).stdout(Stdio::piped()).stderr(Stdio::null()).kill_on_drop(true);
        let mut child = command.spawn().expect("basexserver");
        if line_after(child.stdout.take().unwrap(), "Server was started").await.is_some() {
            return (child, port);
        }
    }
    panic!("BaseX does not start");
}
