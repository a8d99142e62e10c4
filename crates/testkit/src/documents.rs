//! Random documents. The root element is `r`, and the others are `a`, `b` and `c`.

use crate::{Rng, pick};

/// Elements, the attributes `k` and `m`, and small numbers as text.
pub fn plain_document(rng: &mut Rng, depth: usize) -> String {
    let children: String = (0..3).map(|_| element(rng, depth, false)).collect();
    format!("<r>{children}</r>")
}

/// Namespaces, comments, processing instructions and characters that need escapes as well.
pub fn rich_document(rng: &mut Rng, depth: usize) -> String {
    let children: String = (0..3)
        .map(|_| element(rng, depth, true) + &leaf(rng, true))
        .collect();
    let before = pick(rng, &["", "", "<!--1-->"]);
    let after = pick(rng, &["", "", "<?t 2?>"]);
    format!("{before}<r xmlns:p=\"urn:p\">{children}</r>{after}")
}

/// Every document with up to `most` elements `a` and `b` below the root, each with no `k` or one of
/// two values.
pub fn all_small_documents(most: usize) -> Vec<String> {
    // The forests of each size.
    let mut forests = vec![vec![String::new()]];
    for size in 1..=most {
        let mut found = Vec::new();
        for inside in 0..size {
            for (children, rest) in forests[inside]
                .iter()
                .flat_map(|c| forests[size - 1 - inside].iter().map(move |r| (c, r)))
            {
                for name in ["a", "b"] {
                    found.extend(
                        ["", " k='1'", " k='2'"]
                            .map(|k| format!("<{name}{k}>{children}</{name}>{rest}")),
                    );
                }
            }
        }
        forests.push(found);
    }
    forests
        .concat()
        .iter()
        .map(|forest| format!("<r>{forest}</r>"))
        .collect()
}

pub(crate) fn element(rng: &mut Rng, depth: usize, rich: bool) -> String {
    let name = if rich && rng.u8(..8) == 0 {
        "p:a"
    } else {
        pick(rng, &["a", "b", "c"])
    };
    let mut xml = format!("<{name}");
    if rich && rng.u8(..10) == 0 {
        xml += pick(
            rng,
            &[
                " xmlns=\"urn:p\"",
                " xmlns=\"\"",
                " xmlns:p=\"urn:q\"",
                " xmlns:q=\"urn:p\"",
            ],
        );
    }
    for (attribute, one_in) in [("k", 2), ("m", 4)] {
        if rng.u8(..one_in) == 0 {
            xml += &format!(" {attribute}=\"{}\"", rng.u8(1..4));
        }
    }
    if rich && rng.u8(..8) == 0 {
        xml += pick(
            rng,
            &[" p:k=\"&quot;&#10;\"", " xml:lang=\"en-GB\"", " n=\"x\""],
        );
    }
    let mut content = leaf(rng, rich);
    for _ in 0..if depth == 0 {
        0
    } else {
        pick(rng, &[0, 1, 2, 2, 3])
    } {
        content += &(element(rng, depth - 1, rich) + &leaf(rng, rich));
    }
    if content.is_empty() {
        xml + "/>"
    } else {
        format!("{xml}>{content}</{name}>")
    }
}

fn leaf(rng: &mut Rng, rich: bool) -> String {
    match rng.u8(..12) {
        0..3 => rng.u8(1..4).to_string(),
        3 if rich => pick(
            rng,
            &["<!--1-->", "<?t 2?>", "x &amp; é&#13;", "1<!--2-->3"],
        )
        .to_owned(),
        _ => String::new(),
    }
}
