//! Tables.

use minview_protocol::wire::TableRequest;
use reqwest::Method;
use serde_json::{Value, json};

use crate::support::*;

const COLUMNS: &str = r#"{"name": "name", "price": "number(@price)", "aisle": "../@id"}"#;

fn request(more: Value) -> TableRequest {
    let mut fields = json!({"docs": DOC, "rows": "//item", "fresh": true});
    fields
        .as_object_mut()
        .unwrap()
        .extend(more.as_object().cloned().unwrap());
    let text = fields.to_string();
    let columns = format!("{{\"columns\": {COLUMNS},");
    let has_columns = more.get("columns").is_some();
    serde_json::from_str(&if has_columns {
        text
    } else {
        text.replacen('{', &columns, 1)
    })
    .unwrap()
}

/// The total, and the cells of each row in the order of the columns.
async fn cells(server: &Server, more: Value) -> Value {
    let (page, _) = server.client.table(&request(more)).await.unwrap();
    let row = |row: &std::collections::BTreeMap<_, _>| {
        json!(
            page.columns
                .iter()
                .map(|name| &row[name])
                .collect::<Vec<_>>()
        )
    };
    json!([page.total, page.rows.iter().map(row).collect::<Vec<_>>()])
}

#[tokio::test]
async fn rows_are_grouped_sorted_and_paged() {
    let pair = Pair::new(SHOP).await;
    let other = "<aisle id='s'><item><name>awl</name></item><item price='20'/></aisle>";
    pair.origin.client.put("doc2", other).await.unwrap();
    for server in pair.both() {
        for (more, expected) in [
            (
                json!({"limit": 2}),
                json!([3, [[DOC, "nail", 5, "n"], [DOC, "saw", 20, "n"]]]),
            ),
            (
                json!({"docs": "doc*", "sort": ["-price", "-_doc"], "offset": 1}),
                json!([
                    5,
                    [
                        ["doc2", null, 20, "s"],
                        [DOC, "saw", 20, "n"],
                        [DOC, "nail", 5, "n"],
                        ["doc2", "awl", null, "s"]
                    ]
                ]),
            ),
            (
                json!({"docs": "doc*", "group": ["aisle"], "sum": ["price"], "sort": ["-_count"]}),
                json!([2, [["s", 3, 70], ["n", 2, 25]]]),
            ),
            (
                json!({"docs": "none*", "group": [], "sum": ["price"]}),
                json!([1, [[0, 0]]]),
            ),
            (
                json!({"rows": "//item[name = $names]", "variables": {"names": ["saw", "axe"]}}),
                json!([1, [[DOC, "saw", 20, "n"]]]),
            ),
        ] {
            assert_eq!(cells(server, more.clone()).await, expected, "{more}");
        }
    }
}

#[tokio::test]
async fn only_cells_cross_the_link_and_a_write_costs_its_rows() {
    let filler = "x".repeat(200);
    let item = |k: u64| {
        format!(
            "<item price='{}'><name>n{k}</name><note>{filler}</note></item>",
            k * 7919 % 10_007
        )
    };
    let pair = Pair::new(&format!(
        "<r>{}</r>",
        (0..5000).map(item).collect::<String>()
    ))
    .await;
    let cost = async |more: Value| {
        let before = pair.link.bytes();
        let expected = cells(&pair.origin, more.clone()).await;
        assert!(cells(&pair.proxy, more).await == expected);
        pair.link.bytes() - before
    };
    assert!(cost(json!({})).await < 5000 * 18);
    assert!(cost(json!({"sort": ["-price"], "limit": 3})).await < 1500);
    assert!(cost(json!({"group": ["price"]})).await < 1500);
    for ops in [
        set_value("/r/item[2500]/name", "new"),
        json!({"op": "delete", "target": "/r/item[7]"}),
        set_value("/r/item[9]/note", "unread"),
    ] {
        pair.origin.update(ops).await;
        assert!(cost(json!({})).await < 3000);
    }
}

#[tokio::test]
async fn csv_keeps_text_as_text_and_a_tag_follows_the_rows() {
    let pair = Pair::new("<r><i n='-1'>a,\"b\"\nc</i><i n='2'>=1+1</i><i/></r>").await;
    let table = "/v1/table?docs=*&rows=//i&col=text=text()&col=n=number(@n)";
    let csv = pair
        .proxy
        .http(Method::GET, table)
        .header("accept", "text/csv");
    let csv = csv.send().await.unwrap().text().await.unwrap();
    assert_eq!(
        csv,
        "_doc,text,n\r\ndoc,\"a,\"\"b\"\"\nc\",-1\r\ndoc,'=1+1,2\r\ndoc,,\r\n"
    );
    for path in [table, "/v1/query?docs=*&q=//i"] {
        let get = || pair.proxy.http(Method::GET, path);
        let tag = get().send().await.unwrap().headers()["etag"].clone();
        let status = async || {
            get()
                .header("if-none-match", &tag)
                .send()
                .await
                .unwrap()
                .status()
        };
        assert_eq!(status().await, 304);
        pair.proxy.update(insert("/r", "<i/>")).await;
        assert_eq!(status().await, 200);
    }
}

#[tokio::test]
async fn a_bad_table_is_refused_with_its_cause() {
    let pair = Pair::with(SHOP, &[], &["--max-queries", "3"]).await;
    for (more, status, words) in [
        (
            json!({"columns": {"a": "name["}}),
            400,
            "column `a`: at offset 5",
        ),
        (json!({"columns": {"_a": "."}}), 400, "`_a`"),
        (json!({"rows": "count(//item)"}), 400, "must select nodes"),
        (json!({"sort": ["-size"]}), 400, "no column `size`"),
        (
            json!({"group": ["aisle"], "sort": ["name"]}),
            400,
            "no column `name`",
        ),
        (json!({"group": [], "sum": ["name"]}), 400, "`number()`"),
        (json!({"sum": ["price"]}), 400, "needs `group`"),
        (
            json!({"variables": {"mixed": [1, "a"]}}),
            400,
            "all strings or all numbers",
        ),
        (json!({"docs": "missing"}), 404, "`missing`"),
        (
            json!({"columns": {"a": ".", "b": ".", "c": ".", "d": "."}}),
            413,
            "max-queries",
        ),
    ] {
        let problem = pair.proxy.client.table(&request(more)).await.unwrap_err();
        assert_eq!(problem.status, status, "{problem}");
        assert_says(problem, words);
    }
}

#[tokio::test]
async fn the_command_aligns_rows_and_spells_out_controls() {
    let pair = Pair::new("<r><i n='5'>名前</i><i n='100'>a\n\u{9b}b</i></r>").await;
    let run = async |more: &[&str]| {
        let args = [
            "table",
            "-s",
            pair.proxy.url(),
            DOC,
            "//i",
            "text=.",
            "n=number(@n)",
        ];
        let output = minview(&[&args, more].concat()).output().await.unwrap();
        String::from_utf8(output.stdout).unwrap()
    };
    assert_says(
        run(&["--explain"]).await,
        "view 0: table(//i, ., number(@n))  (data)",
    );
    assert_eq!(
        run(&["--sort", "-n"]).await,
        "_doc  text          n\ndoc   a\\n\\u{9b}b  100\ndoc   名前          5\n"
    );
    assert_eq!(
        run(&["--csv", "--group", "", "--sum", "n"]).await,
        "_count,n\r\n2,105\r\n"
    );
}
