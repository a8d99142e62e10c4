//! The proxy in front of BaseX, against our own origin.

mod databases;
mod sessions;

use std::collections::BTreeSet;

use minview_loadgen::{Fate, Way, auction, windows};
use minview_protocol::Problem;
use minview_protocol::wire::{Notice, QueryRequest, QueryResult, TableRequest};
use minview_testkit::{Dialect, Queries, plain_document, random_operation, rich_document, seeds};
use minview_xml::Document;
use minview_xpath::{Evaluation, evaluate};
use serde_json::{Value, json};

use crate::servers::Basex;
use crate::support::*;

/// The same document in BaseX and in our own origin.
struct Twins {
    basex: Basex,
    proxy: Server,
    origin: Server,
    _data: tempfile::TempDir,
}

impl Twins {
    async fn start(xml: &str, flags: &[&str]) -> Self {
        let basex = Basex::start().await;
        let _data = tempfile::tempdir().unwrap();
        let proxy = basex.proxy(flags).await;
        let origin = Server::origin(_data.path(), &[]).await;
        let twins = Self {
            basex,
            proxy,
            origin,
            _data,
        };
        twins.put(xml).await;
        twins
    }

    async fn put(&self, xml: &str) {
        self.proxy.put(xml).await;
        self.origin.put(xml).await;
    }

    async fn agree(&self, request: &QueryRequest, case: &str) {
        let ours = self
            .origin
            .client
            .query(DOC, request)
            .await
            .unwrap()
            .results;
        let theirs = self.proxy.client.query(DOC, request).await;
        let theirs = theirs
            .unwrap_or_else(|problem| panic!("{case}: {:?}: {problem}", request.queries))
            .results;
        assert_eq!(theirs.len(), ours.len());
        for ((query, ours), theirs) in request.queries.iter().zip(ours).zip(theirs) {
            assert!(
                canonical(&theirs) == canonical(&ours),
                "{case}: {query} of {:?}:\n{theirs:?}\n{ours:?}",
                request.queries
            );
        }
    }

    /// With no views, so that BaseX itself must answer.
    async fn agree_cold(&self, request: &QueryRequest, case: &str) {
        self.proxy
            .client
            .notify(DOC, &Notice::default())
            .await
            .unwrap();
        self.agree(request, case).await;
    }

    async fn whole(&self) -> String {
        self.origin.ask("/").await.concat()
    }
}

/// BaseX keeps the namespaces in scope, but not the order of declarations or those that repeat an
/// ancestor's.
fn canonical(result: &QueryResult) -> Vec<String> {
    let QueryResult::Nodes { nodes } = result else {
        return vec![format!("{result:?}")];
    };
    let document = Document::parse(format!(
        "<all><one>{}</one></all>",
        nodes.join("</one><one>")
    ))
    .unwrap();
    let namespaces = "namespace::*".parse().unwrap();
    let describe = |node| {
        let in_scope = Evaluation::on(&document)
            .value(&namespaces, node)
            .unwrap()
            .into_nodes();
        let in_scope: BTreeSet<String> = in_scope
            .into_iter()
            .map(|namespace| document.xml(namespace))
            .collect();
        let depth = document.ancestors(node).count();
        let name = document.name(node).qualified();
        let value = if document.kind(node) == minview_xml::Kind::Element {
            "".into()
        } else {
            document.string_value(node)
        };
        format!(
            "{depth} {:?} {name} {in_scope:?} {value}",
            document.kind(node)
        )
    };
    evaluate(&"//node() | //@*".parse().unwrap(), &document)
        .into_nodes()
        .into_iter()
        .map(describe)
        .collect()
}

#[tokio::test]
async fn random_query_sets_get_our_own_origins_answers() {
    let twins = Twins::start("<r/>", &["--origin-compression", "on"]).await;
    for (seed, mut rng) in seeds(40) {
        // BaseX takes other ways through a document that declares no namespace.
        let bare = |rng: &mut _| plain_document(rng, 3).replace(" m=", " xml:lang=");
        let xml = if seed % 4 == 0 {
            bare(&mut rng)
        } else {
            rich_document(&mut rng, 3)
        };
        twins.put(&xml).await;
        for round in 0..8 {
            let request = set(Queries::new(&mut rng, Dialect::Full).set(4));
            let case = format!("seed {seed}: {xml}");
            if round % 2 == 0 {
                twins.agree_cold(&request, &case).await
            } else {
                twins.agree(&request, &case).await
            }
        }
    }
}

