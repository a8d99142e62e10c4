//! What the reader makes of well-formed XML, and what it says of the rest.

use minview_testkit::{for_seeds, pick, rich_document};
use minview_xml::{Document, Kind, NodeId, ReadOptions};

fn stored(xml: impl AsRef<[u8]>) -> String {
    Document::parse(xml).unwrap().xml(NodeId::ROOT)
}

#[test]
fn spelling_choices_are_normalised() {
    for (input, expected) in [
        (
            "<?xml version='1.0' standalone='no'?>\n<a  b = 'x' ></a >\n",
            r#"<a b="x"/>"#,
        ),
        (
            "<a>x<![CDATA[<&>]]>&#x41;&#66;&apos;></a>",
            "<a>x&lt;&amp;&gt;AB'&gt;</a>",
        ),
        (
            "<a b='1\r\n2\t3&#10;&#9;\"'>1\r\n2\r3&#13;</a>",
            "<a b=\"1 2 3&#10;&#9;&quot;\">1\n2\n3&#13;</a>",
        ),
        (
            "<!--x--> <?p  d ?><a><?q?></a><!---->",
            "<!--x--><?p d ?><a><?q?></a><!---->",
        ),
        (
            "<a b='1' xmlns:p='u' p:b='2'/>",
            r#"<a xmlns:p="u" b="1" p:b="2"/>"#,
        ),
        ("<!DOCTYPE a SYSTEM 'file:///no/such.dtd'><a/>", "<a/>"),
        (
            "<!DOCTYPE a [<!ENTITY e '<b>&f;</b>'><!ENTITY f 'x&#38;#60;'>]><a>1&e;2</a>",
            "<a>1<b>x&lt;</b>2</a>",
        ),
        (
            "<!DOCTYPE a [<!ENTITY e 'x&#10;y'><!ENTITY e 'late'>]><a b='&e;'>&e;</a>",
            "<a b=\"x y\">x\ny</a>",
        ),
        (
            "<!DOCTYPE a [<!ENTITY % p '<!ENTITY e \"1\">'> %p; ]><a>&e;</a>",
            "<a>1</a>",
        ),
        (
            "<!DOCTYPE a [<!ATTLIST a b CDATA ' 1 ' c (x|y) #FIXED ' x ' d NMTOKENS #IMPLIED>]><a d=' p  q '/>",
            r#"<a d="p q" b=" 1 " c="x"/>"#,
        ),
        (
            "<!DOCTYPE a [<!ATTLIST a xmlns CDATA 'u'><!ELEMENT a ((b|c)*,d?)+>]><a/>",
            r#"<a xmlns="u"/>"#,
        ),
        (
            "<!DOCTYPE a [<!ELEMENT a (#PCDATA|b)*><!NOTATION n PUBLIC 'x'><!-- ] -->]><a/>",
            "<a/>",
        ),
    ] {
        assert_eq!(stored(input), expected, "{input}");
    }
}

#[test]
fn encodings_are_read_by_mark_charset_or_declaration() {
    let text = "<a>é€</a>";
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(unit).collect::<Vec<u8>>()
    };
    for bytes in [
        format!("\u{FEFF}{text}").into_bytes(),
        format!("<?xml version='1.0' encoding='utf-16'?>{text}").into_bytes(),
        utf16(&format!("\u{FEFF}{text}"), u16::to_le_bytes),
        utf16(&format!("\u{FEFF}{text}"), u16::to_be_bytes),
        utf16(text, u16::to_le_bytes),
        format!("\u{FEFF}{text}")
            .chars()
            .flat_map(|c| u32::from(c).to_le_bytes())
            .collect(),
        b"<?xml version='1.0' encoding='windows-1252'?><a>\xE9\x80</a>".to_vec(),
        b"<?xml version='1.0' encoding = \"ISO-8859-15\"?><a>\xE9\xA4</a>".to_vec(),
    ] {
        assert_eq!(stored(&bytes), text, "{bytes:?}");
    }
    assert_eq!(
        stored(b"<?xml version='1.0' encoding='ISO-8859-1'?><a>\x80</a>"),
        "<a>\u{80}</a>"
    );
    assert_eq!(
        stored(b"<?xml version='1.0' encoding='Shift_JIS'?><a>\x93\xFA</a>"),
        "<a>日</a>"
    );
    let options = ReadOptions {
        charset: Some("koi8-r"),
        ..ReadOptions::default()
    };
    assert_eq!(
        Document::parse_with(b"<a>\xD1</a>", options)
            .unwrap()
            .xml(NodeId::ROOT),
        "<a>я</a>"
    );
}

