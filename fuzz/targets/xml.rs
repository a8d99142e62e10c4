//! Any bytes are refused or read, and what is read is written so that it reads back the same.
#![no_main]

use minview_xml::{Document, NodeId, ReadOptions};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let options = ReadOptions {
        max_entity_growth: 1 << 16,
        ..ReadOptions::default()
    };
    let Ok(document) = Document::parse_with(bytes, options) else {
        return;
    };
    let again = Document::parse(document.to_file()).expect("its own output");
    assert_eq!(again.xml(NodeId::ROOT), document.xml(NodeId::ROOT));
    assert_eq!(
        again.string_value(NodeId::ROOT),
        document.string_value(NodeId::ROOT)
    );
});