#[tokio::test]
async fn random_updates_change_the_database_the_views_and_subscribers_as_ours_do() {
    let twins = Twins::start("<r/>", &[]).await;
    let mut lists = 0;
    for (seed, mut rng) in seeds(20) {
        // Beside an `xml:` attribute, BaseX orders new ones otherwise. That has a test of its own.
        let tamed = |xml: String| xml.replace("xml:lang", "lang");
        twins.put(&tamed(rich_document(&mut rng, 3))).await;
        let watched = set(Queries::new(&mut rng, Dialect::Common).set(4));
        let mut subscriber = Subscriber::new(&twins.proxy, watched.clone()).await;
        for round in 0..12 {
            let ops: Value = (0..rng.u8(1..3))
                .map(|_| random_operation(&mut rng, Dialect::Full))
                .collect();
            let ops: Value = tamed(ops.to_string()).parse().unwrap();
            let case = format!("seed {seed}: {ops} on {}", twins.whole().await);
            let theirs = twins.proxy.try_update(ops.clone()).await;
            let is_beyond_basex = |problem: &Problem| {
                ["atomic", "Namespace conflicts"]
                    .iter()
                    .any(|why| problem.detail.contains(why))
            };
            if theirs.as_ref().is_err_and(is_beyond_basex) {
                continue;
            }
            let ours = twins.origin.try_update(ops).await;
            lists += usize::from(
                ours.as_ref()
                    .is_ok_and(|ours| ours.matched.iter().filter(|&&n| n > 0).count() > 1),
            );
            assert_eq!(
                theirs
                    .clone()
                    .map(|reply| reply.matched)
                    .map_err(|problem| problem.status),
                ours.map(|reply| reply.matched)
                    .map_err(|problem| problem.status),
                "{case}: {theirs:?}"
            );
            twins.agree(&watched, &case).await;
            let expected = twins
                .origin
                .client
                .query(DOC, &watched)
                .await
                .unwrap()
                .results;
            while !subscriber
                .held
                .results
                .iter()
                .map(canonical)
                .eq(expected.iter().map(canonical))
            {
                subscriber.next().await;
            }
            if round % 2 == 1 {
                twins
                    .agree_cold(&set(["/", "count(//text())"]), &case)
                    .await;
                twins
                    .proxy
                    .client
                    .notify(DOC, &Notice::default())
                    .await
                    .unwrap();
            }
        }
    }
    assert!(lists > 0, "no list of independent operations was made");
}

