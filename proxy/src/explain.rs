//! Plans and upkeep, in words.

use minview_adapters::Planning;
use minview_link::Recorded;
use minview_link::feed::ChangeRecord;
use minview_protocol::Result;
use minview_protocol::wire::{
    ExplainedQuery, ExplainedUpkeep, ExplainedView, Explanation, RewriteStep, UpkeepOutcome,
};
use minview_schema::{Rewritten, Rule};
use minview_views::{Miss, Order, Query, Source, Upkeep, plain};
use minview_xpath::{Expr, Type};

use crate::cache::{Demands, Planned, Views, outcome_of};

/// Says how a query set would be answered. It takes the lock of the views, so call it on a blocking
/// thread.
pub(crate) fn queries(
    held: &Views,
    queries: &[Query],
    order: Order,
    planning: Planning,
) -> Explanation {
    let Planned {
        plan,
        stamp,
        rewriter,
        ..
    } = held.plan(
        queries,
        Demands {
            order,
            takes_text: true,
        },
    );
    let wanted: Vec<Expr> = plan.wanted().map(|view| view.expr().clone()).collect();
    let (views, rebuilds) = match planning {
        Planning::Paths => with_paths(&wanted),
        Planning::Copies => from_copies(&wanted),
        Planning::SimplePaths => as_they_stand(&wanted),
    };
    let explain = |(query, source): (&Query, Source)| {
        let rewritten = rewriter
            .as_ref()
            .map(|rewriter| rewriter.schema.rewrite(query.expr()))
            .filter(|rewritten| !rewritten.changes.is_empty());
        let asked = rewritten
            .as_ref()
            .map_or(query.expr(), |rewritten| &rewritten.expr);
        let fetched = || {
            rebuilds
                .iter()
                .filter(|(index, _)| wanted[*index] == *asked)
                .map(|(_, words)| words.clone())
                .collect()
        };
        let (reason, mut rebuild) = match &source {
            Source::Cached => (None, vec!["the cached view of this very query".into()]),
            Source::Views {
                expression,
                variables,
                awaits,
            } => (
                awaits.then(|| match plan.has_covers() && !query.expr().is_core() {
                    true => "the origin cannot evaluate it, so what it reads is fetched".into(),
                    false => "other queries of the set cover it, and they are fetched".into(),
                }),
                compensation(expression, variables),
            ),
            Source::Refresh(count) => (
                Some(format!(
                    "updates may have changed it in {count} of the document's subtrees"
                )),
                fetched(),
            ),
            Source::Origin(miss) => (Some(why(miss)), fetched()),
        };
        rebuild.extend(
            held.context
                .widening
                .explain(&held.name, &asked.clone().into()),
        );
        let reason = reason.map(|reason| planning.note().map_or(reason, Into::into));
        ExplainedQuery {
            query: query.to_string(),
            rewritten: rewritten
                .as_ref()
                .map(|rewritten| rewritten.expr.to_string()),
            rules: rewritten.as_ref().map(steps).unwrap_or_default(),
            outcome: outcome_of(&source, reason.is_some() && plan.expects_reuse(asked)).0,
            reason,
            rebuild,
        }
    };
    Explanation {
        version: stamp.version,
        views,
        queries: queries.iter().zip(plan.sources()).map(explain).collect(),
        ..Explanation::default()
    }
}

/// Says what an update would mean for each view. Call it on a blocking thread too. It gives
/// `None` if the views are no longer at `version`.
pub(crate) fn update(
    held: &Views,
    version: u64,
    change: ChangeRecord,
) -> Result<Option<Explanation>> {
    let is_notice = change.footprints.is_empty();
    let explain = |(view, upkeep, read): (Query, Upkeep, Option<String>)| {
        let cause = read.map_or("the update may move its nodes".into(), |read| {
            format!("it reads {read}, which the update may change")
        });
        let (outcome, reason) = match upkeep {
            Upkeep::Irrelevant => (
                UpkeepOutcome::Irrelevant,
                "the update touches nothing that it reads".into(),
            ),
            Upkeep::Patched if is_notice => (
                UpkeepOutcome::Patched,
                format!(
                    "{cause}; the statement can be run on what is held, if its notice has `matched` and `began_ms_ago`"
                ),
            ),
            Upkeep::Refreshed if is_notice => (
                UpkeepOutcome::Refreshed,
                format!("{cause}; the statement alone does not show what it does to this view"),
            ),
            Upkeep::Patched => (
                UpkeepOutcome::Patched,
                format!("{cause}; what is held tells the new answer"),
            ),
            Upkeep::Refreshed => (
                UpkeepOutcome::Refreshed,
                format!("{cause}; the new answer depends on nodes that are not held"),
            ),
        };
        ExplainedUpkeep {
            view: view.to_string(),
            outcome,
            reason,
        }
    };
    let Some(verdicts) = held.rehearse(version, &change.operations()?) else {
        return Ok(None);
    };
    let mut upkeep: Vec<ExplainedUpkeep> = verdicts.into_iter().map(explain).collect();
    upkeep.sort_by(|a, b| (b.outcome as u8, &a.view).cmp(&(a.outcome as u8, &b.view)));
    Ok(Some(Explanation {
        version,
        upkeep,
        change: Some(change),
        ..Explanation::default()
    }))
}

