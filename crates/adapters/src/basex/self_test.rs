//! Queries with known answers, which a release of BaseX must get right before it is believed.
//!
//! They go through the same printer and library as any client's, on a small document in BaseX's
//! memory. So the test needs no right but to log in, and changes nothing.

use std::sync::Arc;

use minview_protocol::{Problem, Result};
use minview_views::extract::Selection;
use minview_xml::{Document, Edit, Name, NodeId};
use minview_xpath::{Answer, Bindings, Expr, evaluate};

use super::edits::change;
use super::extract::{Copies, Extracted, Extraction, Packing};
use super::reply::{refused, text_of};
use super::session::{Items, Session, failure};
use super::xquery::{Printer, with_library};

/// It is XML, and XQuery that makes the same nodes. Some releases let only few users parse XML.
const DOCUMENT: &str = "<r><!--c--><a k='2' m='x'>&#32;<b k='10'>1<a>é&#13;</a></b>t</a><a xml:lang='de'><?p q?><b/>2</a>\
                        <n xmlns='urn:p' xmlns:q='urn:q'><q:e q:k='&lt;'/><c xmlns=''/></n><d xml:id='i'>3</d><e/></r>";
/// The cache is taken to hold this already, so that copies must leave it out.
const HELD: &str = "/r/a[1]/b";
/// They overlap, and come in no order. Each of the later ones has been wrong in some release, or
/// differs in XPath 3.1.
const QUERIES: [&str; 22] = [
    "/r/d",
    "//b",
    "/r/a",
    "//p:n/*",
    "//a//@k",
    "//text() | //comment() | //processing-instruction()",
    "/r[*/@m]/*",
    "//*[@k = '2']",
    "//*[@k < b/@k]",
    "//*[not(@m > 1)][2]",
    "//b/ancestor::*[1]/following-sibling::*[last()]",
    "//*[lang('de')]/preceding::node()[1]",
    "id('i x')",
    "count(//@xml:lang) div 0",
    "sum(//@k) mod 5",
    "round(-count(/r) div 2)",
    "string(count(//a) * 1000000 div 7)",
    "number(concat(//b[1]/text(), 'e3'))",
    "substring(/r, 1.5, 3)",
    "translate(normalize-space(/r/a), 'é1', 'E')",
    "name(//p:n/*/@*)",
    "/r/none = false()",
];
const MAX_REPLY: u64 = 1 << 20;

/// The release that the server says it is.
pub(super) async fn version(session: &mut Session) -> Result<String> {
    let items = session
        .query("string(db:system()//version)")
        .await
        .map_err(failure)?;
    let version = items
        .ok()
        .and_then(|items| text_of(items.into_iter().next()?).ok());
    Ok(version
        .filter(|version| (1..40).contains(&version.len()))
        .unwrap_or("of an unknown version".into()))
}

pub(super) async fn run(session: &mut Session, version: &str) -> Result<()> {
    let test =
        SelfTest::new().ok_or_else(|| Problem::internal("the self-test cannot be written"))?;
    let items = session.query(&test.query).await.map_err(failure)?;
    items
        .map_err(refused)
        .and_then(|items| test.check(items))
        .map_err(|cause| {
            Problem::upstream(format!(
                "BaseX {version} fails the self-test, so its answers cannot be trusted: {cause}"
            ))
        })
}

struct SelfTest {
    query: String,
    extraction: Extraction,
    queries: Vec<Expr>,
    /// As it must be after the edits.
    document: Arc<Document>,
    held: Arc<Document>,
}

impl SelfTest {
    fn new() -> Option<Self> {
        let bindings = Bindings {
            namespaces: [("p".into(), "urn:p".into())].into(),
            ..Bindings::default()
        };
        let parse = |text| Expr::parse(text, &bindings).ok();
        let printer = Printer { identifiers: &[] };
        let mut document = Document::parse(DOCUMENT).ok()?;
        let mut changes = Vec::new();
        for (target, edit) in [
            ("/r/a[2]/b", Edit::Set("4".into())),
            ("/r/d/text()", Edit::Set("5".into())),
            (
                "/r/a[1]",
                Edit::SetAttribute(Name::new("n", ""), "6".into()),
            ),
            ("/r/e", Edit::Delete),
        ] {
            let target = parse(target)?;
            let footprint = document
                .aim(&evaluate(&target, &document).into_nodes(), &edit)
                .ok()?;
            document = document.edited(&footprint, &edit);
            changes.push(format!(
                "(for $t in {} return {})",
                printer.query(&target)?,
                change(&edit)?
            ));
        }
        let queries: Vec<Expr> = QUERIES.into_iter().map(parse).collect::<Option<_>>()?;
        let views = queries
            .iter()
            .map(|query| Some((printer.query(query)?, query.value_type())));
        let held_paths = document.paths(&evaluate(&parse(HELD)?, &document).into_nodes());
        let held = Arc::new(document.excerpt(&held_paths, &Default::default()));
        let extraction = Extraction::new(
            views.collect::<Option<_>>()?,
            Copies::Without(&held_paths, &held),
        );
        let body = format!(
            "let $d:=copy $d:=document{{{DOCUMENT}}}modify({})return $d return {}",
            changes.join(","),
            extraction.query(Packing::All)
        );
        // Only a node on disk has a number. The library uses it just to tell nodes apart.
        let query = with_library(&body).replace("db:node-pre(", "generate-id(");
        Some(Self {
            query,
            extraction,
            queries,
            document: document.into(),
            held,
        })
    }

    fn check(&self, items: Items) -> Result<()> {
        let Extracted {
            selections,
            excerpt,
        } = self
            .extraction
            .read(items.into_iter(), Packing::All, MAX_REPLY)?;
        let excerpt = self
            .held
            .merge(&excerpt.unwrap_or_else(Document::empty_excerpt));
        for ((query, text), selection) in self.queries.iter().zip(QUERIES).zip(selections) {
            let expected = evaluate(query, &self.document);
            let is_right = match selection {
                Selection::Data(answer) => {
                    answer.to_strings() == Answer::new(expected, &self.document).to_strings()
                }
                Selection::Paths(paths) => {
                    let expected = expected.into_nodes();
                    let is_same = |(&found, &expected): (&NodeId, &NodeId)| {
                        is_same_node(&excerpt, found, &self.document, expected)
                    };
                    paths == self.document.paths(&expected)
                        && excerpt
                            .resolve(&paths)
                            .is_some_and(|found| found.iter().zip(&expected).all(is_same))
                }
            };
            if !is_right {
                return Err(Problem::upstream(format!(
                    "it gives a wrong answer to `{text}`"
                )));
            }
        }
        Ok(())
    }
}

/// BaseX orders namespace declarations itself, so the XML is compared word by word, in any order.
fn is_same_node(excerpt: &Document, found: NodeId, document: &Document, expected: NodeId) -> bool {
    let words = |xml: String| {
        let mut words: Vec<String> = xml.split([' ', '/', '>']).map(Into::into).collect();
        words.sort();
        words
    };
    excerpt.is_whole(found)
        && excerpt.string_value(found) == document.string_value(expected)
        && words(excerpt.xml(found)) == words(document.xml(expected))
}
