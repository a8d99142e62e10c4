//! Fetching views from BaseX with their paths. One request is one query, and so one snapshot.

use std::io::{Read, Write};
use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine};
use minview_protocol::{DocumentName, Problem, Result, blocking};
use minview_views::extract::{Parts, Request, Selection};
use minview_views::{Plan, Supply};
use minview_xml::{Document, NodeId, PathSet};
use minview_xpath::{Answer, Evaluation, Expr, Type, Value};

use super::session::failure;
use super::tree::{Tree, to_json};
use super::xquery::Printer;
use super::{Basex, garbled, mark_of, text_of};
use crate::origin::journal::Mark;

/// A longer tree of places is sent compressed.
const MAX_PLAIN_JSON: usize = 512;

/// What one query gave.
pub(super) struct Extracted {
    pub(super) mark: Mark,
    /// BaseX's clock in milliseconds.
    pub(super) clock: u64,
    pub(super) selections: Vec<Selection>,
    pub(super) excerpt: Option<Document>,
}

/// What comes back besides paths.
#[derive(Clone, Copy)]
pub(super) enum Copies<'a> {
    None,
    /// Shells for elements, and copies of other nodes.
    Shells,
    /// Copies of the selected nodes, without these subtrees of this excerpt.
    Without(&'a PathSet, &'a Arc<Document>),
}

