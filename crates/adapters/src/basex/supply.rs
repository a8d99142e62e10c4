//! Fetching what a plan wants from BaseX.

use std::sync::Arc;

use minview_protocol::{DocumentName, Problem, Result, blocking};
use minview_views::extract::{Parts, Request, Selection};
use minview_views::{CachePlan, Supply};
use minview_xml::{Document, NodeId, PathSet};
use minview_xpath::{Answer, Evaluation, Expr, Type, Value};

use super::extract::{Copies, Extracted, Extraction, nodes_at};
use super::server::{Basex, State};
use super::xquery::Printer;
use crate::journal::Mark;

impl Basex {
    pub(super) async fn supply(
        &self,
        name: &DocumentName,
        plan: &Arc<CachePlan>,
    ) -> Result<(Option<Mark>, Supply)> {
        let shared = plan.clone();
        let identifiers = self.identifiers(name).to_vec();
        let (request, views) = blocking(move || {
            let request = shared.request();
            let view = |(query, within): &(minview_views::Query, PathSet)| {
                let text = Printer { identifiers: &identifiers }.query(query.expr())?;
                let value_type = query.expr().value_type();
                let is_partial = value_type == Type::Nodes && *within != PathSet::root();
                let partial = || {
                    format!(
                        "(let $in:=local:set({})return {text}[ancestor-or-self::node()[$in(db:node-pre(.))]])",
                        nodes_at(within)
                    )
                };
                Some((if is_partial { partial() } else { text }, value_type))
            };
            let views: Option<Vec<_>> = request.views.iter().map(view).collect();
            Ok((request, views))
        })
        .await?;
        let Some(views) = views else {
            if plan.is_estimate() {
                return Err(Problem::impossible(
                    "an estimate is not worth the whole document",
                ));
            }
            return self.supply_from_root(name, plan, request).await;
        };
        let copies = if request.parts == Parts::All {
            Copies::Without(&request.held, plan.excerpt())
        } else {
            Copies::None
        };
        let (
            State { mark, .. },
            Extracted {
                selections,
                mut excerpt,
            },
        ) = self
            .extract(name, Extraction::new(views.clone(), copies))
            .await?;
        let shared = plan.clone();
        let (second, selections) = blocking(move || {
            Ok((
                (request.parts != Parts::All)
                    .then(|| shared.second_request(&selections))
                    .flatten(),
                selections,
            ))
        })
        .await?;
        if let Some(second) = second {
            let nodes = views
                .iter()
                .filter(|(_, value_type)| *value_type == Type::Nodes)
                .map(|(text, _)| text.as_str());
            let all = (
                format!("({})", nodes.collect::<Vec<_>>().join("|")),
                Type::Nodes,
            );
            let extraction =
                Extraction::new(vec![all], Copies::Without(&second.held, plan.excerpt()));
            let (state, rest) = self.extract(name, extraction).await?;
            if state.mark != mark {
                return Err(Problem::conflict(
                    "the document changed between its paths and its copies",
                ));
            }
            excerpt = rest.excerpt;
        }
        Ok((mark, Supply::extracted(selections, excerpt)))
    }

    /// For what BaseX cannot answer exactly: it fetches all that is not held, and evaluates here.
    async fn supply_from_root(
        &self,
        name: &DocumentName,
        plan: &Arc<CachePlan>,
        request: Request,
    ) -> Result<(Option<Mark>, Supply)> {
        let excerpt = plan.excerpt().clone();
        let held = blocking(move || Ok(excerpt.held())).await?;
        let extraction = Extraction::new(
            vec![("$d".into(), Type::Nodes)],
            Copies::Without(&held, plan.excerpt()),
        );
        let (State { mark, .. }, Extracted { excerpt, .. }) =
            self.extract(name, extraction).await?;
        let known = plan.excerpt().clone();
        let identifiers = self.identifiers(name).to_vec();
        let evaluate = move |stop: &_| {
            let whole =
                excerpt.map_or_else(|| Document::clone(&known), |excerpt| known.merge(&excerpt));
            let document = Arc::new(whole.with_id_attributes(identifiers));
            let select = |expr: &Expr, within| {
                Ok(
                    match (Evaluation {
                        stop: Some(stop),
                        ..Evaluation::on(&document)
                    })
                    .value(expr, NodeId::ROOT)?
                    {
                        Value::Nodes(nodes) => {
                            Selection::Paths(document.paths(&nodes).within(within))
                        }
                        scalar => Selection::Data(Answer::new(scalar, &document)),
                    },
                )
            };
            let selections = request
                .views
                .iter()
                .map(|(view, within)| select(view.expr(), within))
                .collect::<Result<_>>()?;
            Ok((mark, Supply::extracted(selections, Some(whole))))
        };
        self.limits.evaluate(evaluate).await
    }
}
