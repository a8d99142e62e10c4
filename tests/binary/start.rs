//! An origin's start: what it answers meanwhile, and a kill in the middle of reading a folder.

use std::fs;
use std::process::Stdio;

use reqwest::Method;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::net::TcpListener;

use crate::support::*;

const FILES: usize = 1500;

fn folder_of_files() -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    for number in 0..FILES {
        let path = folder.path().join(format!("{number}.xml"));
        fs::write(path, format!("<n>{number}</n>")).unwrap();
    }
    folder
}

#[tokio::test]
async fn during_a_long_start_only_the_health_checks_are_answered() {
    // The start waits for this source, which never answers.
    let silent = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let slow = format!("slow=http://{}/", silent.local_addr().unwrap());
    let folder = folder_of_files();
    let source = format!("c={}", folder.path().display());
    let data = tempfile::tempdir().unwrap();
    let mut command = origin_command(data.path(), &["--follow", &slow, "--follow", &source]);
    command.env("MINVIEW_LOG", "info").stderr(Stdio::piped());
    let mut child = command.stdout(Stdio::null()).spawn().unwrap();
    let mut log = BufReader::new(child.stderr.take().unwrap()).lines();
    let progress = loop {
        let line = soon(log.next_line()).await.unwrap().unwrap();
        let line: serde_json::Value = serde_json::from_str(&line).unwrap();
        if line["message"] == "starting" {
            break line;
        }
    };
    assert!(progress["done"].as_u64().unwrap() <= progress["total"].as_u64().unwrap());

    let url = progress["url"].as_str().unwrap().to_owned();
    let origin = Server {
        client: minview_protocol::Client::new(&url, Default::default()).unwrap(),
        process: minview_loadgen::Process { child, url },
    };
    let status = async |path| {
        origin
            .http(Method::GET, path)
            .send()
            .await
            .unwrap()
            .status()
    };
    assert_eq!(status("/healthz").await, 200);
    assert_eq!(status("/readyz").await, 503);
    assert_eq!(origin.ask_many(&many("c/**", &["/n"])).await.len(), FILES);
    // It has stopped waiting for the URL, but is ready only once that has been read or has failed.
    assert_eq!(status("/readyz").await, 503);
    drop(silent);
    eventually(async || status("/readyz").await == 200).await;
}

#[tokio::test]
async fn a_kill_in_the_middle_of_a_scan_loses_nothing_and_repeats_nothing() {
    let folder = folder_of_files();
    let source = format!("c={}", folder.path().display());
    let flags = ["--follow", &source, "--poll", "50ms"];
    let data = tempfile::tempdir().unwrap();
    let mut origin = Server::origin(data.path(), &flags).await;
    origin.put(SHOP).await;
    for number in 0..FILES {
        let draft = folder.path().join(".draft");
        fs::write(&draft, "<n>new</n>").unwrap();
        fs::rename(draft, folder.path().join(format!("{number}.xml"))).unwrap();
    }
    let changed = many("c/**", &["/n[. = 'new']"]);
    let mut seen = 0;
    eventually(async || {
        seen = origin.ask_many(&changed).await.len();
        seen > 0
    })
    .await;
    origin.kill().await;

    // Without its source, it has only what was committed.
    let mut origin = Server::origin(data.path(), &[]).await;
    assert!(origin.ask_many(&changed).await.len() >= seen);
    assert_eq!(origin.ask("count(//item)").await, ["3"]);
    origin.kill().await;

    let origin = Server::origin(data.path(), &flags).await;
    assert_eq!(origin.ask_many(&changed).await.len(), FILES);
    let listed = origin.client.documents().await.unwrap().documents;
    let followed = listed.iter().filter(|info| info.name.starts_with("c/"));
    assert!(followed.map(|info| info.version).eq([Some(2); FILES]));
}

#[tokio::test]
async fn a_restart_notices_what_was_written_while_a_file_was_not_followed() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("a.xml");
    fs::write(&file, "<n>file</n>").unwrap();
    let source = format!("{DOC}={}", file.display());
    let data = tempfile::tempdir().unwrap();
    let following = ["--follow", &source];
    Server::origin(data.path(), &following).await.kill().await;
    let mut origin = Server::origin(data.path(), &[]).await;
    origin.update(set_value("/n", "edited")).await;
    origin.kill().await;
    let origin = Server::origin(data.path(), &following).await;
    assert_eq!(origin.ask("string(/n)").await, ["file"]);
}
