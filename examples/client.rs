//! Stores a document, watches a query, and sees an update arrive:
//! `cargo run --example client [SERVER]`.

use minview_protocol::client::{Options, WatchEvent};
use minview_protocol::wire::{Op, QueryRequest, UpdateRequest};
use minview_protocol::{Client, Problem};

#[tokio::main]
async fn main() -> Result<(), Problem> {
    let server = std::env::args()
        .nth(1)
        .unwrap_or("http://127.0.0.1:7401".into());
    let client = Client::new(&server, Options::default())?;
    client
        .put(
            "shop",
            r#"<shop><item price="5">nail</item><item price="20">saw</item></shop>"#,
        )
        .await?;

    let costly = QueryRequest::new(["//item[@price > 10]/text()"]);
    let mut answers = client.query("shop", &costly).await?;
    println!("before: {:?}", answers.results[0].to_strings());

    let mut watch = client.watch("shop", costly).await?;
    let raise = Op::Set {
        target: "//item[. = 'nail']/@price".into(),
        value: "15".into(),
    };
    let written = client
        .update("shop", &UpdateRequest::new([raise]), None)
        .await?;
    while answers.version < written.version {
        match watch
            .next(|problem| eprintln!("reconnecting: {problem}"))
            .await?
        {
            WatchEvent::Snapshot(reply) => answers = reply,
            WatchEvent::Delta(delta) => answers.apply(delta)?,
        }
    }
    println!("after: {:?}", answers.results[0].to_strings());
    Ok(())
}
