//! The client commands and the demo.

use std::fs;
use std::process::Stdio;

use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::Command;

use crate::support::*;

fn command(server: &Server, args: &[&str]) -> Command {
    let mut command = minview(args);
    command.env("MINVIEW_SERVER", server.url());
    command
}

async fn output(server: &Server, args: &[&str], input: &str) -> String {
    let ended = run(&mut command(server, args), input).await;
    assert_eq!((ended.code, &*ended.err), (0, ""), "{args:?}");
    ended.out
}

#[tokio::test]
async fn query_prints_a_line_for_each_node() {
    let pair = Pair::new(SHOP).await;
    let expected = "<name>saw</name>\n<name>drill</name>\n3\n";
    let queries = ["//item[@price > $least]/name", "count(//item)"];
    assert_eq!(
        output(
            &pair.proxy,
            &["query", DOC, queries[0], queries[1], "--var", "least=10"],
            ""
        )
        .await,
        expected
    );
    let lines = format!(
        "\u{FEFF}# two queries\r\n{}\r\n\r\n{}",
        queries[0], queries[1]
    );
    assert_eq!(
        output(&pair.proxy, &["query", DOC, "--var", "least=10"], &lines).await,
        expected
    );
    let json: serde_json::Value = output(
        &pair.proxy,
        &["query", DOC, "--json", "-f", "-"],
        queries[1],
    )
    .await
    .parse()
    .unwrap();
    assert_eq!(json["results"][0]["value"], 3);
    assert_says(
        output(&pair.proxy, &["explain", DOC, "//staff"], "").await,
        "view 0: //staff",
    );
}

#[tokio::test]
async fn each_kind_of_failure_has_its_exit_code() {
    let mut pair = Pair::new(SHOP).await;
    for (args, code, words) in [
        (&["query", DOC, "//none"][..], 1, "no nodes"),
        (
            &["query", DOC, "/", "//item[@price >]"],
            2,
            "\n  //item[@price >]\n                 ^\n",
        ),
        (
            &["update", DOC, "delete", "//item["],
            2,
            "\n  //item[\n         ^\n",
        ),
        (&["put", DOC, "/no/such.xml"], 2, "/no/such.xml"),
        (&["put", "such.xml"], 2, "no file `such.xml`"),
        (&["query", DOC, "//x:item"], 2, "-N PREFIX=URI"),
        (&["query", DOC, "$least"], 2, "--var"),
        (&["query", "none", "/"], 3, "no document `none`"),
        (
            &["update", DOC, "delete", "//item", "--if-version", "9"],
            4,
            "not 9",
        ),
    ] {
        let ended = run(&mut command(&pair.proxy, args), "").await;
        assert_eq!((ended.code, &*ended.out), (code, ""), "{args:?}");
        assert_says(ended.err, words);
    }
    let wrong_path = format!("{}/api", pair.proxy.url());
    let ended = run(&mut minview(&["query", DOC, "/", "-s", &wrong_path]), "").await;
    assert_eq!(ended.code, 2);
    assert_says(ended.err, "check the URL in --server");
    let misled = Server::proxy(&wrong_path, &[]).await;
    assert_says(misled.refusal("/").await, "the path in --origin is wrong");
    let guarded = Server::proxy(pair.origin.url(), &["--read-token", "t"]).await;
    assert_eq!(
        run(&mut command(&guarded, &["query", DOC, "/"]), "")
            .await
            .code,
        5
    );
    assert_eq!(
        output(&guarded, &["query", DOC, "1", "--token", "t"], "").await,
        "1\n"
    );
    pair.origin.kill().await;
    assert_eq!(
        run(&mut command(&pair.proxy, &["query", DOC, "//staff"]), "")
            .await
            .code,
        6
    );
}

#[tokio::test]
async fn a_default_namespace_is_pointed_out() {
    let pair = Pair::new("<feed xmlns='urn:atom'><entry/></feed>").await;
    assert_says(
        run(&mut command(&pair.proxy, &["query", DOC, "//entry"]), "")
            .await
            .err,
        "-N 'd=urn:atom'",
    );
    assert_says(
        run(
            &mut command(&pair.proxy, &["update", DOC, "delete", "//entry"]),
            "",
        )
        .await
        .err,
        "-N 'd=urn:atom'",
    );
    assert_eq!(
        output(
            &pair.proxy,
            &["query", DOC, "-N", "d=urn:atom", "count(//d:entry)"],
            ""
        )
        .await,
        "1\n"
    );
}

