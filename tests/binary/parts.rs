//! Parts of documents.

use reqwest::Method;

use crate::plain::sxd::PlainOrigin;
use crate::support::*;

const PROLOG: &str =
    "<?xml version=\"1.0\"?>\n<!--a--><!DOCTYPE tv [<!ENTITY e \"]><b>\"><!-- ' -->]>\n";

async fn part(server: &Server, keep: &[&str]) -> String {
    let namespaces = set([""]).namespaces;
    let part = server
        .client
        .get_part(DOC, keep, &namespaces, &Default::default())
        .await;
    String::from_utf8(part.unwrap().into()).unwrap()
}

#[tokio::test]
async fn a_part_has_its_nodes_their_ancestors_and_the_prolog() {
    let body = "<tv xmlns:p=\"urn:p\"><c id=\"1\"/><g b=\"&lt;\">x<p:a k=\"1\" m=\"2\"><t>y</t></p:a><p:a/></g></tv><!--z-->";
    let pair = Pair::new(&format!("{PROLOG}{body}")).await;
    let tier = Server::proxy(pair.proxy.url(), &[]).await;
    for (keep, inside) in [
        (&["//none"][..], ""),
        (
            &["//t", "//c", "//t/text()"],
            "<c id=\"1\"/><g b=\"&lt;\"><p:a k=\"1\" m=\"2\"><t>y</t></p:a></g>",
        ),
        (
            &["//@k", "//g/text()"],
            "<g b=\"&lt;\">x<p:a k=\"1\" m=\"2\"></p:a></g>",
        ),
    ] {
        for server in [&tier, &pair.proxy, &pair.origin] {
            let expected = format!("{PROLOG}<tv xmlns:p=\"urn:p\">{inside}</tv>\n");
            assert_eq!(part(server, keep).await, expected, "{keep:?}");
        }
    }
    assert_eq!(part(&tier, &["/"]).await, format!("{PROLOG}{body}\n"));
}

#[tokio::test]
async fn a_part_costs_its_nodes_and_follows_writes() {
    let filler = "x".repeat(100_000);
    let pair = Pair::new(&format!("{PROLOG}<tv><a>1</a><b>{filler}</b></tv>")).await;
    let get = || pair.proxy.http(Method::GET, "/v1/docs/doc?keep=/tv/a");
    let tag = get().send().await.unwrap().headers()["etag"].clone();
    assert_eq!(
        get()
            .header("if-none-match", &tag)
            .send()
            .await
            .unwrap()
            .status(),
        304
    );
    pair.proxy.update(set_value("/tv/a", 2)).await;
    let reply = get().header("if-none-match", &tag).send().await.unwrap();
    assert_eq!(
        reply.text().await.unwrap(),
        format!("{PROLOG}<tv><a>2</a></tv>\n")
    );
    assert!(pair.link.bytes() < 10_000);
    pair.proxy.update(set_value("/comment()", "new")).await;
    assert_says(
        part(&pair.proxy, &["/tv/a"]).await,
        "<!--new--><!DOCTYPE tv",
    );
    pair.proxy.put("<!DOCTYPE other><tv><a>2</a></tv>").await;
    assert_eq!(
        part(&pair.proxy, &["/tv/a"]).await,
        "<!DOCTYPE other><tv><a>2</a></tv>\n"
    );
}

#[tokio::test]
async fn the_command_gives_a_part_from_a_plain_origin() {
    let origin = PlainOrigin::start(SHOP).await;
    let proxy = Server::proxy(&origin.url(), &[]).await;
    let args = [
        "get",
        "-s",
        proxy.url(),
        DOC,
        "--keep",
        "//name[. = $n]",
        "--list",
        "n=saw",
    ];
    assert_eq!(
        output(&mut minview(&args)).await.trim_end(),
        r#"<shop><aisle id="n"><item price="20"><name>saw</name></item></aisle></shop>"#
    );
}