impl Basex {
    pub(super) async fn supply(&self, name: &DocumentName, plan: &Arc<Plan>) -> Result<(Mark, Supply)> {
        let (shared, identifiers) = (plan.clone(), self.identifiers(name).to_vec());
        let (request, views) = blocking(move || {
            let request = shared.request();
            let view = |(query, within): &(minview_views::Query, PathSet)| {
                let (text, value_type) =
                    (Printer { identifiers: &identifiers }.query(query.expr())?, query.expr().value_type());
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
        let Some(views) = views else { return self.supply_from_root(name, plan, request).await };
        let copies =
            if request.parts == Parts::All { Copies::Without(&request.held, plan.excerpt()) } else { Copies::None };
        let Extracted { mark, selections, mut excerpt, .. } = self.extract(name, &views, copies).await?;
        let shared = plan.clone();
        let (second, selections) = blocking(move || {
            Ok(((request.parts != Parts::All).then(|| shared.second_request(&selections)).flatten(), selections))
        })
        .await?;
        if let Some(second) = second {
            let nodes =
                views.iter().filter(|(_, value_type)| *value_type == Type::Nodes).map(|(text, _)| text.as_str());
            let all = (format!("({})", nodes.collect::<Vec<_>>().join("|")), Type::Nodes);
            let rest = self.extract(name, &[all], Copies::Without(&second.held, plan.excerpt())).await?;
            if rest.mark != mark {
                return Err(Problem::conflict("the document changed between its paths and its copies"));
            }
            excerpt = rest.excerpt;
        }
        Ok((mark, Supply::extracted(selections, excerpt)))
    }

    /// For what BaseX cannot answer exactly: it fetches all that is not held, and evaluates here.
    async fn supply_from_root(
        &self,
        name: &DocumentName,
        plan: &Arc<Plan>,
        request: Request,
    ) -> Result<(Mark, Supply)> {
        let excerpt = plan.excerpt().clone();
        let held = blocking(move || Ok(excerpt.held())).await?;
        let Extracted { mark, excerpt, .. } =
            self.extract(name, &[("$d".into(), Type::Nodes)], Copies::Without(&held, plan.excerpt())).await?;
        let (known, identifiers) = (plan.excerpt().clone(), self.identifiers(name).to_vec());
        let evaluate = move |stop: &_| {
            let whole = excerpt.map_or_else(|| Document::clone(&known), |excerpt| known.merge(&excerpt));
            let document = Arc::new(whole.with_id_attributes(identifiers));
            let select = |expr: &Expr, within| {
                Ok(match (Evaluation { stop: Some(stop), ..Evaluation::on(&document) }).value(expr, NodeId::ROOT)? {
                    Value::Nodes(nodes) => Selection::Paths(document.paths(&nodes).within(within)),
                    scalar => Selection::Data(Answer::new(scalar, &document)),
                })
            };
            let selections =
                request.views.iter().map(|(view, within)| select(view.expr(), within)).collect::<Result<_>>()?;
            Ok((mark, Supply::extracted(selections, Some(whole))))
        };
        self.limits.evaluate(evaluate).await
    }

    /// Runs views, each given as XQuery with its type.
    pub(super) async fn extract(
        &self,
        name: &DocumentName,
        views: &[(String, Type)],
        copies: Copies<'_>,
    ) -> Result<Extracted> {
        let (wants, held, outer) = match copies {
            Copies::None => (false, "()".into(), 'p'),
            Copies::Shells => (false, "()".into(), 's'),
            Copies::Without(held, _) => (true, nodes_at(held), 's'),
        };
        let (mut nodes, mut scalars) = (Vec::new(), String::new());
        for (text, value_type) in views {
            match value_type {
                Type::Nodes => nodes.push(text.as_str()),
                // Printed, a double can lose digits.
                Type::Number => scalars += &format!(",string(xs:hexBinary(bin:pack-double({text})))"),
                Type::String | Type::Boolean => scalars += &format!(",convert:string-to-base64(string({text}))"),
            }
        }
        let pack = if self.compresses { "local:gzip" } else { "convert:string-to-base64" };
        let tree = format!(
            ",let $x:=local:extract($d,[{}],{wants}(),{held},'{outer}')return(local:gzip($x[1]),{pack}($x[2]))",
            nodes.join(",")
        );
        let body =
            format!("{},prof:current-ms(){scalars}{}", mark_of(name)?, if nodes.is_empty() { "" } else { &tree });
        let (items, count) = (self.read(name, &body).await?, nodes.len());
        let types: Vec<Type> = views.iter().map(|(_, value_type)| *value_type).collect();
        let known =
            if let Copies::Without(_, excerpt) = copies { excerpt.clone() } else { Document::empty_excerpt().into() };
        let (is_packed, limit) = (self.compresses, self.max_reply_size);
        blocking(move || {
            let mut items = items.into_iter();
            let mut next = || items.next().ok_or_else(|| garbled("an item is missing"));
            let (mark, clock) = (text_of(next()?)?, text_of(next()?)?.parse().map_err(garbled)?);
            let scalars = types
                .iter()
                .filter(|value_type| **value_type != Type::Nodes)
                .map(|value_type| scalar(*value_type, text_of(next()?)?));
            let mut scalars = scalars.collect::<Result<Vec<_>>>()?.into_iter();
            let (mut paths, mut excerpt) = (Vec::new().into_iter(), None);
            if count > 0 {
                let (lines, copies) =
                    (unzip(&next()?, limit)?, if is_packed { unzip(&next()?, limit)? } else { text_of(next()?)? });
                let tree = Tree::parse(&lines).map_err(garbled)?;
                paths = tree.selections(count).map_err(garbled)?.into_iter();
                excerpt = (outer != 'p').then(|| tree.excerpt(&copies, &known)).transpose().map_err(garbled)?;
            }
            let select = |value_type: &Type| {
                if *value_type == Type::Nodes {
                    paths.next().map(Selection::Paths)
                } else {
                    scalars.next().map(Selection::Data)
                }
            };
            Ok(Extracted { mark, clock, selections: types.iter().filter_map(select).collect(), excerpt })
        })
        .await
    }
}

/// XQuery for the tops of these subtrees.
fn nodes_at(paths: &PathSet) -> String {
    let json = to_json(paths);
    let mut zipper = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::default());
    let zipped = (json.len() > MAX_PLAIN_JSON)
        .then(|| zipper.write_all(json.as_bytes()).and_then(|()| zipper.finish()).ok())
        .flatten();
    let text = zipped.map_or_else(
        || format!("'{json}'"),
        |zipped| format!("archive:extract-text(xs:base64Binary('{}'))", BASE64_STANDARD.encode(zipped)),
    );
    if paths.is_empty() { "()".into() } else { format!("local:at($d,parse-json({text}))") }
}

fn scalar(value_type: Type, text: String) -> Result<Answer> {
    Ok(match value_type {
        Type::Number => Answer::Number(f64::from_bits(u64::from_str_radix(&text, 16).map_err(garbled)?)),
        Type::Boolean => Answer::Boolean(text.parse().map_err(garbled)?),
        Type::String | Type::Nodes => Answer::String(text.into()),
    })
}

fn unzip(bytes: &[u8], limit: u64) -> Result<String> {
    let mut text = Vec::new();
    flate2::read::GzDecoder::new(bytes).take(limit.saturating_add(1)).read_to_end(&mut text).map_err(garbled)?;
    if text.len() as u64 > limit { Err(failure(std::io::ErrorKind::FileTooLarge.into())) } else { text_of(text) }
}