#[tokio::test]
async fn answers_are_those_of_xpath_1_where_3_1_differs() {
    let xml = r#"<r><n><a>2</a><b>10</b></n><x><a>x</a></x><two><a>p</a><a>x</a></two><none/><s xml:id="i"> 𝄞é&#13;</s></r>"#;
    let twins = Twins::start(xml, &[]).await;
    let table = [
        ("/r/n/a < /r/n/b", "true"),
        ("/r/x/a > 5", "false"),
        ("contains(/r/two/a, 'x')", "false"),
        ("/r/none/@w + 1 != 2", "true"),
        ("/r/none/a = false()", "true"),
        ("number('1e3') + count(/r)", "NaN"),
        ("count(/r) div 0", "Infinity"),
        ("count(/r) div 10 + 0.2 = 0.3", "false"),
        ("string(count(/r) * 1000000)", "1000000"),
    ];
    for (query, expected) in table {
        twins.agree_cold(&set([query]), "the table").await;
        assert_eq!(twins.proxy.ask(query).await, [expected], "{query}");
    }
    let conditions = [
        "a < b",
        "a > 5",
        "not(a > 5)",
        "contains(a, 'x')",
        "@w + 1 != 2",
        "a = false()",
        "number('1e3') = 1000",
        "1 div 0 > 1",
        "0.1 + 0.2 = 0.3",
        "string(1000 * 1000) = '1000000'",
        "a != a",
        "a >= true()",
        "0 div 0",
        "1.5",
        "id('i')",
        ". = \"&amp;'{$d}\"",
    ];
    for condition in conditions {
        twins
            .agree_cold(&set([format!("/r/*[{condition}]")]), "a condition")
            .await;
    }
    let numbers = [
        "0",
        "-0",
        "0.5",
        "-0.5",
        "-1.5",
        "2.5",
        "(1 div 3)",
        "(0 div 0)",
        "(-1 div 0)",
        "0.00000012",
        "123456789012345678901234",
    ];
    for number in numbers.map(|number| format!("({number} * count(/r))")) {
        let queries = [
            "string(N)",
            "1 div round(N)",
            "1 div ceiling(N)",
            "floor(N)",
            "N mod 2",
            "5 mod N",
            "boolean(N)",
            "substring(/r, N)",
            "substring(/r, 2, N)",
            "substring(/r, N, 1 div 0)",
        ];
        twins
            .agree_cold(
                &set(queries.map(|query| query.replace('N', &number))),
                "a number",
            )
            .await;
    }
    twins.put(r#"<r><a xml:lang=" de "/><a xml:lang="É-x"/><s xml:id="i"> 𝄞é&#13;</s><n><a>1</a></n></r>"#).await;
    let others = [
        "//a[@xml:lang]",
        "//@xml:*",
        "//@*[local-name() = 'lang']",
        "//@*[name() = 'xml:id']",
        "//*[lang('de') or lang('é')]",
        "string-length(//s)",
        "normalize-space(//s)",
        "translate(//s, 'é𝄞é', 'ab')",
        "substring-after(//s, '')",
        "sum(//a)",
        "//s/@*/following::node()",
        "//s/@*/preceding::*",
        "//s/namespace::*",
        "id('i x')",
        "/r/s//@*",
        "/r/n/ancestor-or-self::*",
        "/r[*/@xml:id]/*",
    ];
    for query in others {
        twins.agree_cold(&set([query]), "a function").await;
    }
}

#[tokio::test]
async fn a_query_set_costs_little_more_than_its_top_most_answers() {
    let xml = auction::generate(3_000_000, 1);
    let twins = Twins::start(&xml, &[]).await;
    for request in [
        set(auction::OVERLAPPING),
        set(auction::NESTED),
        set(windows(12, 0.5, 1)),
    ] {
        let union = format!("({})", request.queries.join(" | "));
        let nodes = twins
            .origin
            .ask(&format!(
                "{union}[not(ancestor::*[count(. | {union}) = count({union})])]"
            ))
            .await;
        let minimum = nodes.concat().len() as u64;
        let before = twins.basex.link.bytes();
        twins.agree_cold(&request, "bytes").await;
        let bytes = twins.basex.link.bytes() - before;
        assert!(
            bytes * 10 <= minimum * 11,
            "{bytes} bytes for a minimum of {minimum}: {:?}",
            request.queries
        );
    }
}

#[tokio::test]
async fn writes_made_elsewhere_refused_lists_and_faults() {
    let mut twins = Twins::start(SHOP, &[]).await;
    let proxy = &twins.proxy;
    let staff = "/shop/staff";
    proxy
        .client
        .query(DOC, &set([staff, "/shop/aisle"]))
        .await
        .unwrap();

    twins
        .basex
        .server
        .query("replace value of node db:get('doc')/shop/staff with 1")
        .await;
    assert_eq!(proxy.ask(staff).await, ["<staff/>"]);
    assert_eq!(
        proxy
            .post("notify", json!({"ops": [set_value(staff, 1)]}))
            .await
            .0,
        200
    );
    assert_eq!(proxy.ask(staff).await, ["<staff>1</staff>"]);
    assert_eq!(proxy.ask_with_status("/shop/aisle").await.1, "minview; hit");

    let refusal = proxy
        .try_update(json!([insert(staff, "<new/>"), set_value("//new", 1)]))
        .await
        .unwrap_err();
    assert_eq!((refusal.status, refusal.operation), (422, Some(1)));
    assert_says(refusal, "cannot make such a list atomic");
    assert_eq!(
        twins.basex.server.query("count(db:get('doc')//new)").await,
        "0"
    );

    let once = update(insert(staff, "<once/>"));
    let first = proxy.client.update(DOC, &once, Some("key")).await.unwrap();
    assert_eq!(
        proxy.client.update(DOC, &once, Some("key")).await.unwrap(),
        first
    );

    proxy.client.notify(DOC, &Notice::default()).await.unwrap();
    twins.basex.link.intercept(|way, _, bytes| {
        let is_copy = way == Way::Down && bytes.windows(5).any(|word| word == b"drill");
        bytes.truncate(bytes.len() - if is_copy { 20 } else { 0 });
        if is_copy { Fate::Cut } else { Fate::Pass }
    });
    assert_eq!(proxy.refusal("//name").await.status, 502);
    twins.basex.link.heal();
    twins.basex.restart().await;
    assert_eq!(proxy.ask("//name | //once").await.len(), 4);

    assert_eq!(
        proxy.client.documents().await.unwrap().documents[0].name,
        DOC
    );
    proxy.client.delete(DOC).await.unwrap();
    assert_eq!(proxy.refusal("//name").await.status, 404);
}

#[tokio::test]
async fn attributes_are_set_beside_xml_lang_in_the_order_that_basex_keeps() {
    let twins = Twins::start("<r k='1' xml:lang='en'/>", &[]).await;
    for (name, value) in [
        ("xml:lang", "fr"),
        ("new", "2"),
        ("xml:id", " i "),
        ("xml:id", " j "),
    ] {
        twins.proxy.ask("/r").await;
        twins
            .proxy
            .update(json!({"op": "set-attribute", "target": "/r", "name": name, "value": value}))
            .await;
        let stored = twins.basex.server.query("db:get('doc')").await;
        assert_says(
            stored.replace(' ', ""),
            &format!("{name}=\"{}\"", value.trim()),
        );
        assert_eq!(twins.proxy.ask("/r").await, [stored]);
    }
}

#[tokio::test]
async fn an_attribute_is_renamed_under_a_default_namespace_and_a_wide_element_is_read() {
    let twins = Twins::start(
        &format!("<r xmlns='urn:p' t='1'>{}</r>", "<b/>t".repeat(50_000)),
        &[],
    )
    .await;
    for server in [&twins.proxy, &twins.origin] {
        server
            .update(json!({"op": "rename", "target": "/*/@t", "name": "k"}))
            .await;
    }
    twins
        .agree_cold(&set(["/*/@*", "/*/text()[last()]"]), "wide")
        .await;
}

#[tokio::test]
async fn a_query_whose_client_has_gone_is_stopped() {
    let twins = Twins::start(&format!("<r>{}</r>", "<a/>".repeat(3000)), &[]).await;
    let is_running = async || {
        twins
            .basex
            .server
            .query("count(job:list-details()[contains(@reads, 'minview-')])")
            .await
            != "0"
    };
    let endless =
        "count(//a[count(following::a[count(following::a[count(preceding::a) = 1]) = 1]) = 1])";
    tokio::select! {
        answer = twins.proxy.ask(endless) => panic!("{answer:?}"),
        () = eventually(is_running) => {}
    }
    eventually(async || !is_running().await).await;
    twins.proxy.update(insert("/r", "<b/>")).await;
}

#[tokio::test]
async fn a_processing_instruction_passes_no_test_for_elements() {
    let twins = Twins::start("<r><c><a/><?t 2?><c><?t 2?></c></c></r>", &[]).await;
    for query in [
        "//c[ancestor-or-self::c]/*",
        "//c[ancestor-or-self::c]/t",
        "//c/node()[self::t]",
    ] {
        twins.agree_cold(&set([query]), query).await;
    }
}

#[tokio::test]
async fn tables_and_the_added_functions_agree() {
    let xml =
        "<r><i n='1.5' k='é'>a\tb\\\n<t>Straße</t></i><i n='x'/><g><i n='-3'><t/></i></g></r>";
    let twins = Twins::start(xml, &[]).await;
    let tables = async || {
        for last in ["1 div 0", "upper-case(t)"] {
            let columns = [
                ".",
                "@k",
                "number(@n) div 7",
                "boolean(t)",
                "name(..)",
                "position()",
                last,
            ];
            let request = TableRequest::new(
                DOC,
                "//i",
                columns.map(|xpath| (format!("{xpath}:"), xpath)),
            );
            let ours = twins.origin.client.table(&request).await.unwrap().0;
            assert_eq!(twins.proxy.client.table(&request).await.unwrap().0, ours);
        }
    };
    tables().await;
    let queries = set([
        "//i[matches(t, '^\\p{Lu}')]/@n",
        "count(//i[fold(@k) = 'e'])",
        "min(//g//@n)",
    ]);
    twins.agree_cold(&queries, "functions").await;
    for ops in [
        set_value("//i[ends-with(t, 'e')]/@n", 4),
        json!({"op": "delete", "target": "//i[abs(@n) = 3]"}),
    ] {
        let matched = twins.proxy.try_update(ops.clone()).await.unwrap().matched;
        assert_eq!(matched, twins.origin.try_update(ops).await.unwrap().matched);
        tables().await;
    }
}
