//! Each limit refuses with the name of its flag.

use std::io::Write;

use minview_loadgen::Fate;
use minview_protocol::Problem;
use reqwest::Method;

use crate::support::*;

/// On some thousand elements `a`, this runs for far longer than any test.
pub(crate) const ENDLESS: &str = "//a[count(following::a[count(following::a[count(following::a[position() > last() div 2]) > position()]) > position()]) > position()]";

fn many_elements() -> String {
    format!("<r>{}</r>", "<a/>".repeat(3000))
}

#[track_caller]
fn assert_limit(problem: Problem, status: u16, flag: &str) {
    assert_eq!(
        (problem.status, problem.limit.as_deref()),
        (status, Some(flag)),
        "{problem}"
    );
    assert_says(problem, &format!("--{flag}"));
}

fn laughs() -> String {
    let entities: String = (1..12)
        .map(|level| {
            format!(
                "<!ENTITY e{level} '{}'>",
                format!("&e{};", level - 1).repeat(10)
            )
        })
        .collect();
    format!("<!DOCTYPE r [<!ENTITY e0 'ha'>{entities}]><r>&e11;</r>")
}

fn zipped_spaces(megabytes: usize) -> Vec<u8> {
    let mut zipper = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::default());
    zipper.write_all(&vec![b' '; 1 << 20]).unwrap();
    zipper.finish().unwrap().repeat(megabytes)
}

#[tokio::test]
async fn limits_on_documents() {
    let flags = [
        "--max-document-size",
        "10kB",
        "--max-depth",
        "5",
        "--max-entity-growth",
        "1kB",
    ];
    let pair = Pair::with(SHOP, &flags, &[]).await;
    for server in pair.both() {
        let put = async |xml: String| server.client.put(DOC, xml).await.unwrap_err();
        assert_limit(put(many_elements()).await, 413, "max-document-size");
        assert_limit(
            put("<a>".repeat(6) + &"</a>".repeat(6)).await,
            413,
            "max-depth",
        );
        assert_limit(put(laughs()).await, 413, "max-entity-growth");
        assert_limit(
            server
                .try_update(set_value("//name", "x".repeat(4000)))
                .await
                .unwrap_err(),
            413,
            "max-document-size",
        );
        assert_limit(
            server
                .try_update(insert("//name", "<a><b/></a>"))
                .await
                .unwrap_err(),
            413,
            "max-depth",
        );
        assert_eq!(server.ask("/").await, [SHOP]);
    }
}

#[tokio::test]
async fn limits_on_requests_and_replies() {
    let flags = [
        "--max-request-size=5kB",
        "--max-query-length=100",
        "--max-query-nesting=4",
        "--max-queries=3",
        "--max-reply-size=500",
    ];
    let pair = Pair::with(SHOP, &flags, &flags).await;
    for server in pair.both() {
        assert_limit(
            server.refusal(&" ".repeat(6000)).await,
            413,
            "max-request-size",
        );
        let bomb = server
            .http(Method::POST, "/v1/docs/doc/query")
            .header("content-encoding", "gzip")
            .body(zipped_spaces(1));
        assert_eq!(status_and_json(bomb).await.1["limit"], "max-request-size");
        assert_limit(
            server.refusal(&"/a".repeat(51)).await,
            413,
            "max-query-length",
        );
        assert_limit(
            server.refusal("(((((1)))))").await,
            413,
            "max-query-nesting",
        );
        assert_limit(
            server.client.query(DOC, &set(["1"; 4])).await.unwrap_err(),
            413,
            "max-queries",
        );
        assert_limit(server.refusal("//*").await, 413, "max-reply-size");
    }
    let strict = Server::proxy(pair.origin.url(), &["--max-origin-reply-size", "200"]).await;
    assert_limit(strict.refusal("/shop").await, 502, "max-origin-reply-size");
}

