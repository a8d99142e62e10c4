//! Any text is refused or parsed. What is parsed prints back to the same tree, and has one answer
//! with or without indexes.
#![no_main]

use std::sync::LazyLock;

use minview_xml::{Document, NodeId};
use minview_xpath::{Evaluation, Expr};

static DOCUMENTS: LazyLock<[Document; 2]> = LazyLock::new(|| {
    let part = |n| {
        format!(
            "<a k='{}' xml:id='i{n}'>{n}<b xmlns:p='u'><a>é</a></b><!--c--><?t d?></a>",
            n % 3
        )
    };
    let document =
        Document::parse(format!("<r>{}</r>", (0..17).map(part).collect::<String>())).expect("XML");
    [document.clone(), document.indexed()]
});

libfuzzer_sys::fuzz_target!(|text: &str| {
    let Ok(expr) = text.parse::<Expr>() else {
        return;
    };
    assert_eq!(
        expr.to_string().parse::<Expr>().expect("its own output"),
        expr
    );
    let value = |document| {
        Evaluation {
            max_visits: 20_000,
            ..Evaluation::on(document)
        }
        .value(&expr, NodeId::ROOT)
    };
    if let [Ok(walked), Ok(indexed)] = DOCUMENTS.each_ref().map(value) {
        // As text, NaN equals itself.
        assert_eq!(format!("{walked:?}"), format!("{indexed:?}"));
    }
});
