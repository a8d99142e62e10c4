//! BaseX on loopback, with a home folder of its own.
//!
//! `MINVIEW_TEST_BASEX` names the release. `.ci/install` puts the jars, and a Java that runs them
//! all, in `target/tools`.

use std::path::PathBuf;
use std::process::Stdio;

use tempfile::TempDir;
use tokio::process::{Child, Command};

use super::{line_after, output};

const CURRENT_RELEASE: &str = "13.0";

pub(crate) struct BasexServer {
    child: Child,
    port: u16,
    java_flags: String,
    home: TempDir,
}

pub(crate) fn release() -> String {
    std::env::var("MINVIEW_TEST_BASEX").unwrap_or(CURRENT_RELEASE.into())
}

pub(crate) fn tool(path: &str) -> PathBuf {
    let path = PathBuf::from(env!("CARGO_MANIFEST_DIR"))
        .join("target/tools")
        .join(path);
    assert!(
        path.exists(),
        "{} is missing: run .ci/install",
        path.display()
    );
    path
}

impl BasexServer {
    pub(crate) async fn start(java_flags: &str) -> Self {
        let home = tempfile::tempdir().unwrap();
        // From release 10 on, the first password is drawn at random.
        output(java("BaseX", &home, "-XX:TieredStopAtLevel=1").arg("-cPASSWORD admin")).await;
        let (child, port) = spawn(&home, java_flags).await;
        Self {
            child,
            port,
            java_flags: java_flags.into(),
            home,
        }
    }

    pub(crate) fn address(&self) -> String {
        format!("127.0.0.1:{}", self.port)
    }

    pub(crate) async fn restart(&mut self) {
        self.child.kill().await.unwrap();
        (self.child, self.port) = spawn(&self.home, &self.java_flags).await;
    }

    /// Runs XQuery behind the back of every proxy. It is written with the names of release 10.
    pub(crate) async fn query(&self, xquery: &str) -> String {
        let old_names = || {
            xquery
                .replace("db:get(", "db:open(")
                .replace("job:", "jobs:")
        };
        let xquery = if release().starts_with("9.") {
            old_names()
        } else {
            xquery.into()
        };
        let printed = output(self.client().args(["-sindent=no", "-q", &xquery])).await;
        // Release 13 ends its output with a line break.
        printed.trim_end_matches('\n').into()
    }

    /// BaseX's own client, logged in.
    pub(crate) fn client(&self) -> Command {
        let mut client = java("BaseXClient", &self.home, "-XX:TieredStopAtLevel=1");
        client.args([
            "-n127.0.0.1",
            &format!("-p{}", self.port),
            "-Uadmin",
            "-Padmin",
        ]);
        client
    }
}

fn java(class: &str, home: &TempDir, flags: &str) -> Command {
    let mut command = Command::new(tool("java"));
    command
        .args(flags.split_whitespace())
        .arg(format!("-Dorg.basex.path={}", home.path().display()));
    command
        .arg("-cp")
        .arg(tool(&format!("basex/basex-{}.jar", release())))
        .arg(format!("org.basex.{class}"));
    command.current_dir(home);
    command
}

/// BaseX does not say which port it got for 0, so it is given one that was just free.
async fn spawn(home: &TempDir, java_flags: &str) -> (Child, u16) {
    for _ in 0..3 {
        let port = super::free_port();
        let mut command = java("BaseXServer", home, java_flags);
        command.args(["-n127.0.0.1", &format!("-p{port}")]);
        let mut child = command
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .kill_on_drop(true)
            .spawn()
            .expect("java");
        if line_after(child.stdout.take().unwrap(), "Server was started")
            .await
            .is_some()
        {
            return (child, port);
        }
    }
    panic!("BaseX does not start");
}
