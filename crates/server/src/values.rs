//! Answers with the string value of each node in place of its XML.

use std::borrow::Cow;

use axum::http::Uri;
use minview_xml::{Content, NodeId};
use minview_xpath::Nodes;

pub(crate) fn are_wanted(uri: &Uri) -> bool {
    let mut pairs = form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes());
    pairs.any(|(key, value)| key == "values" && matches!(&*value, "" | "1" | "true"))
}

/// The string value of one of some nodes.
pub(crate) fn of(nodes: &Nodes, index: usize) -> Cow<'_, str> {
    match nodes {
        Nodes::Stored(document, nodes) => document.string_value(nodes[index]),
        Nodes::Written(texts) => {
            value_of(&texts[index]).map_or(Cow::from(&*texts[index]), Cow::from)
        }
        Nodes::Sliced(_) => {
            let xml = nodes.xml(index);
            value_of(&xml).unwrap_or(xml).into()
        }
    }
}

/// For a node that a proxy in front of a plain origin has given as text alone.
fn value_of(xml: &str) -> Option<String> {
    let attribute = xml
        .strip_suffix('"')
        .and_then(|rest| rest.split_once("=\""));
    let attribute = attribute.filter(|(name, _)| name.split(':').all(minview_xml::is_ncname));
    let content = Content::parse(attribute.map_or(xml, |(_, value)| value), &[]).ok()?;
    Some(
        content
            .document()
            .string_value(content.tops().next().unwrap_or(NodeId::ROOT))
            .into(),
    )
}
