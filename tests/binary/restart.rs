//! A proxy with `--cache-dir`.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use minview_protocol::wire::Notice;

use crate::plain::sxd::PlainOrigin;
use crate::support::*;

fn rows() -> String {
    let mut rng = fastrand::Rng::with_seed(1);
    let row = |_| format!("<i><v>{:x}</v></i>", rng.u128(..));
    format!("<r>{}</r>", (0..20_000).map(row).collect::<String>())
}

fn files(folder: &Path) -> Vec<PathBuf> {
    let all = fs::read_dir(folder.join("views"))
        .unwrap()
        .map(|entry| entry.unwrap().path());
    all.filter(|path| path.extension().unwrap() == "views")
        .collect()
}

fn size(folder: &Path) -> u64 {
    files(folder)
        .iter()
        .map(|file| fs::metadata(file).map_or(0, |file| file.len()))
        .sum()
}

async fn stop(server: &mut Server) {
    server.terminate().await;
    server.process.child.wait().await.unwrap();
}

#[tokio::test]
async fn views_outlast_a_stop_a_kill_and_a_feed_that_has_forgotten() {
    let folder = tempfile::tempdir().unwrap();
    let flags = ["--cache-dir", folder.path().to_str().unwrap()];
    let mut pair = Pair::with(&rows(), &[], &flags).await;
    pair.proxy.ask("/r/i").await;
    let cold = pair.link.bytes();
    for way in ["stop", "kill", "forget"] {
        eventually(async || size(folder.path()) > 0).await;
        let saved = size(folder.path());
        pair.proxy.update(set_value("/r/i[5]/v", way)).await;
        eventually(async || size(folder.path()) > saved).await;
        assert!(size(folder.path()) < saved + 1000);
        if way == "kill" {
            pair.proxy.kill().await
        } else {
            stop(&mut pair.proxy).await
        }
        pair.origin.update(insert("/r", "<i/>")).await;
        if way == "forget" {
            let xml = pair.origin.client.get(DOC).await.unwrap().1;
            pair.origin.client.delete(DOC).await.unwrap();
            pair.origin.client.put(DOC, xml).await.unwrap();
        }
        let before = pair.link.bytes();
        pair.proxy = Server::proxy(&pair.link.url(), &flags).await;
        assert!(pair.proxy.ask("/r/i").await == pair.origin.ask("/r/i").await);
        let bytes = pair.link.bytes() - before;
        assert!(
            bytes < cold / if way == "forget" { 35 } else { 200 },
            "{way}: {bytes}"
        );
    }
    for path in files(folder.path())
        .iter()
        .chain([&folder.path().to_owned()])
    {
        assert_eq!(fs::metadata(path).unwrap().permissions().mode() & 0o077, 0);
    }
}

#[tokio::test]
async fn the_folder_is_never_the_truth() {
    let folder = tempfile::tempdir().unwrap();
    let flags = ["--cache-dir", folder.path().to_str().unwrap()];
    let mut pair = Pair::with(SHOP, &[], &flags).await;
    for (fault, words) in [
        ("damage", "damaged"),
        ("origin", "another origin"),
        ("in use", "another proxy"),
        ("format", "format 9"),
        ("full", "cannot be saved"),
    ] {
        pair.proxy.ask("//item").await;
        eventually(async || size(folder.path()) > 0).await;
        if fault != "in use" {
            stop(&mut pair.proxy).await;
        }
        match fault {
            "damage" => {
                let file = &files(folder.path())[0];
                fs::write(
                    file,
                    fs::read(file)
                        .unwrap()
                        .iter()
                        .map(|&byte| if byte == b'w' { b'x' } else { byte })
                        .collect::<Vec<_>>(),
                )
                .unwrap();
            }
            "format" => fs::write(
                folder.path().join("views.about"),
                "minview views, format 9\n",
            )
            .unwrap(),
            _ => {}
        }
        let url = if fault == "origin" {
            pair.origin.url().to_owned()
        } else {
            pair.link.url()
        };
        let mut command = minview(&[&["proxy", "--origin", &url], &flags[..]].concat());
        command.args((fault == "full").then_some("--cache-dir-size=10B"));
        let mut other = Server::start(
            command
                .env("MINVIEW_LOG", "warn")
                .stderr(std::process::Stdio::piped()),
        )
        .await;
        assert_eq!(other.ask("//item").await, pair.origin.ask("//item").await);
        assert!(
            line_after(other.process.child.stderr.take().unwrap(), words)
                .await
                .is_some()
        );
        stop(&mut other).await;
        if fault != "in use" {
            fs::remove_file(folder.path().join("views.about")).unwrap();
            pair.proxy = Server::proxy(&pair.link.url(), &flags).await;
        }
    }
}

