//! Validation against `xmllint --dtdvalid`, on real DTDs and on random edits of real documents.

use std::path::Path;

use minview_link::Update;
use minview_loadgen::auction;
use minview_testkit::{Rng, pick, seeds};
use minview_xml::Document;
use minview_xpath::evaluate;
use serde_json::{Value, json};
use tokio::process::Command;

use crate::support::*;

const CLDR: &str = "/usr/share/unicode/cldr/common";
const DOCBOOK: &str = "/usr/share/xml/docbook/schema/dtd/4.5/docbookx.dtd";

async fn xmllint_accepts(document: &Document, dtd: &Path) -> bool {
    let mut xmllint = Command::new("xmllint");
    let ended = run(
        xmllint
            .args(["--noout", "--nonet", "--dtdvalid"])
            .arg(dtd)
            .arg("-"),
        &document.to_file(),
    )
    .await;
    assert!(matches!(ended.code, 0 | 3), "{ended:?}");
    ended.code == 0
}

/// An edit that uses the document's own names and values, so that a fair share of them is valid.
fn random_edit(document: &Document, rng: &mut Rng) -> Value {
    let mut any = |xpath: &str| {
        let count = evaluate(&xpath.parse().unwrap(), document)
            .into_nodes()
            .len();
        format!("({xpath})[{}]", rng.usize(1..=count.max(1)))
    };
    let element = any("/*//*");
    let other = any("/*//*");
    let attribute = any("//@*");
    let other_attribute = any("//@*");
    let text = |xpath: String| {
        let document = std::sync::Arc::new(document.clone());
        minview_xpath::Answer::new(evaluate(&xpath.parse().unwrap(), &document), &document)
            .to_strings()
            .concat()
    };
    let position = pick(rng, &["first", "last", "before", "after"]);
    let value = text(format!("string({other_attribute})"));
    match rng.u8(..9) {
        0 => json!({"op": "delete", "target": element}),
        1 => json!({"op": "delete", "target": attribute}),
        2 => json!({"op": "insert", "target": element, "position": position, "xml": text(other)}),
        3 => {
            json!({"op": "insert", "target": element, "position": "after", "xml": text(element.clone())})
        }
        4 => {
            json!({"op": "insert", "target": element, "position": position, "xml": pick(rng, &[" ", "x", "<!---->"])})
        }
        5 => json!({"op": "rename", "target": element, "name": text(format!("name({other})"))}),
        6 => json!({"op": "set", "target": element, "value": pick(rng, &["", "x"])}),
        7 => json!({"op": "set", "target": attribute, "value": value}),
        _ => {
            json!({"op": "set-attribute", "target": element, "name": text(format!("name({other_attribute})")), "value": value})
        }
    }
}

/// Gives how many edits were refused and how many were made.
async fn edits_agree(xml: &str, dtd: &Path, edits: u64) -> [usize; 2] {
    let data = tempfile::tempdir().unwrap();
    let origin = Server::origin(data.path(), &[]).await;
    let mut document = Document::parse(xml).unwrap();
    origin.put(xml).await;
    assert!(xmllint_accepts(&document, dtd).await);
    output(minview(&["put", "-s", origin.url(), DOC, "--dtd"]).arg(dtd)).await;
    let mut verdicts = [0, 0];
    for (seed, mut rng) in seeds(edits) {
        let op = random_edit(&document, &mut rng);
        let (target, edit) = Update::accepted(update(op.clone()))
            .unwrap()
            .operations()
            .unwrap()
            .remove(0);
        let Ok(footprint) = document.aim(&evaluate(&target, &document).into_nodes(), &edit) else {
            continue;
        };
        let edited = document.edited(&footprint, &edit);
        let outcome = origin.try_update(op.clone()).await;
        assert_eq!(
            outcome.is_ok(),
            xmllint_accepts(&edited, dtd).await,
            "seed {seed}: {op}: {outcome:?}"
        );
        verdicts[usize::from(outcome.is_ok())] += 1;
        document = if outcome.is_ok() { edited } else { document };
    }
    verdicts
}

#[tokio::test]
async fn the_auction_site_and_its_edits() {
    let dtd = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(dtd.path(), auction::DTD).unwrap();
    assert!(
        edits_agree(&auction::generate(60_000, 1), dtd.path(), 200)
            .await
            .iter()
            .all(|&count| count > 20)
    );
}

#[tokio::test]
async fn cldr_and_its_edits() {
    let dtd = Path::new(CLDR).join("dtd/ldml.dtd");
    for locale in ["root", "ar_DZ", "ja", "en_GB"] {
        let xml = std::fs::read_to_string(format!("{CLDR}/main/{locale}.xml")).unwrap();
        assert!(
            edits_agree(&xml, &dtd, 40)
                .await
                .iter()
                .all(|&count| count > 2),
            "{locale}"
        );
    }
}

#[tokio::test]
async fn docbook_is_gathered_from_its_modules_and_enforced() {
    let section = |id| {
        format!(
            "<section id='s{id}'><title>T</title><para>See <xref linkend='s0'/> and <emphasis>this</emphasis>.</para>\
             <itemizedlist><listitem><para>One</para></listitem></itemizedlist></section>"
        )
    };
    let xml = format!(
        "<article><title>A</title>{}</article>",
        (0..12).map(section).collect::<String>()
    );
    assert!(
        edits_agree(&xml, Path::new(DOCBOOK), 40)
            .await
            .iter()
            .all(|&count| count > 2)
    );
}

/// Set `MINVIEW_TEST_DOCUMENT` and `MINVIEW_TEST_DTD` to try a pair of your own in place of this
/// one.
#[tokio::test]
async fn any_document_and_its_edits() {
    let file =
        |variable, default: &str| std::env::var(variable).unwrap_or(format!("{CLDR}/{default}"));
    let xml =
        std::fs::read_to_string(file("MINVIEW_TEST_DOCUMENT", "supplemental/plurals.xml")).unwrap();
    let dtd = file("MINVIEW_TEST_DTD", "dtd/ldmlSupplemental.dtd");
    assert!(
        edits_agree(&xml, Path::new(&dtd), 60)
            .await
            .iter()
            .all(|&count| count > 2)
    );
}