#[tokio::test]
async fn evaluation_stops_when_its_time_is_up() {
    let pair = Pair::with(&many_elements(), &["--max-evaluation-time", "200ms"], &[]).await;
    for server in pair.both() {
        assert_limit(server.refusal(ENDLESS).await, 422, "max-evaluation-time");
    }
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_heavy_query_delays_no_hit_and_stops_when_its_client_has_gone() {
    let pair = Pair::with(&many_elements(), &["--max-evaluation-time", "1h"], &[]).await;
    let running_threads = || {
        let threads = std::fs::read_dir(format!(
            "/proc/{}/task",
            pair.origin.process.child.id().unwrap()
        ))
        .unwrap();
        threads
            .filter_map(|thread| std::fs::read_to_string(thread.ok()?.path().join("stat")).ok())
            .filter(|stat| stat.contains(") R "))
            .count()
    };
    pair.proxy.ask("count(//a)").await;
    let others = async {
        eventually(async || {
            pair.origin.metric("requests_in_flight").await == 1.0 && running_threads() > 0
        })
        .await;
        pair.proxy.ask_with_status("count(//a)").await
    };
    tokio::select! {
        problem = pair.proxy.refusal(ENDLESS) => panic!("{problem}"),
        hit = others => assert_eq!(hit, (vec!["3000".into()], "minview; hit".into())),
    }
    eventually(async || running_threads() == 0).await;
}

#[tokio::test]
async fn overload_gets_a_503_with_retry_after() {
    let pair = Pair::in_http1(
        SHOP,
        &[],
        &["--max-requests", "1", "--max-subscribers", "1"],
    )
    .await;
    let _subscriber = Subscriber::new(&pair.proxy, set(["1"])).await;
    assert_limit(
        pair.proxy
            .client
            .watch(DOC, set(["2"]))
            .await
            .err()
            .unwrap(),
        503,
        "max-subscribers",
    );
    pair.link.intercept(|_, request, _| {
        if request.contains("/extract") {
            Fate::Hold
        } else {
            Fate::Pass
        }
    });
    let overload = async {
        eventually(async || pair.proxy.metric("requests_in_flight").await == 1.0).await;
        let response = pair
            .proxy
            .http(Method::GET, "/v1/docs/doc/query?q=3")
            .send()
            .await
            .unwrap();
        assert_eq!(
            (
                response.status().as_u16(),
                &response.headers()["retry-after"]
            ),
            (503, &1.into())
        );
        assert_says(response.text().await.unwrap(), "--max-requests");
        pair.link.heal();
    };
    assert_eq!(
        tokio::join!(pair.proxy.ask("//staff"), overload).0,
        ["<staff/>"]
    );
}

/// The limits are at their defaults here, but for the size of a document.
#[cfg(target_os = "linux")]
#[tokio::test]
async fn inputs_past_the_limits_are_refused_under_a_memory_cap() {
    let data = tempfile::tempdir().unwrap();
    let script = "ulimit -d 1500000; exec \"$0\" origin --data \"$1\" --listen 127.0.0.1:0 --log error --max-document-size 100MB";
    let mut command = tokio::process::Command::new("sh");
    let origin = Server::start(
        command
            .args(["-c", script, PROGRAM])
            .arg(data.path())
            .env("TOKIO_WORKER_THREADS", "2")
            .kill_on_drop(true),
    )
    .await;
    origin
        .put(&format!(
            "{}{}{}",
            "<a>".repeat(9000),
            "x".repeat(1_000_000),
            "</a>".repeat(9000)
        ))
        .await;
    assert_limit(
        origin.client.put(DOC, laughs()).await.unwrap_err(),
        413,
        "max-entity-growth",
    );
    assert_limit(
        origin
            .client
            .put(DOC, "<a>".repeat(5_000_000))
            .await
            .unwrap_err(),
        413,
        "max-depth",
    );
    assert_limit(origin.refusal("//a").await, 413, "max-reply-size");
    assert_limit(
        origin.refusal(&"(".repeat(60_000)).await,
        413,
        "max-query-nesting",
    );
    let grow = serde_json::json!({"op": "set-attribute", "target": "//a", "name": "k", "value": "x".repeat(1_000_000)});
    assert_limit(
        origin.try_update(grow).await.unwrap_err(),
        413,
        "max-document-size",
    );
    for (method, path) in [
        (Method::PUT, "/v1/docs/doc"),
        (Method::POST, "/v1/docs/doc/query"),
    ] {
        assert_eq!(
            status_and_json(
                origin
                    .http(method, path)
                    .header("content-encoding", "gzip")
                    .body(zipped_spaces(4000))
            )
            .await
            .0,
            413
        );
    }
    assert_eq!(origin.ask("count(//a)").await, ["9000"]);
}