#[tokio::test]
async fn put_gathers_a_dtds_modules_and_update_takes_flags_or_json() {
    let pair = Pair::new("<r/>").await;
    let folder = tempfile::tempdir().unwrap();
    fs::create_dir(folder.path().join("parts")).unwrap();
    for (name, text) in [
        ("shop.xml", SHOP),
        ("shop.dtd", "<!ENTITY % all SYSTEM 'parts/all.mod'>%all;"),
        ("parts/all.mod", crate::dtd::DTD),
    ] {
        fs::write(folder.path().join(name), text).unwrap();
    }
    let ended = run(
        command(&pair.proxy, &["put", "shop.xml", "--dtd", "shop.dtd"]).current_dir(&folder),
        "",
    )
    .await;
    assert_eq!(
        ended.out,
        "shop: stored at version 1\nshop: DTD attached at version 1\n"
    );
    assert_eq!(
        run(
            &mut command(&pair.proxy, &["update", "shop", "delete", "//name"]),
            ""
        )
        .await
        .code,
        2
    );
    assert_eq!(
        output(&pair.proxy, &["put", DOC], "<r><a/></r>").await,
        "doc: stored at version 2\n"
    );
    assert_eq!(
        output(
            &pair.proxy,
            &[
                "update",
                DOC,
                "insert",
                "//a",
                "<b/>",
                "--position",
                "before"
            ],
            ""
        )
        .await,
        "version 3, matched 1\n"
    );
    output(
        &pair.proxy,
        &["update", DOC],
        r#"{"ops": [{"op": "set", "target": "//a", "value": "1"}]}"#,
    )
    .await;
    assert_eq!(pair.proxy.ask("/r").await, ["<r><b/><a>1</a></r>"]);
    assert_says(
        output(
            &pair.proxy,
            &["update", DOC, "delete", "//b", "--explain"],
            "",
        )
        .await,
        "patched     /r",
    );
    assert_eq!(pair.origin.ask("count(//b)").await, ["1"]);
}

#[tokio::test]
async fn watch_reconnects_by_itself_and_ends_quietly_on_a_closed_pipe() {
    let pair = Pair::new(SHOP).await;
    let mut watch = minview(&["watch", DOC, "//staff", "-s", &pair.link.url()])
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(watch.stdout.take().unwrap()).lines();
    let mut expect = async |expected: &[&str]| {
        for line in expected {
            assert_eq!(
                soon(lines.next_line()).await.unwrap().as_deref(),
                Some(*line)
            );
        }
    };
    expect(&["@ version 1", "<staff/>"]).await;
    pair.link.cut();
    pair.origin.update(set_value("//staff", 1)).await;
    expect(&["@ version 2, query 0", "- <staff/>", "+ <staff>1</staff>"]).await;
    drop(lines);
    let mut value = 1;
    eventually(async || {
        value += 1;
        pair.origin.update(set_value("//staff", value)).await;
        watch.try_wait().unwrap().is_some()
    })
    .await;
    let ended = watch.wait_with_output().await.unwrap();
    assert!(
        ended.status.success()
            && String::from_utf8_lossy(&ended.stderr)
                .lines()
                .all(|line| line.ends_with("reconnecting"))
    );
}

#[tokio::test]
async fn completions_know_the_commands() {
    for shell in ["bash", "zsh", "fish"] {
        assert_says(
            run(&mut minview(&["completions", shell]), "").await.out,
            "origin-compression",
        );
    }
}

#[tokio::test]
async fn the_demo_shows_the_saving_and_keeps_writing() {
    let folder = tempfile::tempdir().unwrap();
    let mut child = minview(&["demo", "--writes"])
        .env("TMPDIR", folder.path())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
    let mut text = String::new();
    while !text.contains("Ctrl-C") {
        text += &(soon(lines.next_line()).await.unwrap().unwrap() + "\n");
    }
    let after = |words: &str| text.split_once(words).unwrap().1.lines().next().unwrap();
    let share: u8 = after("through the proxy")
        .split(['%', ' '])
        .filter_map(|word| word.parse().ok())
        .next_back()
        .unwrap();
    assert!(share < 70, "{text}");
    let client = minview_protocol::Client::new(after("listening on "), Default::default()).unwrap();
    let request = minview_protocol::wire::QueryRequest {
        min_version: Some(2),
        ..set(["//open_auction[1]/current"])
    };
    assert_eq!(
        client.query("auction", &request).await.unwrap().results[0]
            .to_strings()
            .len(),
        1
    );
}

#[tokio::test]
async fn the_demo_names_files_by_their_stems() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("doc.xml"), SHOP).unwrap();
    let demo = Server::start(
        minview(&["demo", "doc.xml"])
            .env("TMPDIR", folder.path())
            .current_dir(&folder),
    )
    .await;
    assert_eq!(demo.ask("//staff").await, ["<staff/>"]);
}
