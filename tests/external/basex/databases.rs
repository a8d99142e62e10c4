//! Databases with several documents, options of their own, and other writers.

use minview_protocol::wire::{Notice, QueryRequest};
use minview_protocol::{Conditions, Problem};

use crate::servers::Basex;
use crate::support::*;

async fn ask(proxy: &Server, name: &str, query: &str) -> Result<Vec<String>, Problem> {
    Ok(proxy.client.query(name, &set([query])).await?.results[0].to_strings())
}

#[tokio::test]
async fn a_write_never_reaches_a_documents_neighbours() {
    let basex = Basex::start().await;
    let create = "db:create('many', (<a/>, <b/>, <c/>), ('a.xml', 'in/b.xml', 'in/c.xml')), db:create('mixed', <m/>, 'm.xml')";
    basex.server.query(create).await;
    let store = if basex::release().starts_with("9.") {
        "db:store('mixed', $path, $png)"
    } else {
        "db:put-binary('mixed', $png, $path)"
    };
    basex
        .server
        .query(&format!(
            "let $path := 'logo.png', $png := xs:hexBinary('89504E47') return {store}"
        ))
        .await;
    let proxy = basex.proxy(&[]).await;
    let resources = async || {
        basex
            .server
            .query("string-join(sort((db:list(), db:list('many'), db:list('mixed'))), ' ')")
            .await
    };
    let before = resources().await;
    for name in ["many", "mixed", "many/in", "mixed/logo.png"] {
        assert_eq!(
            proxy.client.put(name, "<new/>").await.unwrap_err().status,
            422,
            "{name}"
        );
        assert!(
            matches!(
                proxy.client.delete(name).await.unwrap_err().status,
                404 | 422
            ),
            "{name}"
        );
    }
    assert_eq!(resources().await, before);
    assert_eq!(ask(&proxy, "many", "/*").await.unwrap_err().status, 422);
    assert_eq!(ask(&proxy, "many/in", "/*").await.unwrap_err().status, 404);
    assert_eq!(ask(&proxy, "mixed", "/*").await.unwrap(), ["<m/>"]);

    let (tag_of_c, _) = proxy.client.get("many/in/c.xml").await.unwrap();
    proxy
        .client
        .put("many/in/b.xml", "<b> 1 </b>")
        .await
        .unwrap();
    proxy.client.put("many/a", "<é/>").await.unwrap();
    proxy.client.put("fresh/x/é \"&.xml", "<y/>").await.unwrap();
    proxy
        .client
        .update("many/in/b.xml", &update(insert("/*", "<i/>")), None)
        .await
        .unwrap();
    proxy.client.delete("many/a.xml").await.unwrap();
    proxy
        .client
        .only_if(Conditions::unchanged_since(tag_of_c))
        .put("many/in/c.xml", "<c>2</c>")
        .await
        .unwrap();
    let stored = "string-join(sort(db:get('many'), (), db:path#1) ! (db:path(.) || serialize(., map {'indent': false()})), ' ')";
    assert_eq!(
        basex
            .server
            .query(
                &format!("({stored}) = 'a<é/> in/b.xml<b> 1 <i/></b> in/c.xml<c>2</c>'")
                    .replace('é', "&#233;")
            )
            .await,
        "true"
    );
    assert_eq!(
        ask(&proxy, "many/in/b.xml", "//*").await.unwrap(),
        ["<b> 1 <i/></b>", "<i/>"]
    );
    assert_eq!(
        ask(&proxy, "fresh/x/é \"&.xml", "/*").await.unwrap(),
        ["<y/>"]
    );
    let names: Vec<String> = proxy
        .client
        .documents()
        .await
        .unwrap()
        .documents
        .into_iter()
        .map(|info| info.name)
        .collect();
    assert_eq!(
        names,
        [
            "fresh",
            "many/a",
            "many/in/b.xml",
            "many/in/c.xml",
            "mixed/m.xml"
        ]
    );
}

#[tokio::test]
async fn a_put_keeps_the_options_and_indexes_and_shows_under_both_names() {
    let basex = Basex::start().await;
    basex
        .server
        .query("db:create('doc', <r>old</r>, 'own.xml', map {'ftindex': true(), 'maxlen': 50})")
        .await;
    let proxy = basex.proxy(&[]).await;
    let names = [DOC, "doc/own.xml"];
    for (written, text) in names.into_iter().zip(["first", "second"]) {
        for name in names {
            ask(&proxy, name, "string(/r)").await.unwrap();
        }
        proxy
            .client
            .put(written, format!("<r>{text}</r>"))
            .await
            .unwrap();
        for name in names {
            assert_eq!(
                ask(&proxy, name, "string(/r)").await.unwrap(),
                [text],
                "{name}"
            );
        }
        let by_indexes = format!(
            "db:property('doc', 'maxlen') || ft:search('doc', '{text}') || db:text('doc', '{text}')"
        );
        assert_eq!(
            basex.server.query(&by_indexes).await,
            format!("50{text}{text}")
        );
    }
}

