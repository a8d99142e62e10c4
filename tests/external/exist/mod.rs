//! The proxy in front of eXist-db's REST interface, whose XPath is 3.1.

use std::process::Stdio;
use std::sync::Arc;

use minview_loadgen::{Relay, auction};
use minview_testkit::{Dialect, Queries, parse_query, plain_document, rich_document, seeds};
use minview_xml::Document;
use minview_xpath::{Answer, evaluate};
use reqwest::Method;
use tempfile::TempDir;
use tokio::process::{Child, Command};

use crate::support::basex::tool;
use crate::support::*;

const WHOLE_REPLIES: &str = "&_howmany=0&_indent=no";
const SOURCES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/external/exist");

struct Exist {
    link: Relay,
    _child: Child,
    _home: TempDir,
}

impl Exist {
    async fn start() -> Self {
        let home = tempfile::tempdir().unwrap();
        std::fs::copy(format!("{SOURCES}/conf.xml"), home.path().join("conf.xml")).unwrap();
        let mut java = Command::new("java");
        java.args(["-XX:TieredStopAtLevel=1", "-cp"])
            .arg(tool("exist").join("*"));
        java.arg(format!("{SOURCES}/RestServer.java"))
            .arg(home.path())
            .current_dir(&home);
        let mut child = java
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .kill_on_drop(true)
            .spawn()
            .expect("java");
        let port = line_after(child.stdout.take().unwrap(), "serving on port ")
            .await
            .expect("eXist-db has ended");
        Self {
            link: Relay::start(&format!("127.0.0.1:{port}")).await.unwrap(),
            _child: child,
            _home: home,
        }
    }

    async fn put(&self, name: &str, xml: &str) {
        let client = reqwest::Client::builder()
            .no_proxy()
            .tls_certs_only([])
            .build()
            .unwrap();
        let request = client
            .put(format!("{}/exist/rest/db/{name}", self.link.url()))
            .basic_auth("admin", Some(""));
        let reply = request
            .header("content-type", "application/xml")
            .body(xml.to_owned())
            .send()
            .await
            .unwrap();
        assert_eq!(reply.status(), 201);
    }

    async fn proxy(&self, parameters: &str) -> Server {
        Server::proxy(
            &format!(
                "{}/exist/rest/db/{{+doc}}?_query={{xpath}}{parameters}",
                self.link.url()
            ),
            &[],
        )
        .await
    }
}

/// eXist-db declares on a copy only the prefixes that it uses, and in an order of its own.
fn without_declarations(xml: String) -> String {
    let mut parts = xml.split(" xmlns");
    let first = parts.next().unwrap().to_owned();
    parts.fold(first, |kept, part| {
        kept + part.splitn(3, '"').nth(2).unwrap()
    })
}

#[tokio::test]
async fn random_sets_are_right_and_with_its_defaults_right_or_refused() {
    let exist = Exist::start().await;
    let exact = exist.proxy(WHOLE_REPLIES).await;
    let careless = exist.proxy("").await;
    let mut refused = 0;
    for (seed, mut rng) in seeds(60) {
        let (xml, dialect) = match seed % 3 {
            // It sends a carriage return unescaped, which is refused.
            0 => (
                rich_document(&mut rng, 3).replace("&#13;", ""),
                Dialect::Full,
            ),
            1 => (plain_document(&mut rng, 4), Dialect::Common),
            _ => (plain_document(&mut rng, 4), Dialect::Downward),
        };
        let name = format!("in/{seed}.xml");
        exist.put(&name, &xml).await;
        let document = Arc::new(Document::parse(&xml).unwrap());
        for round in 0..6 {
            let mut queries = Queries::new(&mut rng, dialect).set(2);
            queries.retain(|query| !query.contains("namespace::"));
            let proxy = if round < 5 { &exact } else { &careless };
            let results = match proxy.client.query(&name, &set(&queries)).await {
                Err(problem) if round == 5 && problem.status == 502 => {
                    assert_says(problem, "turn that off");
                    refused += 1;
                    continue;
                }
                reply => {
                    reply
                        .unwrap_or_else(|problem| {
                            panic!("seed {seed}: {queries:?} on {xml}: {problem}")
                        })
                        .results
                }
            };
            for (query, result) in queries.iter().zip(results) {
                let expected =
                    Answer::new(evaluate(&parse_query(query), &document), &document).to_strings();
                let [found, expected] = [result.to_strings(), expected].map(|nodes| {
                    nodes
                        .into_iter()
                        .map(without_declarations)
                        .collect::<Vec<_>>()
                });
                assert_eq!(found, expected, "seed {seed}: {query} on {xml}");
            }
        }
    }
    assert!(refused > 0);
}

#[tokio::test]
async fn only_a_part_crosses_and_what_cannot_be_right_is_refused() {
    let exist = Exist::start().await;
    let proxy = exist.proxy(WHOLE_REPLIES).await;
    let xml = auction::generate(500_000, 1);
    exist.put(DOC, &xml).await;
    let before = exist.link.bytes();
    assert!(
        !proxy
            .ask("/site/people/person[name != 1]/name")
            .await
            .is_empty()
    );
    let part = xml.find("</people>").unwrap() - xml.find("<people>").unwrap();
    assert!(exist.link.bytes() - before < part as u64 + 8192);
    assert_eq!(
        proxy
            .ask_with_status("count(/site/people/person/@id)")
            .await
            .1,
        "minview; hit; detail=views"
    );
    assert_says(
        &status_and_json(proxy.http(Method::GET, "/v1/status"))
            .await
            .1["origin_note"],
        "not 1.0",
    );
    let explanation = proxy
        .client
        .explain(DOC, &set(["//item[@price > 5]/name"]))
        .await
        .unwrap();
    assert_eq!(explanation.views[0].xpath, "//item");
    assert_says(
        explanation.queries[0].reason.as_ref().unwrap(),
        "more bytes",
    );

    exist.put("in/cr.xml", "<r>a&#13;b</r>").await;
    exist.put("in/other.xml", "<r/>").await;
    for (name, status, words) in [
        ("none.xml", 404, "no document"),
        ("in", 502, "several"),
        ("in/cr.xml", 502, "carriage"),
    ] {
        let problem = proxy.client.query(name, &set(["/r"])).await.unwrap_err();
        assert_eq!(problem.status, status, "{name}");
        assert_says(problem, words);
    }
}