#[test]
fn faults_are_named_with_line_and_column() {
    let cases: [(&[u8], _, _); 20] = [
        (b"", (1, 1), "expected the root element"),
        (
            b"<a>\r\n \xC3\xA9</b></a>",
            (2, 3),
            "expected `</a>`, found `</b>`",
        ),
        (b"<a><b>", (1, 7), "`<b>` is never closed"),
        (b"<a/><b/>", (1, 5), "may follow the root element"),
        (b"<a>AT&T</a>", (1, 6), "write it as `&amp;`"),
        (b"<a>&nbsp;</a>", (1, 4), "`&nbsp;` is not declared"),
        (b"<a>&#0;</a>", (1, 4), "no character that XML allows"),
        (b"<a>\x0B</a>", (1, 4), "U+000B"),
        (b"<a>\n\xE9</a>", (2, 1), "not UTF-8"),
        (b"<a b='<'/>", (1, 7), "may not hold `<`"),
        (b"<a b='1'c='2'/>", (1, 9), "expected `>`"),
        (b"<a b='1' b='2'/>", (1, 10), "given twice"),
        (
            b"<a xmlns:p='u' xmlns:q='u' p:b='1' q:b='2'/>",
            (1, 36),
            "given twice",
        ),
        (b"<p:a/>", (1, 1), "the prefix `p` is not declared"),
        (b"<a>]]></a>", (1, 6), "`]]>`"),
        (b"<a><!-- -- --></a>", (1, 11), "`--`"),
        (b"\n<?xml version='1.0'?><a/>", (2, 3), "at the very start"),
        (
            b"<!DOCTYPE a [<!ENTITY e SYSTEM 'x'>]><a>&e;</a>",
            (1, 41),
            "external entity",
        ),
        (
            b"<!DOCTYPE a [<!ENTITY e '&e;'>]><a>&e;</a>",
            (1, 36),
            "refers to itself",
        ),
        (
            b"<!DOCTYPE a [<!ENTITY e '<b>'>]><a>&e;</b></a>",
            (1, 36),
            "never closed, in the text of this entity",
        ),
    ];
    for (input, place, cause) in cases {
        let error = Document::parse(input).unwrap_err();
        assert!(error.message.contains(cause), "{error}");
        assert_eq!((error.line, error.column), place, "{error}");
    }
}

#[test]
fn entity_growth_and_depth_are_limited() {
    let entities: String = (1..10)
        .map(|n| format!("<!ENTITY e{n} '{}'>", format!("&e{};", n - 1).repeat(10)))
        .collect();
    let bomb = format!("<!DOCTYPE a [<!ENTITY e0 ''>{entities}]><a>&e9;</a>");
    let options = ReadOptions {
        max_entity_growth: 10_000,
        max_depth: 2,
        ..ReadOptions::default()
    };
    assert!(
        Document::parse_with(bomb.as_bytes(), options)
            .unwrap_err()
            .past_limit
    );
    assert!(
        Document::parse_with(b"<a><a><a/></a></a>", options)
            .unwrap_err()
            .past_limit
    );
    assert!(Document::parse_with(b"<a><a/></a>", options).is_ok());
}

