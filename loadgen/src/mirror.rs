//! A copy of the document in this process. It gives the minimum, and the answers to expect after
//! updates.

use std::sync::Arc;

use anyhow::{Context, Result};
use minview_link::Update;
use minview_protocol::wire::{Op, QueryReply, QueryRequest, UpdateRequest};
use minview_xml::{Document, NodeId};
use minview_xpath::{Answer, Bindings, Expr, Value, evaluate};

use crate::WrongAnswer;

#[derive(Clone)]
pub(crate) struct Mirror(pub(crate) Arc<Document>);

impl Mirror {
    pub(crate) fn new(xml: &[u8]) -> Result<Self> {
        Ok(Self(Document::parse(xml)?.indexed().into()))
    }

    pub(crate) fn nodes(&self, xpath: &str) -> Vec<NodeId> {
        xpath
            .parse()
            .map_or_else(|_| Vec::new(), |expr| evaluate(&expr, &self.0).into_nodes())
    }

    /// The bytes of a query set's scalars, and of its top-most nodes once each.
    pub(crate) fn minimum(&self, request: &QueryRequest) -> Result<u64> {
        let mut nodes = Vec::new();
        let mut scalars = 0;
        for value in self.values(request)? {
            match value {
                Value::Nodes(found) => nodes.extend(found),
                scalar => {
                    scalars += Answer::new(scalar, &self.0).to_strings().concat().len() as u64
                }
            }
        }

        nodes.sort_unstable();
        nodes.dedup_by(|inner, top| self.0.contains(*top, *inner));
        Ok(scalars
            + nodes
                .iter()
                .map(|&node| self.0.xml(node).len() as u64)
                .sum::<u64>())
    }

    /// Fails unless `reply` has the answers of this version.
    pub(crate) fn check(&self, request: &QueryRequest, reply: &QueryReply) -> Result<()> {
        let expected = self
            .values(request)?
            .into_iter()
            .map(|value| Answer::new(value, &self.0).to_strings());
        compare(request, reply, expected.collect())
    }

    /// The next version, unless the operation is impossible.
    pub(crate) fn updated(&self, op: &Op) -> Option<Self> {
        let (target, edit) = Update::accepted(UpdateRequest::new([op.clone()]))
            .ok()?
            .operations()
            .ok()?
            .pop()?;
        let footprint = self
            .0
            .aim(&evaluate(&target, &self.0).into_nodes(), &edit)
            .ok()?;
        Some(Self(self.0.edited(&footprint, &edit).into()))
    }

    fn values(&self, request: &QueryRequest) -> Result<Vec<Value>> {
        let bindings = Bindings {
            namespaces: request.namespaces.clone(),
            ..Bindings::default()
        };
        let value = |query: &String| {
            Ok(evaluate(
                &Expr::parse(query, &bindings).context(query.clone())?,
                &self.0,
            ))
        };
        request.queries.iter().map(value).collect()
    }
}

/// Fails unless the proxy's reply has the same answers as the origin's.
pub(crate) fn agree(request: &QueryRequest, proxy: &QueryReply, origin: &QueryReply) -> Result<()> {
    if proxy.results == origin.results {
        return Ok(());
    }
    compare(
        request,
        proxy,
        origin
            .results
            .iter()
            .map(|result| result.to_strings())
            .collect(),
    )?;
    Err(WrongAnswer("an answer has another type".into()).into())
}

fn compare(request: &QueryRequest, reply: &QueryReply, expected: Vec<Vec<String>>) -> Result<()> {
    let differs = |&index: &usize| {
        reply
            .results
            .get(index)
            .map(|result| result.to_strings())
            .as_ref()
            != expected.get(index)
    };
    match (0..request.queries.len()).find(differs) {
        Some(index) => Err(WrongAnswer(format!(
            "{} at version {}",
            request.queries[index], reply.version
        ))
        .into()),
        None => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use minview_protocol::wire::QueryResult;

    use super::*;

    #[test]
    fn the_minimum_has_each_top_most_node_once() {
        let mirror = Mirror::new(b"<r><a><b/></a><b/></r>").unwrap();
        assert_eq!(
            mirror
                .minimum(&QueryRequest::new(["//a", "//b", "//a"]))
                .unwrap(),
            11 + 4
        );
    }

    #[test]
    fn another_order_is_a_wrong_answer() {
        let mirror = Mirror::new(b"<r><a/><b/></r>").unwrap();
        let request = QueryRequest::new(["/r/*"]);
        let reply = |nodes: [&str; 2]| QueryReply {
            epoch: String::new(),
            version: 1,
            results: vec![QueryResult::Nodes {
                nodes: nodes.map(Into::into).into(),
            }],
        };
        let right = reply(["<a/>", "<b/>"]);
        let wrong = reply(["<b/>", "<a/>"]);
        mirror.check(&request, &right).unwrap();
        assert!(
            mirror
                .check(&request, &wrong)
                .unwrap_err()
                .is::<WrongAnswer>()
        );
        assert!(
            agree(&request, &wrong, &right)
                .unwrap_err()
                .is::<WrongAnswer>()
        );
    }
}
