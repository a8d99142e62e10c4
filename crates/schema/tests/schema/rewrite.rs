use std::sync::Arc;

use minview_schema::{Dtd, Rule, Schema};
use minview_testkit::{Dialect, Queries, for_seeds, parse_query};
use minview_xml::Document;
use minview_xpath::evaluate;

use crate::random::Grammar;

fn library() -> Schema {
    Schema::new(crate::library().into(), Some("library"))
}

#[test]
fn each_rule_fires_where_it_is_valid() {
    let cases = [
        ("//keeper/book", "/..", Rule::Empty),
        ("//book[isbn and issn]", "/..", Rule::Empty),
        ("//book[lent][not(due)]", "/..", Rule::Empty),
        ("//book[@cover = 'none'] | //book", "//book", Rule::Empty),
        ("//book/due/following-sibling::lent", "/..", Rule::Empty),
        ("//book[plan or due]", "//book[due]", Rule::Empty),
        ("//book[title][@id][2]", "//book[2]", Rule::Redundant),
        ("//book[lent and due]", "//book[lent]", Rule::Redundant),
        ("//book[lent]/due", "//book/due", Rule::Redundant),
        ("//box[book/title]", "//box[book]", Rule::Shorten),
        ("//keeper", "/library/staff/keeper", Rule::Expand),
        ("//book[.//i = 1]", "//book[./title/i = 1]", Rule::Expand),
    ];
    for (query, expected, rule) in cases {
        let rewritten = library().rewrite(&parse_query(query));
        assert_eq!(
            (rewritten.expr.to_string().as_str(), rewritten.changes[0].0),
            (expected, rule),
            "{query}"
        );
    }
}

#[test]
fn no_rule_fires_where_it_is_not() {
    let queries = [
        "//box[book/isbn and book/issn]",
        "//book[@cover]",
        "//book[lent][2]/due",
        "//box[book/title = 'x']",
        "//book",
        "//book/*[1]/i",
        "/library/hall[plan]/text()",
    ];
    for query in queries {
        assert_eq!(
            library().rewrite(&parse_query(query)).expr.to_string(),
            query
        );
    }
    let namespaced =
        Dtd::parse("<!ELEMENT r (a)><!ELEMENT a EMPTY><!ATTLIST a xmlns CDATA #IMPLIED>").unwrap();
    assert!(
        Schema::new(namespaced.into(), None)
            .rewrite(&parse_query("/*[a]/*[self::p:a]"))
            .changes
            .is_empty()
    );
}

#[test]
fn implied_conditions_are_offered_for_matching() {
    assert_eq!(
        library().rewrite(&parse_query("//book[due]")).equivalents,
        [parse_query("//book[due][lent]")]
    );
}

#[test]
fn no_rewrite_changes_an_answer() {
    let mut fired = [0; 4];
    for_seeds(500, |seed, mut rng| {
        let grammar = Grammar::new(&mut rng);
        let dtd = Arc::new(Dtd::parse(&grammar.dtd()).unwrap());
        let documents: Vec<Document> = (0..4)
            .map(|_| Document::parse(grammar.element(&mut rng, 0, 3)).unwrap())
            .collect();
        let schema = Schema::new(dtd.clone(), (seed % 4 > 0).then_some("r"));
        for dialect in [Dialect::Downward, Dialect::Full].repeat(15) {
            let query = parse_query(&Queries::new(&mut rng, dialect).query());
            let rewritten = schema.rewrite(&query);
            rewritten
                .changes
                .iter()
                .for_each(|(rule, ..)| fired[*rule as usize] += 1);
            assert_eq!(
                parse_query(&rewritten.expr.to_string().replace("Q{urn:p}", "p:")),
                rewritten.expr
            );
            for form in rewritten.equivalents.iter().chain([&rewritten.expr]) {
                for document in &documents {
                    let [ours, theirs] =
                        [form, &query].map(|expr| format!("{:?}", evaluate(expr, document)));
                    assert!(
                        ours == theirs,
                        "seed {seed}: {query} became {form} by\n{dtd}{document:?}"
                    );
                }
            }
        }
    });
    assert!(fired.iter().all(|&count| count > 20), "{fired:?}");
}