#[test]
fn an_element_declares_the_namespaces_in_scope() {
    let document =
        Document::parse("<a xmlns='u' xmlns:p='v'><b xmlns:p='w' k='1'><c xmlns=''/></b></a>")
            .unwrap();
    let all: Vec<String> = document
        .range(NodeId::ROOT, document.end(NodeId::ROOT))
        .map(|n| document.xml(n))
        .collect();
    assert_eq!(
        all[1..],
        [
            r#"<b xmlns="u" xmlns:p="w" k="1"><c xmlns=""/></b>"#,
            r#"<c xmlns:p="w" xmlns=""/>"#
        ]
    );
}

#[test]
fn a_file_keeps_its_identifiers() {
    let xml = "<!DOCTYPE a PUBLIC 'p' 's' [<!ATTLIST a i ID #REQUIRED j CDATA 'd'>]><a i='x'/>";
    let file = Document::parse(xml).unwrap().to_file();
    assert_eq!(file, xml.replace("<a i='x'/>", "<a i=\"x\" j=\"d\"/>"));
    let document = Document::parse(file).unwrap();
    let ids: Vec<bool> = document
        .attributes(document.root_element().unwrap())
        .map(|a| document.is_id(a))
        .collect();
    assert_eq!(ids, [true, false]);
}

#[test]
fn depth_takes_no_stack() {
    let xml = format!("{}x{}", "<a>".repeat(200_000), "</a>".repeat(200_000));
    let document = Document::parse(&xml).unwrap();
    let text = document
        .range(NodeId::ROOT, document.end(NodeId::ROOT))
        .next_back()
        .unwrap();
    assert_eq!(document.ancestors(text).count(), 200_001);
    let paths = document.paths(&[text]);
    let excerpt = document.excerpt(&paths, &paths);
    assert_eq!(excerpt.merge(&document).xml(NodeId::ROOT), xml);
    assert_eq!(excerpt.xml(excerpt.resolve(&paths).unwrap()[0]), "x");
}

#[test]
fn damaged_documents_are_judged_as_roxmltree_judges_them() {
    for_seeds(3000, |seed, mut rng| {
        let mut xml = rich_document(&mut rng, 2);
        let at = xml.floor_char_boundary(rng.usize(..xml.len()));
        match rng.u8(..3) {
            0 => {}
            1 => drop(xml.remove(at)),
            _ => xml.insert_str(
                at,
                pick(
                    &mut rng,
                    &[
                        "<",
                        ">",
                        "&",
                        "\"",
                        " ",
                        "/",
                        "]]>",
                        "x",
                        "<a>",
                        "<![CDATA[<]]>",
                    ],
                ),
            ),
        }
        let ours = Document::parse(&xml);
        let theirs = roxmltree::Document::parse(&xml);
        let (Ok(ours), Ok(theirs)) = (&ours, &theirs) else {
            // roxmltree is the more lenient about these.
            let lenient = ["<?", " :", "<:", "</:", ":=", "xmlns:p=\"\""]
                .iter()
                .any(|part| xml.contains(part));
            assert!(
                ours.is_ok() == theirs.is_ok() || lenient && ours.is_err(),
                "seed {seed}: {xml}: {ours:?}"
            );
            return;
        };
        let nodes: Vec<NodeId> = ours.range(NodeId::ROOT, ours.end(NodeId::ROOT)).collect();
        assert_eq!(
            nodes.len() + 1,
            theirs.descendants().count(),
            "seed {seed}: {xml}"
        );
        for (node, other) in nodes.into_iter().zip(theirs.descendants().skip(1)) {
            if ours.kind(node) == Kind::Element {
                let name = other.tag_name();
                assert_eq!(
                    (ours.name(node).uri(), ours.name(node).local()),
                    (name.namespace().unwrap_or(""), name.name())
                );
                assert!(
                    ours.attributes(node)
                        .map(|a| ours.string_value(a))
                        .eq(other.attributes().map(|a| a.value()))
                );
            } else if ours.kind(node) != Kind::Instruction {
                assert_eq!(
                    Some(&*ours.string_value(node)),
                    other.text(),
                    "seed {seed}: {xml}"
                );
            }
        }
    });
}
