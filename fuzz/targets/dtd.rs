//! Any text is refused or read. What is read prints back the same, validates, and rewrites queries.
#![no_main]

use std::sync::Arc;

use minview_schema::{Dtd, Schema};
use minview_xml::Document;

libfuzzer_sys::fuzz_target!(|text: &str| {
    let Ok(dtd) = Dtd::parse(text) else { return };
    let again = Dtd::parse(&dtd.to_string()).expect("its own output");
    let document = Document::parse("<r k='i'><a k='i'>x<b/></a><b/></r>").expect("XML");
    assert_eq!(
        dtd.validate(&document).is_ok(),
        again.validate(&document).is_ok()
    );
    Schema::new(Arc::new(dtd), Some("r"))
        .rewrite(&"//a[b and not(@k)]/*//b".parse().expect("XPath"));
});
