//! Past versions.

use minview_protocol::wire::When;
use serde_json::json;

use crate::support::*;

const KEEP: [&str; 2] = ["--keep-history", "1h"];

async fn past(server: &Server, when: When) -> Result<(u64, String), u16> {
    let reply = server
        .client
        .query_past(DOC, &set(["/"]), when)
        .await
        .map_err(|problem| problem.status)?;
    Ok((reply.version, reply.results[0].to_strings().concat()))
}

#[tokio::test]
async fn every_version_answers_as_it_did_by_number_and_by_time() {
    let rows = |seed| {
        let mut rng = fastrand::Rng::with_seed(seed);
        format!(
            "<r>{}</r>",
            (0..300)
                .map(|_| format!("<i>{}</i>", rng.u64(..)))
                .collect::<String>()
        )
    };
    let mut pair = Pair::with(&rows(0), &KEEP, &[]).await;
    let mut expected = vec![(1, rows(0))];
    for step in 1..70 {
        let version = match step {
            30 | 31 => pair.origin.put(&rows(step)).await,
            50 => {
                pair.origin.client.delete(DOC).await.unwrap();
                pair.origin.put(&rows(0)).await
            }
            _ => {
                pair.origin
                    .update(set_value(&format!("/r/i[{step}]"), step))
                    .await
            }
        };
        expected.push((version, pair.origin.ask("/").await.concat()));
    }
    pair.origin.kill().await;
    pair.revive(&KEEP).await;
    for server in pair.both() {
        let listed = server.client.versions(DOC).await.unwrap().versions;
        assert_eq!(listed.len(), expected.len());
        for (info, expected) in listed.iter().zip(&expected) {
            assert_eq!(
                past(server, When::Version(info.version)).await.as_ref(),
                Ok(expected)
            );
            assert_eq!(
                past(server, When::parse_time(&info.time).unwrap())
                    .await
                    .as_ref(),
                Ok(expected)
            );
        }
        for when in [
            When::Version(0),
            When::Version(51),
            When::Version(99),
            When::parse_time("2001-01-01").unwrap(),
        ] {
            assert_eq!(past(server, when).await, Err(404));
        }
    }
    let before = pair.link.bytes();
    past(&pair.proxy, When::Version(3)).await.unwrap();
    assert!(pair.link.bytes() - before < 600);

    let diff = pair.proxy.client.diff(DOC, 71, 2).await.unwrap();
    pair.proxy
        .client
        .update_with(DOC, &diff, None)
        .await
        .unwrap();
    assert_eq!(pair.proxy.ask("/").await.concat(), expected[1].1);
}

#[tokio::test]
async fn what_is_not_kept_is_gone_and_no_history_is_said() {
    let mut pair = Pair::new("<a/>").await;
    pair.origin.put("<b/>").await;
    for server in pair.both() {
        assert_eq!(past(server, When::Version(1)).await, Err(422));
        assert_eq!(server.client.versions(DOC).await.unwrap_err().status, 422);
    }
    assert_eq!(
        pair.proxy
            .post("watch", json!({"queries": ["/"], "at_version": 1}))
            .await
            .0,
        400
    );
    pair.origin.kill().await;
    pair.revive(&["--keep-history", "2s"]).await;
    pair.origin.put("<c/>").await;
    assert_eq!(past(&pair.proxy, When::Version(1)).await, Err(410));
    eventually(async || past(&pair.proxy, When::Version(2)).await == Err(410)).await;
    assert_eq!(
        past(&pair.proxy, When::Version(3)).await,
        Ok((3, "<c/>".into()))
    );
}

#[tokio::test]
async fn the_commands_show_the_past() {
    let pair = Pair::with("<a k='1'>x</a>", &KEEP, &[]).await;
    pair.origin.put("<a k='2'>x<b/></a>").await;
    let say = async |words: &[&str]| {
        output(&mut minview(&[words, &["-s", pair.proxy.url()]].concat())).await
    };
    let log = say(&["log", DOC]).await;
    let time = log.lines().next().unwrap().strip_prefix("1 ").unwrap();
    assert_eq!(
        say(&["query", DOC, "--as-of", time, "/a/@k"]).await,
        "k=\"1\"\n"
    );
    assert_says(
        say(&["diff", DOC, "--from", "1", "--to", "2"]).await,
        "+ x<b/>",
    );
    let temporal = say(&["log", DOC, "--temporal"]).await;
    assert_eq!(
        run(&mut minview(&["temporal", "check"]), &temporal)
            .await
            .code,
        0
    );
    assert_eq!(
        run(&mut minview(&["temporal", "at", "1"]), &temporal)
            .await
            .out,
        "<a k=\"1\">x</a>\n"
    );
    let broken = "<r to='1'><a to='2'/></r>";
    let ended = run(&mut minview(&["temporal", "check"]), broken).await;
    assert_eq!(ended.code, 1);
    assert_says(ended.out, "/r/a[1] [2, 2]");
    assert_says(
        run(&mut minview(&["temporal", "repair"]), broken).await.err,
        "reduced /r/a",
    );
}
