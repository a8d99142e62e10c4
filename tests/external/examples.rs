//! Each file in `examples/` does what it says. The web page is in `scripts`, with the other tests
//! in a browser.

use std::process::Stdio;

use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::Command;

use crate::support::*;

#[tokio::test]
async fn curl() {
    let pair = Pair::new(SHOP).await;
    let printed = output(Command::new("examples/curl.sh").arg(pair.proxy.url())).await;
    assert_says(
        &printed,
        r#"["<item price=\"20\">saw</item>"]},{"type":"number","value":2}"#,
    );
    assert_says(&printed, "<node>saw</node><node>drill</node>");
}

#[tokio::test]
async fn python_subscriber() {
    let pair = Pair::new(SHOP).await;
    let way = minview_loadgen::Relay::start(pair.proxy.process.address())
        .await
        .unwrap();
    let mut command = Command::new("examples/subscriber.py");
    command
        .args([&way.url(), DOC, "//name/text()", "count(//name)"])
        .stdout(Stdio::piped())
        .kill_on_drop(true);
    let mut child = command.spawn().unwrap();
    let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
    assert_says(
        soon(lines.next_line()).await.unwrap().unwrap(),
        r#"[["nail", "saw", "drill"], 3]"#,
    );
    way.cut();
    pair.origin
        .update(insert("//item[name = 'saw']", "<name>axe</name>"))
        .await;
    assert_says(
        soon(lines.next_line()).await.unwrap().unwrap(),
        r#"[["nail", "saw", "axe", "drill"], 4]"#,
    );
}

#[tokio::test]
async fn rust_client() {
    let pair = Pair::new(SHOP).await;
    let printed =
        output(Command::new(env!("CARGO")).args(["run", "--example", "client", pair.proxy.url()]))
            .await;
    assert_eq!(printed, "before: [\"saw\"]\nafter: [\"nail\", \"saw\"]\n");
}
