//! Evaluating a recipe on the nodes of its views.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use ahash::AHashMap;
use minview_xml::{Document, NodeId, PathSet};
use minview_xpath::{Evaluation, Expr, Memo, Value};

use super::Unanswered;
use super::rebuild::{MISSING, whole};
use crate::Query;
use crate::cache::View;
use crate::derive::{Recipe, Variable};

/// What a recipe is run on.
#[derive(Clone, Copy)]
pub(super) struct Ingredients<'a> {
    pub(super) excerpt: &'a Arc<Document>,
    /// The views whose nodes it needs listed.
    pub(super) views: &'a AHashMap<Query, View<PathSet>>,
    /// That of the excerpt.
    pub(super) memo: Option<&'a Memo>,
    pub(super) stop: Option<&'a AtomicBool>,
}

impl Recipe {
    /// The value, and the excerpt or the forest of copies that its nodes are in.
    pub(super) fn run<'a>(
        &self,
        from: Ingredients<'a>,
    ) -> Result<(Value, &'a Arc<Document>), Unanswered> {
        // A recipe that rests on copies has no other view.
        let copies = self.variables.iter().flat_map(Variable::views);
        let copies = copies
            .take(1)
            .find_map(|view| from.views.get(view)?.copies());
        let document = copies.map_or(from.excerpt, |(forest, _)| forest);
        let evaluate = |expr: &Expr, variables: &[Vec<NodeId>]| {
            let evaluation = Evaluation {
                stop: from.stop,
                variables,
                memo: from
                    .memo
                    .filter(|_| copies.is_none() && variables.is_empty()),
                ..Evaluation::on(document)
            };
            evaluation.value(expr, NodeId::ROOT)
        };
        let mut expr = self.expr.clone();
        let mut variables = Vec::new();
        for variable in &self.variables {
            let nodes = match (variable, copies) {
                (
                    Variable::Common {
                        lookups: Some(lookups),
                        ..
                    },
                    _,
                ) if !lookups.is_empty() => {
                    if let [only] = &lookups[..] {
                        only.remove_filter(&mut expr, variables.len());
                    }
                    let paths = lookups.iter().map(|lookup| lookup.path.clone()).collect();
                    let mut found = evaluate(&Expr::union(paths), &[])?.into_nodes();
                    found.retain(|node| match copies {
                        Some((_, nodes)) => nodes.binary_search(node).is_ok(),
                        None => document.is_whole(*node),
                    });
                    found
                }
                (Variable::Common { .. }, Some((_, nodes))) => nodes.to_vec(),
                (Variable::Common { views, .. }, None) => from.in_common(views)?,
                (Variable::Ranked { nodes, predicates }, _) => {
                    let mut nodes = evaluate(nodes, &variables)?.into_nodes();
                    nodes.sort_by_cached_key(|&node| document.parent(node));
                    let filter = Expr::Filter(Expr::Variable(0).into(), predicates.clone());
                    let mut passed = Vec::new();
                    for siblings in
                        nodes.chunk_by(|&a, &b| document.parent(a) == document.parent(b))
                    {
                        passed.extend(evaluate(&filter, &[siblings.to_vec()])?.into_nodes());
                    }
                    passed.sort();
                    passed
                }
            };
            variables.push(nodes);
        }
        Ok((evaluate(&expr, &variables)?, document))
    }
}

impl Ingredients<'_> {
    /// The nodes of the excerpt that are in all of `views`.
    fn in_common(&self, views: &[Query]) -> Result<Vec<NodeId>, Unanswered> {
        let paths = |view| self.views.get(view).and_then(View::nodes).ok_or(MISSING);
        let (first, others) = views.split_first().ok_or(MISSING)?;
        let mut common = std::borrow::Cow::Borrowed(paths(first)?);
        for view in others {
            common = std::borrow::Cow::Owned(common.intersection(paths(view)?));
        }
        Ok(whole(self.excerpt, self.excerpt.resolve(&common))?)
    }
}
