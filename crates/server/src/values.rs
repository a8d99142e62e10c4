//! Answers with the string value of each node in place of its XML.

use axum::http::Uri;
use minview_xml::{Content, NodeId};
use minview_xpath::{Answer, Nodes};

pub(crate) fn are_wanted(uri: &Uri) -> bool {
    let mut pairs = form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes());
    pairs.any(|(key, value)| key == "values" && matches!(&*value, "" | "1" | "true"))
}

/// It blocks.
pub(crate) fn put_in(answers: &mut [Answer]) {
    for answer in answers {
        let values = match answer {
            Answer::Nodes(Nodes::Stored(document, nodes)) => nodes
                .iter()
                .map(|&node| document.string_value(node).into())
                .collect(),
            Answer::Nodes(Nodes::Written(texts)) => texts
                .iter()
                .map(|xml| value_of(xml).unwrap_or(xml.clone()))
                .collect(),
            _ => continue,
        };
        *answer = Answer::Nodes(Nodes::Written(values));
    }
}

/// For a node that a proxy in front of a plain origin has given as text alone.
fn value_of(xml: &str) -> Option<Box<str>> {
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
