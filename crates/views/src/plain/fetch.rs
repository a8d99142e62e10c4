//! Fetching one group's view, and rebuilding its answers.

use std::sync::Arc;

use futures_util::future::try_join_all;
use minview_xml::{Document, NodeId};
use minview_xpath::{Answer, Axis, Comparison, Expr, Function, Step, Test, follow};

use super::grouping::Group;
use super::link::{Link, PlainOrigin};
use super::probes::{Class, Prober, Tally};
use super::rules::Question;
use super::{Fetched, Order};
use crate::logic::and;

/// The answers, or the queries that the group must do without.
type Outcome = Result<Fetched, Vec<usize>>;

pub(super) async fn fetch<O: PlainOrigin>(
    link: Link<'_, O>,
    group: &Group,
    order: Order,
) -> Result<Outcome, O::Error> {
    match try_fetch(link, group, order).await {
        Err(error) if O::is_refusal(&error) => Ok(Err(group.queries.clone())),
        outcome => outcome,
    }
}

async fn try_fetch<O: PlainOrigin>(
    link: Link<'_, O>,
    group: &Group,
    order: Order,
) -> Result<Outcome, O::Error> {
    let view = group.view.nodes();
    let questions = &group.rules.questions;
    if questions.is_empty() {
        return Ok(Ok(
            Copies::new(&[link.elements(&view).await?]).rebuild(group, &[])
        ));
    }
    let Some(mut prober) = Prober::start(link, &view, questions).await? else {
        return Ok(Err(group.rules.asking(&Vec::from_iter(0..questions.len()))));
    };
    let classes = if order == Order::Any && !prober.tallies.iter().all(Tally::is_settled) {
        prober.find_classes(&view).await?
    } else {
        let unsettled = prober.find_runs().await?;
        let whole = || Class {
            nodes: guarded(view, prober.size, questions, &prober.tallies),
            size: prober.size,
            passes: Vec::new(),
        };
        if unsettled.is_empty() {
            Ok(vec![whole()])
        } else {
            Err(unsettled)
        }
    };
    let classes = match classes {
        Ok(classes) => classes,
        Err(unsettled) => return Ok(Err(group.rules.asking(&unsettled))),
    };
    let replies = try_join_all(
        classes
            .iter()
            .filter(|class| class.size > 0)
            .map(|class| link.elements(&class.nodes)),
    )
    .await?;
    let copies = Copies::new(&replies);
    let holders = (0..questions.len())
        .map(|index| copies.holders(index, &questions[index], &prober.tallies[index], &classes));
    // If the copies are not what the probes counted, the document has changed since.
    let is_as_counted = copies.sizes.iter().eq(classes
        .iter()
        .map(|class| &class.size)
        .filter(|size| **size > 0));
    Ok(
        match holders
            .collect::<Option<Vec<_>>>()
            .filter(|_| is_as_counted)
        {
            Some(holders) => Ok(copies.rebuild(group, &holders)),
            None => Err(group.queries.clone()),
        },
    )
}

/// The view, which comes back short if any probe no longer holds. So verdicts and copies are of one
/// snapshot.
fn guarded(view: Expr, size: usize, questions: &[Question], tallies: &[Tally]) -> Expr {
    let call = |function| Expr::Call(function, Vec::new());
    let probes = and(tallies
        .iter()
        .zip(questions)
        .map(|(tally, question)| tally.still_holds(question)));
    let once = Expr::Or(vec![
        call(Function::Position).compare(Comparison::Greater, Expr::number(1.0)),
        probes,
    ]);
    view.filtered(Expr::And(vec![
        call(Function::Last).compare(Comparison::Equal, Expr::number(size as f64)),
        once,
    ]))
}

/// The copies of one or more replies, end to end.
struct Copies {
    forest: Arc<Document>,
    tops: Vec<NodeId>,
    sizes: Vec<usize>,
}

impl Copies {
    fn new(replies: &[Document]) -> Self {
        let forest = Document::gather(replies);
        let copies = [(); 2].map(|()| Step::new(Axis::Child, Test::Any));
        let sizes = replies
            .iter()
            .map(|reply| follow(&copies, reply, &[NodeId::ROOT]).len())
            .collect();
        Self {
            tops: forest.children(NodeId::ROOT).collect(),
            forest: forest.into(),
            sizes,
        }
    }

    /// The copies that pass the question's test.
    fn holders(
        &self,
        index: usize,
        question: &Question,
        tally: &Tally,
        classes: &[Class],
    ) -> Option<Vec<NodeId>> {
        if !tally.is_settled() {
            let verdicts = classes
                .iter()
                .flat_map(|class| std::iter::repeat_n(class.passes.contains(&index), class.size));
            return Some(passing(&self.tops, verdicts));
        }
        let matters = Step::new(Axis::Itself, Test::Node).filtered(question.matters.clone());
        let nodes = follow(&[matters], &self.forest, &self.tops);
        (tally.verdicts().take(nodes.len() + 1).count() == nodes.len())
            .then(|| passing(&nodes, tally.verdicts()))
    }

    fn rebuild(&self, group: &Group, holders: &[Vec<NodeId>]) -> Fetched {
        let ends = self.sizes.iter().scan(0, |end, size| {
            *end += size;
            self.tops.get(*end).copied()
        });
        let seams: Vec<NodeId> = ends.collect();
        let answers = group.queries.iter().map(|&query| {
            let nodes = group
                .rules
                .rebuild(query, &self.forest, &self.tops, holders);
            let spans_replies = seams
                .iter()
                .any(|seam| nodes.first() < Some(seam) && Some(seam) <= nodes.last());
            (
                query,
                Answer::of_nodes(nodes, &self.forest),
                if spans_replies {
                    Order::Any
                } else {
                    Order::Document
                },
            )
        });
        Fetched {
            answers: answers.collect(),
            nests: true,
        }
    }
}

fn passing(nodes: &[NodeId], verdicts: impl Iterator<Item = bool>) -> Vec<NodeId> {
    nodes
        .iter()
        .zip(verdicts)
        .filter_map(|(&node, verdict)| verdict.then_some(node))
        .collect()
}