#[tokio::test]
async fn a_proxy_that_starts_without_its_origin_serves_what_it_has() {
    let folder = tempfile::tempdir().unwrap();
    let flags = [
        "--cache-dir",
        folder.path().to_str().unwrap(),
        "--stale-if-error",
    ];
    let mut pair = Pair::with(SHOP, &[], &flags).await;
    let items = pair.proxy.ask("//item").await;
    stop(&mut pair.proxy).await;
    pair.origin.kill().await;
    pair.proxy = Server::proxy(&pair.link.url(), &flags).await;
    let (answer, status) = pair.proxy.ask_with_status("//item").await;
    assert_eq!(answer, items);
    assert_says(status, "stale");
    assert_eq!(pair.proxy.refusal("//staff").await.status, 502);
    pair.revive(&[]).await;
    let version = pair.origin.update(set_value("//name", "new")).await;
    eventually(async || {
        pair.proxy
            .client
            .query(DOC, &set(["//item"]))
            .await
            .unwrap()
            .version
            == version
    })
    .await;
}

#[tokio::test]
async fn a_plain_origins_views_keep_their_age_and_no_notice_is_lost() {
    let origin = PlainOrigin::start("<r><a>1</a></r>").await;
    let folder = tempfile::tempdir().unwrap();
    let start = async |ttl| {
        Server::proxy(
            &origin.url(),
            &["--cache-dir", folder.path().to_str().unwrap(), "--ttl", ttl],
        )
        .await
    };
    let mut proxy = start("1h").await;
    proxy.ask("/r/a").await;
    stop(&mut proxy).await;
    proxy = start("1h").await;
    assert_says(proxy.ask_with_status("/r/a").await.1, "hit");

    origin.replace("<r><a>2</a></r>");
    proxy.client.notify(DOC, &Notice::default()).await.unwrap();
    proxy.kill().await;
    proxy = start("1s").await;
    assert_eq!(proxy.ask("/r/a").await, ["<a>2</a>"]);
    stop(&mut proxy).await;

    // The views expire when the first proxy said, whatever the next one's --ttl.
    origin.replace("<r><a>3</a></r>");
    proxy = start("1h").await;
    eventually(async || proxy.ask("/r/a").await == ["<a>3</a>"]).await;
}

#[tokio::test]
async fn the_documents_of_a_pattern_come_back_too() {
    let folder = tempfile::tempdir().unwrap();
    let flags = ["--cache-dir", folder.path().to_str().unwrap()];
    let mut pair = Pair::with(&rows(), &[], &flags).await;
    pair.origin.client.put("other", rows()).await.unwrap();
    let request = many("*", &["/r/i"]);
    pair.proxy.ask_many(&request).await;
    stop(&mut pair.proxy).await;
    pair.origin.update(insert("/r", "<i/>")).await;
    let before = pair.link.bytes();
    pair.proxy = Server::proxy(&pair.link.url(), &flags).await;
    assert!(pair.proxy.ask_many(&request).await == pair.origin.ask_many(&request).await);
    assert!(pair.link.bytes() - before < 4000);
}