/// The views, and by the index of a wanted query the ways to its answer.
type Fetching = (Vec<ExplainedView>, Vec<(usize, String)>);

fn with_paths(wanted: &[Expr]) -> Fetching {
    let explain = |(index, view): (usize, &Expr)| {
        let (extractions, words): (&[&str], _) = match view.value_type() {
            Type::Nodes => (
                &["path", "copy"],
                "by its paths, from one copy of each top-most node that is not held",
            ),
            _ => (&["data"], "the value that the origin sends"),
        };
        let extractions = extractions.iter().map(ToString::to_string).collect();
        (
            ExplainedView {
                xpath: view.to_string(),
                extractions,
            },
            (index, format!("view {index}: {words}")),
        )
    };
    wanted.iter().enumerate().map(explain).unzip()
}

fn as_they_stand(wanted: &[Expr]) -> Fetching {
    let explain = |(index, view): (usize, &Expr)| {
        let view = ExplainedView {
            xpath: view.to_string(),
            extractions: vec!["copy".into()],
        };
        (
            view,
            (index, format!("view {index}: as the origin gives it")),
        )
    };
    wanted.iter().enumerate().map(explain).unzip()
}

fn from_copies(wanted: &[Expr]) -> Fetching {
    let mut views = Vec::new();
    let mut all = Vec::new();
    for plain::Explained { view, rebuilds } in plain::MinimalViews::new(wanted).explain() {
        let is_scalar = rebuilds
            .iter()
            .any(|(index, _)| wanted[*index].value_type() != Type::Nodes);
        all.extend(
            rebuilds
                .into_iter()
                .map(|(index, words)| (index, format!("view {}: {words}", views.len()))),
        );
        views.push(ExplainedView {
            xpath: view,
            extractions: vec![if is_scalar { "data" } else { "copy" }.into()],
        });
    }
    (views, all)
}

fn compensation(expression: &str, variables: &[Vec<Query>]) -> Vec<String> {
    let define = |(index, views): (usize, &Vec<Query>)| {
        format!(
            "where $nodes{} is {}",
            index + 1,
            views
                .iter()
                .map(Query::to_string)
                .collect::<Vec<_>>()
                .join(" intersected with ")
        )
    };
    [format!("evaluated in the proxy as {expression}")]
        .into_iter()
        .chain(
            variables
                .iter()
                .enumerate()
                .filter(|(_, views)| !views.is_empty())
                .map(define),
        )
        .collect()
}

fn why(miss: &Miss) -> String {
    match miss {
        Miss::Cold => "no view of this document is cached".into(),
        Miss::Uncovered(pattern) => format!("no cached view holds {pattern}"),
        Miss::OutsideCopies => "it reads outside the copies that the origin gave".into(),
        Miss::Unbounded => "there is no telling which nodes it reads".into(),
        Miss::Identifiers => "only the origin knows which attributes id() looks at".into(),
    }
}

fn steps(rewritten: &Rewritten) -> Vec<RewriteStep> {
    let step = |(rule, before, after): &(Rule, Expr, Expr)| {
        let rule = match rule {
            Rule::Empty => "empty",
            Rule::Redundant => "redundant",
            Rule::Shorten => "shorten",
            Rule::Expand => "expand",
        };
        RewriteStep {
            rule: rule.into(),
            before: before.to_string(),
            after: after.to_string(),
        }
    };
    rewritten.changes.iter().map(step).collect()
}
