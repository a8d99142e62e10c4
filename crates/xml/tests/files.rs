//! Files as people have them: their encodings, and what stands outside their root elements.

use minview_xml::{Content, Document, Edit, NodeId, Placement};

fn text_of(bytes: impl AsRef<[u8]>) -> String {
    Document::parse(bytes)
        .unwrap()
        .string_value(NodeId::ROOT)
        .into()
}

#[test]
fn a_file_comes_back_as_it_was() {
    for file in [
        "<a/>",
        "<?xml version='1.0'  encoding='utf-8' standalone='yes' ?>\n\n<a>\n</a>\n",
        "<!-- licence -->\n<!DOCTYPE a SYSTEM 'a.dtd' [\n <!-- ] -->\n <!ENTITY e 'x'>\n]>\n<?p q?> <a/>\n<!--z-->\n\n",
        "\u{FEFF}<?xml version=\"1.0\"?>\r\n<a>\r\n<b>&#13;</b>\r\n</a>\r\n",
        "<?xml version=\"1.1\"?><a b=\"&#1;\">&#27;[0m&#133;<!--\u{85}--></a>",
    ] {
        assert_eq!(Document::parse(file).unwrap().to_file(), file);
    }
    let latin =
        Document::parse(b"<?xml version='1.0' encoding='latin1' standalone='no'?><a>\xE9</a>");
    assert_eq!(
        latin.unwrap().to_file(),
        "<?xml version='1.0' encoding='UTF-8' standalone='no'?><a>é</a>"
    );
}

#[test]
fn the_doctype_outlasts_the_comments_around_it() {
    let document = Document::parse("<!--1-->\n<!--2-->\n<!DOCTYPE a>\n<a/>\n").unwrap();
    let nodes: Vec<NodeId> = document.children(NodeId::ROOT).collect();
    let comment = Edit::Insert(Placement::Before, Content::parse("<!--3-->", &[]).unwrap());
    for (targets, edit, file) in [
        (&nodes[..2], Edit::Delete, "<!DOCTYPE a>\n<a/>\n"),
        (
            &nodes[2..],
            comment,
            "<!--1-->\n<!--2-->\n<!DOCTYPE a>\n<!--3-->\n<a/>\n",
        ),
    ] {
        let footprint = document.aim(targets, &edit).unwrap();
        assert_eq!(document.edited(&footprint, &edit).to_file(), file);
    }
}

#[test]
fn only_xml_1_1_takes_control_characters() {
    assert_eq!(text_of("<?xml version='1.1'?><a>&#x1b;</a>"), "\u{1B}");
    assert!(
        Document::parse("<a>&#x1b;</a>")
            .unwrap_err()
            .message
            .contains("version 1.1")
    );
    assert!(Document::parse("<?xml version='1.1'?><a>&#0;</a>").is_err());
    let content = Edit::Insert(
        Placement::Last,
        Content::parse("<b c='&#1;'/>", &[]).unwrap(),
    );
    for edit in [Edit::Set("\u{1}".into()), content] {
        for (version, is_allowed) in [("1.0", false), ("1.1", true)] {
            let document = Document::parse(format!("<?xml version='{version}'?><a/>")).unwrap();
            assert_eq!(
                document
                    .aim(&[document.root_element().unwrap()], &edit)
                    .is_ok(),
                is_allowed
            );
        }
    }
}

#[test]
fn encodings_are_known_by_their_other_names() {
    for (labels, bytes, text) in [
        (
            "CP932 MS932 windows-31j SJIS x-sjis",
            &b"\x93\xFA"[..],
            "日",
        ),
        ("cp949 MS949 x-windows-949 EUC_KR UHC", b"\xC7\xD1", "한"),
        ("CP936 EUC_CN GB2312", b"\xD6\xD0", "中"),
        ("cp950 Big5_HKSCS", b"\xA4\xA4", "中"),
        ("cp850 IBM850 IBM437 Cp437 ibm-858", b"\x89", "ë"),
        (
            "ISO8859_1 iso_8859-1 Latin-1 IBM819",
            b"\xEB\x80",
            "ë\u{80}",
        ),
        ("ISO8859_15 latin-9", b"\xA4", "€"),
        ("Cp1252 WINDOWS1252 MS1252", b"\x80", "€"),
        ("MacCyrillic x-MacCyrillic MAC-CYRILLIC", b"\x80", "А"),
        ("MacRoman", b"\x80", "Ä"),
        ("UTF8 utf_8 UTF-16", b"\xC3\xAB", "ë"),
    ] {
        for label in labels.split(' ') {
            let start = format!("<?xml version='1.0' encoding='{label}'?><a>");
            assert_eq!(
                text_of([start.as_bytes(), bytes, b"</a>"].concat()),
                text,
                "{label}"
            );
        }
    }
}

#[test]
fn xhtml_has_its_entities() {
    let page = |public: &str| {
        format!("<!DOCTYPE html PUBLIC '{public}' 'x'><html>&nbsp;&lang;&LT;</html>")
    };
    assert_eq!(
        text_of(page("-//W3C//DTD XHTML 1.1//EN")),
        "\u{A0}\u{2329}<"
    );
    assert!(Document::parse(page("-//Other//DTD Pages//EN")).is_err());
}

#[test]
fn other_formats_are_named() {
    for (bytes, name) in [
        (&b"PK\x03\x04\xFF"[..], "zip"),
        (b"\xFD7zXZ\0", "xz"),
        (b" {\"a\": 1}", "JSON"),
        (b"<!doctype html><p>", "HTML"),
    ] {
        assert!(Document::parse(bytes).unwrap_err().message.contains(name));
    }
}
