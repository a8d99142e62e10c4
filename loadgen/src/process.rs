//! A server of minview's as a child process.

use std::ffi::OsStr;
use std::path::Path;
use std::process::Stdio;

use anyhow::{Context, Result};
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};

/// It is killed when this is dropped.
pub struct Process {
    /// The child itself.
    pub child: Child,
    /// Where it listens.
    pub url: String,
}

impl Process {
    /// A command that none of this process's `MINVIEW_…` variables reach. A server takes any free
    /// port.
    pub fn command(program: &Path, args: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Command {
        let mut command = Command::new(program);
        for (name, _) in
            std::env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"MINVIEW_"))
        {
            command.env_remove(name);
        }
        command
            .args(args)
            .env("MINVIEW_LISTEN", "127.0.0.1:0")
            .env("MINVIEW_LOG", "error");
        command.stdin(Stdio::null()).kill_on_drop(true);
        command
    }

    /// Starts a server, and waits until it listens.
    pub async fn start(command: &mut Command) -> Result<Self> {
        let mut child = command
            .stdout(Stdio::piped())
            .spawn()
            .context("cannot start a server")?;
        let mut lines =
            BufReader::new(child.stdout.take().context("a server has no output")?).lines();
        loop {
            let line = lines
                .next_line()
                .await?
                .context("a server ended before it listened")?;
            if let Some((_, url)) = line.split_once("listening on ") {
                return Ok(Self {
                    url: url.into(),
                    child,
                });
            }
        }
    }

    /// Its host and port.
    pub fn address(&self) -> &str {
        self.url
            .split_once("://")
            .map_or(&self.url, |(_, address)| address)
    }

    /// The bytes that it has in memory, on Linux.
    pub fn resident_size(&self) -> Option<u64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.child.id()?)).ok()?;
        let kilobytes = status
            .lines()
            .find_map(|line| line.strip_prefix("VmRSS:"))?
            .trim()
            .strip_suffix(" kB")?;
        Some(kilobytes.parse::<u64>().ok()? * 1024)
    }
}
