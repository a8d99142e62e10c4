//! Updates for servers that have only the functions of XPath 1.0.

use std::sync::atomic::AtomicBool;

use minview_protocol::wire::UpdateRequest;
use minview_protocol::{Problem, Result, Stamp};
use minview_xml::{Document, Kind, NodeId};
use minview_xpath::{Evaluation, Expr};

use crate::Update;

impl Update {
    /// Whether its targets are all plain XPath 1.0.
    pub fn is_core(&self) -> bool {
        self.targets.iter().all(|target| target.is_core())
    }

    /// Its request as a feed gives it. The places of its operations go with that, so a target need
    /// only select at least its nodes. Released proxies can read no more than XPath 1.0.
    pub fn for_feed(&self) -> UpdateRequest {
        let mut request = self.request.clone();
        for (target, op) in self.targets.iter().zip(&mut request.ops) {
            if !target.is_core() {
                *op.target_mut() = "//node() | //@*".into();
            }
        }
        request
    }

    /// The same update in plain XPath 1.0, for the one version `stamp`, at which the document is
    /// `whole`. Each other target becomes a list of the nodes that it selects.
    pub fn spelled_out(&self, whole: &Document, stamp: Stamp, stop: &AtomicBool) -> Result<Self> {
        if self.targets.iter().any(Expr::calls_id) {
            return Err(Problem::impossible(
                "at this origin, an update cannot have both `id()` and functions beyond XPath 1.0",
            ));
        }
        self.check_version(stamp)?;
        let mut body = self.body();
        body.request.if_version = Some(stamp.version);
        let mut document = whole.clone();
        for (index, (target, op)) in self.targets.iter().zip(&mut body.request.ops).enumerate() {
            let mut run = || {
                let evaluation = Evaluation {
                    stop: Some(stop),
                    ..Evaluation::on(&document)
                };
                let nodes = evaluation.value(target, NodeId::ROOT)?.into_nodes();
                if !target.is_core() {
                    *op.target_mut() = xpath_of(&nodes, &document);
                }
                // The next operation sees the result of this one.
                let (edit, _) = self.edit_at(index, &document, &nodes)?;
                let footprint = document.aim(&nodes, &edit).map_err(Problem::impossible)?;
                Ok(document.edited(&footprint, &edit))
            };
            document = run().map_err(|problem: Problem| problem.in_operation(index))?;
        }
        Ok(Self {
            conditions: self.conditions.clone(),
            ..Self::accepted(body)?
        })
    }
}

fn xpath_of(nodes: &[NodeId], document: &Document) -> String {
    if nodes.is_empty() {
        return "/..".into();
    }
    let step = |node: NodeId| match document.kind(node) {
        Kind::Root => String::new(),
        // Attributes have no order that all servers agree on.
        Kind::Attribute => format!("/@*[name() = '{}']", document.name(node).qualified()),
        _ => format!("/node()[{}]", document.preceding_siblings(node).count() + 1),
    };
    let path = |&node: &NodeId| {
        let steps: Vec<String> = [node]
            .into_iter()
            .chain(document.ancestors(node))
            .map(step)
            .collect();
        steps.into_iter().rev().collect::<String>()
    };
    nodes.iter().map(path).collect::<Vec<_>>().join(" | ")
}
