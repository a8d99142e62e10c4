use minview_schema::{Dtd, Revalidation};
use minview_testkit::{Dialect, for_seeds, parse_operation, pick, random_operation};
use minview_xml::Document;
use minview_xpath::evaluate;

use crate::random::Grammar;

#[test]
fn a_fault_is_named_with_its_path_and_what_was_expected() {
    let fault = |hall: &str| {
        let xml = format!(
            "<library><hall>{hall}</hall><staff><keeper><title/></keeper></staff></library>"
        );
        crate::library()
            .validate(&Document::parse(xml).unwrap())
            .err()
            .map(|invalid| invalid.to_string())
    };
    assert_eq!(
        fault(" <plan/><!--c--><book id='a'><title>x<i/></title><lent with='a  a'/><due/></book>"),
        None
    );
    let cases = [
        (
            "<box/><plan/>",
            "/library/hall[1]/plan[1]: expected `book` or `box` or no more children",
        ),
        (
            "<book id='a'><title/><lent/></book>",
            "book[1]: expected `due` before its end",
        ),
        ("words", "/library/hall[1]/text()[1]: expected"),
        ("<plan> </plan>", "expected nothing"),
        ("<book><title/></book>", "expected the attribute `id`"),
        ("<book id='1'><title/></book>", "/@id: `1` does not fit"),
        ("<book id='a' cover='x'><title/></book>", "(hard | soft)"),
        ("<box xmlns:p='u'/>", "attribute `xmlns:p`"),
        (
            "<book id='a'><title><due/></title></book>",
            "text or a listed element",
        ),
        (
            "<book id='a'><title/></book><book id='a'><title/></book>",
            "`a` is given to more than one",
        ),
        (
            "<book id='a'><title/><lent with='a b'/><due/></book>",
            "/@with: the identifier `b` is no element's",
        ),
    ];
    for (hall, cause) in cases {
        assert!(
            fault(hall).is_some_and(|message| message.contains(cause)),
            "{:?}",
            fault(hall)
        );
    }
}

#[test]
fn revalidating_what_was_touched_agrees_with_validating_all() {
    let mut verdicts = [0, 0];
    for_seeds(1200, |seed, mut rng| {
        let grammar = Grammar::new(&mut rng);
        let dtd = Dtd::parse(&grammar.dtd()).unwrap();
        let mut document = Document::parse(grammar.element(&mut rng, 0, 3)).unwrap();
        let mut identifiers = dtd.validate(&document).unwrap();
        for _ in 0..20 {
            let mut next = document.clone();
            let mut revalidation = Revalidation::new(&dtd);
            for _ in 0..rng.usize(1..4) {
                let mut operation = random_operation(&mut rng, Dialect::Common);
                let own = rng.usize(1..4);
                operation["xml"] = grammar.element(&mut rng, own, 1).into();
                if operation["op"] == "set-attribute" && rng.bool() {
                    operation["name"] = pick(&mut rng, &["i", "m"]).into();
                    operation["value"] = pick(&mut rng, &["x", "y"]).into();
                }
                let (target, edit) = parse_operation(&operation);
                let mut targets = evaluate(&target, &next).into_nodes();
                targets.truncate(rng.usize(1..4));
                let Ok(footprint) = next.aim(&targets, &edit) else {
                    continue;
                };
                let after = next.edited(&footprint, &edit);
                revalidation.record(&next, &targets, &footprint, &edit, &after);
                next = after;
            }
            let verdict = revalidation.finish(&next, &identifiers);
            assert_eq!(
                verdict.is_ok(),
                dtd.validate(&next).is_ok(),
                "seed {seed}: {dtd}{document:?}\n{next:?}"
            );
            verdicts[usize::from(verdict.is_ok())] +=
                usize::from(next.to_file() != document.to_file());
            if let Ok(change) = verdict {
                identifiers.add(change);
                document = next;
            }
        }
    });
    assert!(verdicts.iter().all(|&count| count > 1000), "{verdicts:?}");
}
