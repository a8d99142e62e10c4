//! Answers that are only measured, so that they need no check and no exact dialect.

use std::sync::Arc;

use minview_xml::{Document, NodeId};
use minview_xpath::{Answer, Expr, Type};

use super::link::{Link, PlainOrigin};
use super::{Dialect, Fetched, Order};

/// What `origin` says to a string or a path, in one request. It must never reach a client.
pub async fn fetch_estimate<O: PlainOrigin>(
    origin: &O,
    dialect: Dialect,
    query: &Expr,
) -> Result<Fetched, O::Error> {
    let link = Link::new(origin, dialect);
    let answer = if query.value_type() == Type::Nodes {
        let forest = Arc::new(Document::gather([&link.ask(query).await?]));
        Answer::of_nodes(forest.children(NodeId::ROOT).collect(), &forest)
    } else {
        Answer::String(link.string(vec![query.clone()]).await?.into())
    };
    Ok(Fetched {
        answers: vec![(0, answer, Order::Document)],
        nests: false,
    })
}
