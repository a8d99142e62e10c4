//! Checking, repair, snapshots and chronicles.

use minview_temporal::{Chronicle, Method, Options, Temporal};
use minview_testkit::{Dialect, Rng, for_seeds, parse_operation, random_operation, rich_document};
use minview_xml::{Document, NodeId};

fn read(xml: &str, options: Options) -> Temporal {
    Temporal::new(Document::parse(xml).unwrap(), options).unwrap()
}

fn found(xml: &str, options: Options) -> Vec<String> {
    read(xml, options)
        .check()
        .iter()
        .map(|one| format!("{} {} {}", one.kind, one.path, one.interval))
        .collect()
}

#[test]
fn each_inconsistency_is_found_with_its_interval() {
    for (xml, expected) in [
        (
            "<r><a id='1' from='0' to='4'/><b><a id='1' from='5' to='Now'/></b></r>",
            &[][..],
        ),
        (
            "<r from='0' to='50'><a from='20' to='60'/></r>",
            &["outside /r/a[1] [51, 60]"],
        ),
        ("<r to='5'><a from='9'/></r>", &["outside /r/a[1] [9, now]"]),
        (
            "<r><a id='1' to='1'/><b id='1' from='5'/></r>",
            &["gap /r/b[1] [2, 4]"],
        ),
        (
            "<r><a id='1' to='6'/><b id='1' from='5'/></r>",
            &["overlap /r/b[1] [5, 6]"],
        ),
        // A child may outlast the place where it is written, while its parent is somewhere.
        (
            "<r><a id='1' to='4'><c from='0' to='9'/></a><b id='1' from='5'/></r>",
            &[],
        ),
        (
            "<r><a id='a' to='3'><b id='b' from='4' to='6'/></a><c id='b' to='3'><a id='a' from='4' to='6'/></c></r>",
            &["cycle /r/c[1]/a[1] [4, 6]"],
        ),
    ] {
        assert_eq!(found(xml, Options::default()), expected, "{xml}");
    }
}

#[test]
fn times_are_dates_and_an_identity_may_be_an_xpath() {
    let zone = "<z type='x'><u to='2010-03-27 14:00'/><v from='2010-03-27 14:00' to='2011-01-01'/><w from='2012-01-01T01:00+01:00'/></z>";
    let options = Options {
        identity: Some("../@type".into()),
        includes_end: false,
        ..Options::default()
    };
    assert_eq!(
        found(zone, options.clone()),
        ["gap /z/w[1] [2011-01-01 00:00Z, 2012-01-01 00:00Z)"]
    );
    assert_eq!(
        read(zone, options).snapshot("2010-06-01").unwrap(),
        "<z type=\"x\"><v/></z>"
    );
    let days = "<r><a id='1' to='2020-02-28'/><b id='1' from='2020-03-01' to='9999-12-31'/></r>";
    assert_eq!(
        found(days, Options::default()),
        ["gap /r/b[1] [2020-02-29, 2020-02-29]"]
    );
    for bad in [
        "<r from='soon'/>",
        "<r from='1' to='2020-01-01'/>",
        "<r from='2' to='1'/>",
    ] {
        assert!(Temporal::new(Document::parse(bad).unwrap(), Options::default()).is_err());
    }
}

#[test]
fn a_repair_reduces_or_expands() {
    let xml = r#"<r><a from="0" to="50"><b from="20" to="60"/></a><c id="1" to="1"/><c id="1" from="5"/></r>"#;
    for (method, changes) in [
        (
            Method::Reduction,
            [(r#""60""#, r#""50""#), (r#""1" from"#, r#""1-2" from"#)],
        ),
        (
            Method::Expansion,
            [(r#""50""#, r#""60""#), (r#"to="1""#, r#"to="4""#)],
        ),
    ] {
        let mut temporal = read(xml, Options::default());
        assert_eq!(temporal.repair(method).len(), 2);
        assert_eq!(
            temporal.to_file(),
            changes
                .iter()
                .fold(xml.to_owned(), |xml, (old, new)| xml.replace(old, new))
        );
    }
}

#[test]
fn a_thing_takes_its_children_along() {
    let xml = "<r><a id='1' to='4'>old<c from='0' to='9'/></a><b id='1' from='5'>new</b></r>";
    assert_eq!(
        read(xml, Options::default()).snapshot("7").unwrap(),
        "<r><b id=\"1\">new<c/></b></r>"
    );
}

fn random_element(rng: &mut Rng, depth: usize) -> String {
    let start = rng.u8(..12);
    let attributes = [
        format!(" id='{}'", rng.u8(..4)),
        format!(" from='{start}'"),
        format!(" to='{}'", start + rng.u8(..8)),
    ];
    let attributes: String = attributes.into_iter().filter(|_| rng.u8(..3) > 0).collect();
    let children: String = (0..rng.usize(..=depth))
        .map(|_| random_element(rng, depth - 1))
        .collect();
    format!("<e{attributes}>{children}</e>")
}

#[test]
fn a_repaired_document_passes_the_check() {
    for_seeds(3000, |_, mut rng| {
        let xml = random_element(&mut rng, 4);
        let identity = Some(if rng.u8(..4) == 0 { "@id" } else { "id" }.into());
        let options = Options {
            identity,
            includes_end: rng.bool(),
            ..Options::default()
        };
        for method in [Method::Reduction, Method::Expansion] {
            let mut temporal = read(&xml, options.clone());
            let was_consistent = temporal.check().is_empty();
            assert_eq!(temporal.repair(method).is_empty(), was_consistent);
            assert_eq!(
                found(&temporal.to_file(), options.clone()),
                [""; 0],
                "{method:?} of {xml}"
            );
        }
    });
}

#[test]
fn a_chronicle_passes_the_check_and_has_every_version() {
    for_seeds(500, |_, mut rng| {
        let mut chronicle = Chronicle::default();
        let mut document = Document::parse(rich_document(&mut rng, 3)).unwrap();
        let mut versions = Vec::new();
        for number in (1..12).filter(|&number| number != 7) {
            let (target, edit) = parse_operation(&random_operation(&mut rng, Dialect::Full));
            if let Ok(footprint) = document.aim(
                &minview_xpath::evaluate(&target, &document).into_nodes(),
                &edit,
            ) {
                document = document.edited(&footprint, &edit);
            }
            versions.push((number, document.xml(NodeId::ROOT)));
            chronicle.add(number, document.clone()).unwrap();
        }
        let temporal = read(&chronicle.to_xml(), Options::default());
        assert_eq!(temporal.check(), []);
        assert!(temporal.snapshot("7").is_err());
        for (number, xml) in versions {
            assert_eq!(temporal.snapshot(&number.to_string()).unwrap(), xml);
        }
    });
}
