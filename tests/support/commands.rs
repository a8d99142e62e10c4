//! Running programs, and reading what they print.

use std::process::Stdio;

use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncWriteExt, BufReader};
use tokio::process::Command;

use super::soon;

/// How a command has ended.
#[derive(Debug)]
pub(crate) struct Ended {
    pub(crate) code: i32,
    pub(crate) out: String,
    pub(crate) err: String,
}

pub(crate) async fn run(command: &mut Command, input: &str) -> Ended {
    command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .kill_on_drop(true);
    let mut child = command
        .spawn()
        .unwrap_or_else(|error| panic!("{:?}: {error}", command.as_std().get_program()));
    let _may_not_read_it = child
        .stdin
        .take()
        .unwrap()
        .write_all(input.as_bytes())
        .await;
    let output = child.wait_with_output().await.unwrap();
    let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
    Ended {
        code: output.status.code().unwrap_or(-1),
        out: text(&output.stdout),
        err: text(&output.stderr),
    }
}

/// The output of a command that must succeed.
pub(crate) async fn output(command: &mut Command) -> String {
    let Ended { code, out, err } = run(command, "").await;
    assert_eq!(code, 0, "{:?}\n{out}\n{err}", command.as_std());
    out
}

pub(crate) async fn signal(pid: u32, name: &str) {
    output(Command::new("sh").args(["-c", &format!("kill -{name} {pid}")])).await;
}

/// The rest of the first line that has `words`. Later output is thrown away.
pub(crate) async fn line_after(
    output: impl AsyncRead + Unpin + Send + 'static,
    words: &str,
) -> Option<String> {
    let mut lines = BufReader::new(output).lines();
    loop {
        if let Some((_, rest)) = soon(lines.next_line()).await.unwrap()?.split_once(words) {
            tokio::spawn(async move {
                tokio::io::copy(&mut lines.into_inner(), &mut tokio::io::sink()).await
            });
            return Some(rest.into());
        }
    }
}

/// For a program that cannot listen on port 0.
pub(crate) fn free_port() -> u16 {
    std::net::TcpListener::bind("127.0.0.1:0")
        .unwrap()
        .local_addr()
        .unwrap()
        .port()
}
