//! Questions with known answers, which show what sort of server a plain origin is.

use minview_xml::Kind;
use minview_xpath::{Comparison, Expr};

use super::Dialect;
use super::link::{Link, PlainOrigin};

/// Asks `origin` about one of its documents. It fails if the replies are not wrapped just once.
pub async fn examine<O: PlainOrigin>(origin: &O) -> Result<Dialect, O::Error> {
    // XPath 1.0 compares these as numbers, and later versions as strings.
    let comparison = Expr::string("2").compare(Comparison::Less, Expr::string("10"));
    let dialect = match Link::new(origin, Dialect::SimplePaths)
        .string(vec![comparison])
        .await?
        .as_str()
    {
        "true" => Dialect::Xpath1,
        "false" => Dialect::SimplePaths,
        _ => return Err(O::garbled("a comparison is neither true nor false")),
    };
    let reply = origin.ask("/minview-none/minview-none".into()).await?;
    let mut children = reply
        .root_element()
        .into_iter()
        .flat_map(|wrapper| reply.children(wrapper));
    match children.find(|&child| reply.kind(child) == Kind::Element) {
        None => Ok(dialect),
        Some(extra) => Err(O::garbled(&format!(
            "an empty answer has an element `{}` in it; \
             copies must lie directly inside one wrapper",
            reply.name(extra).qualified()
        ))),
    }
}