#[tokio::test]
async fn a_write_that_is_not_flushed_is_noticed() {
    let basex = Basex::start().await;
    let proxy = basex.proxy(&[]).await;
    proxy.put("<r><a>1</a><b>1</b></r>").await;
    proxy.ask("/r/a").await;
    let commands = [
        "-cSET AUTOFLUSH false",
        "-cOPEN doc",
        "-qfor $n in /r/* return replace value of node $n/text() with 2",
    ];
    output(basex.server.client().args(commands)).await;
    let reply = proxy
        .client
        .query(DOC, &set(["/r/a", "/r/b"]))
        .await
        .unwrap();
    assert_eq!(
        reply
            .results
            .iter()
            .flat_map(|result| result.to_strings())
            .collect::<String>(),
        "<a>2</a><b>2</b>"
    );
}

#[tokio::test]
async fn a_tag_outlives_an_expiry_and_no_write() {
    let basex = Basex::start().await;
    let proxy = basex.proxy(&[]).await;
    let creator = proxy.client.only_if(Conditions::absent());
    creator.put(DOC, "<r/>").await.unwrap();
    assert_eq!(creator.put(DOC, "<lost/>").await.unwrap_err().status, 412);
    let editor = async || {
        proxy.client.only_if(Conditions::unchanged_since(
            proxy.client.get(DOC).await.unwrap().0,
        ))
    };

    let first = editor().await;
    proxy
        .client
        .query(
            DOC,
            &QueryRequest {
                fresh: true,
                ..set(["/r"])
            },
        )
        .await
        .unwrap();
    first
        .update(DOC, &update(insert("/r", "<a/>")), None)
        .await
        .unwrap();
    let second = editor().await;
    basex
        .server
        .query("insert node <b/> into db:get('doc')/r")
        .await;
    for late in [second, first] {
        assert_eq!(late.put(DOC, "<lost/>").await.unwrap_err().status, 412);
        assert_eq!(
            late.update(DOC, &update(insert("/r", "<lost/>")), None)
                .await
                .unwrap_err()
                .status,
            412
        );
        assert_eq!(late.delete(DOC).await.unwrap_err().status, 412);
    }
    proxy.client.notify(DOC, &Notice::default()).await.unwrap();
    assert_eq!(proxy.ask("/r").await, ["<r><a/><b/></r>"]);
    editor().await.delete(DOC).await.unwrap();
    assert_eq!(basex.server.query("count(db:list())").await, "0");
}

#[tokio::test]
async fn a_database_is_queried_whole_in_a_few_requests() {
    let basex = Basex::start().await;
    let create = "db:create('c', (1 to 300) ! <r xmlns:p='urn:p'><i g='{. mod 3}'>é{.}</i><j/></r>, \
                  (1 to 300) ! ('in/d''' || . || '.xml'))";
    basex.server.query(create).await;
    for compression in ["on", "off"] {
        let proxy = basex.proxy(&["--origin-compression", compression]).await;
        let edge = Server::proxy(proxy.url(), &[]).await;
        let request = many("c/**", &["/r/i[@g = 1]"]);
        let results = edge.ask_many(&request).await;
        assert_eq!(results.len(), 100);
        assert_says(&results["c/in/d'4.xml"][0].to_strings()[0], ">é4</i>");
        let wider = many("c/**", &["/r", "count(//j)"]);
        let all = proxy.ask_many(&wider).await;
        assert_eq!(all.len(), 300);
        assert_says(&all["c/in/d'4.xml"][0].to_strings()[0], "é4</i><j/></r>");
        let requests = proxy.origin_requests().await;
        assert!(requests < 20.0, "{requests}");
        assert_eq!(proxy.ask_many(&request).await, results);
        assert_eq!(proxy.origin_requests().await, requests);

        let mut subscriber = ManySubscriber::new(&edge.client, &request).await;
        proxy
            .client
            .put("c/new.xml", "<r><i g='1'/></r>")
            .await
            .unwrap();
        let with_new = proxy.ask_many(&request).await;
        assert_eq!(with_new.len(), 101);
        subscriber.reach(&with_new).await;
        basex.server.query("db:delete('c', 'new.xml')").await;
        let before = proxy.client.status().await.unwrap().origin_bytes;
        assert_eq!(edge.ask_many(&fresh(request.clone())).await, results);
        let bytes = proxy.client.status().await.unwrap().origin_bytes - before;
        assert!(bytes < 6000, "{bytes}");
        subscriber.reach(&results).await;
    }
}
