//! Plain origins that bend their replies, or want credentials.

use std::sync::atomic::{AtomicBool, Ordering};

use axum::http::StatusCode;

use super::start;
use super::sxd::PlainOrigin;
use crate::support::*;

/// Changes only a reply that has copies.
fn of_copies(reply: String, change: impl Fn(&str) -> String) -> String {
    if reply.contains("<item") {
        change(&reply)
    } else {
        reply
    }
}

#[tokio::test]
async fn a_bent_reply_is_refused_with_its_cause_also_after_a_good_start() {
    type Bend = fn(String) -> String;
    let bends: [(Bend, &str); 8] = [
        (
            |_| "<html><body>Sign in</body></html>".into(),
            "sign-in page",
        ),
        (
            |reply| of_copies(reply, |_| "<reply><error/><error/><error/></reply>".into()),
            "`error` in place of `item`",
        ),
        (
            |reply| of_copies(reply, |_| "<reply/>".into()),
            "counts 3 elements and sent 0",
        ),
        (|reply| format!("<outer>{reply}</outer>"), ""),
        (
            |reply| reply.replace("<reply>", "").replace("</reply>", ""),
            "not one wrapper",
        ),
        (
            |reply| {
                of_copies(reply, |all| {
                    format!("{}</reply>", &all[..all.rfind("<item").unwrap()])
                })
            },
            "pages",
        ),
        (|reply| reply.replace("<name>", "\n  <name>"), "indents"),
        (
            |reply| reply.replace("<name>saw", "\n  <name>saw"),
            "indents",
        ),
    ];
    for (index, (bend, words)) in bends.into_iter().enumerate() {
        let (origin, proxy) = start(SHOP, &[]).await;
        let second = Server::proxy(&origin.url(), &[]).await;
        proxy.ask("/shop/staff").await;
        origin.bend(move |_, reply| Ok(bend(reply)));
        for proxy in [&proxy, &second] {
            let problem = proxy.refusal("//item").await;
            assert_eq!(problem.status, 502, "bend {index}");
            assert_says(problem, words);
        }
        origin.bend(|_, reply| Ok(reply));
        assert_eq!(second.ask("//item").await.len(), 3);
    }
}

#[tokio::test]
async fn a_reply_that_a_write_has_overtaken_is_asked_for_again() {
    let (origin, proxy) = start(SHOP, &[]).await;
    let is_first = AtomicBool::new(true);
    origin.bend(move |_, reply| {
        let is_old = reply.contains("<item") && is_first.swap(false, Ordering::Relaxed);
        Ok(if is_old {
            "<reply><item/></reply>".into()
        } else {
            reply
        })
    });
    assert_eq!(proxy.ask("//item").await.len(), 3);
}

#[tokio::test]
async fn headers_and_a_password_are_sent_and_never_shown() {
    let origin = PlainOrigin::start(SHOP).await;
    origin.bend(|headers, reply| {
        let sent = ["authorization", "x-key", "x-site"].map(|name| {
            headers
                .get(name)
                .map_or("", |value| value.to_str().unwrap())
        });
        let is_known = sent == ["Basic bWU6aHVudGVyMg==", "se=cret,1", "north"];
        if is_known {
            Ok(reply)
        } else {
            Err((
                StatusCode::INTERNAL_SERVER_ERROR,
                format!("who is {sent:?}"),
            ))
        }
    });
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "# The key\r\n\r\nX-Key: se=cret,1\r\n").unwrap();
    let url = origin.url().replace("//", "//me@");
    for (site, is_right) in [("x-site=north", true), ("x-site=south", false)] {
        let log = tempfile::NamedTempFile::new().unwrap();
        let mut command = minview(&[
            "proxy",
            "--log",
            "debug",
            "--origin",
            &url,
            "--origin-header",
            site,
        ]);
        command
            .arg("--origin-header-file")
            .arg(file.path())
            .env("MINVIEW_ORIGIN_PASSWORD", "hunter2");
        let proxy = Server::start(command.stderr(log.reopen().unwrap())).await;
        let reply = proxy.client.query(DOC, &set(["//name"])).await;
        assert_eq!(reply.is_ok(), is_right, "{reply:?}");
        let said = format!("{reply:?}{}", std::fs::read_to_string(&log).unwrap());
        assert!(
            ["hunter2", "cret", "bWU6"]
                .iter()
                .all(|secret| !said.contains(secret)),
            "{said}"
        );
    }
    let without_user = [
        "proxy",
        "--listen",
        "127.0.0.1:0",
        "--origin",
        &origin.url(),
        "--origin-password",
        "hunter2",
    ];
    assert_says(
        run(&mut minview(&without_user), "").await.err,
        "needs a user",
    );
}

#[tokio::test]
async fn the_slashes_of_a_name_stay_only_where_the_template_says_so() {
    let (origin, proxy) = start(SHOP, &[]).await;
    assert_eq!(
        proxy
            .client
            .query("in/doc", &set(["/shop"]))
            .await
            .unwrap_err()
            .status,
        404
    );
    let proxy = Server::proxy(&origin.url().replace("{doc}", "{+doc}"), &[]).await;
    assert_eq!(
        proxy
            .client
            .query("in/doc", &set(["//name"]))
            .await
            .unwrap()
            .results[0]
            .to_strings()
            .len(),
        3
    );
    assert_eq!(
        proxy
            .client
            .query("in%2Fdoc", &set(["/shop"]))
            .await
            .unwrap_err()
            .status,
        404
    );
}
