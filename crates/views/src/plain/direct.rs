//! Queries that no view covers. Elements are asked for as they stand, and other nodes in the
//! cheapest exact way.

use std::sync::Arc;

use futures_util::future::try_join_all;
use minview_xml::{Document, NodeId, escape_attribute, escape_text};
use minview_xpath::{
    Answer, Axis, Comparison, Expr, Function, Nodes, Path, Step, Test, Type, evaluate, follow,
};

use super::link::{Link, PlainOrigin, portable};
use super::{Explained, Fetched, Order, scalar};
use crate::logic::{is, not};

/// Each node that is spelled out costs a request. Past this many, the whole document is the better
/// buy.
const MAX_SPELLED: usize = 100;

enum Way<'a> {
    Scalar,
    Elements,
    /// The elements that have the attributes, and the step to them.
    Owners(Expr, &'a Step),
    Mixed,
}

fn way(query: &Expr) -> Way<'_> {
    if query.value_type() != Type::Nodes {
        return Way::Scalar;
    } else if selects_only_elements(query) {
        return Way::Elements;
    }
    if let Expr::Path(Path { start, steps }) = query
        && let Some((last, before @ [_, ..])) = steps.split_last()
        && last.axis == Axis::Attribute
        && last
            .predicates
            .iter()
            .all(|predicate| predicate.reach().is_some_and(|reach| reach <= 1))
    {
        let owners = Expr::Path(Path {
            start: start.clone(),
            steps: before.to_vec(),
        });
        return Way::Owners(owners.filtered(Expr::relative(vec![last.clone()])), last);
    }
    Way::Mixed
}

fn selects_only_elements(nodes: &Expr) -> bool {
    match nodes {
        Expr::Path(path) => path.steps.last().is_some_and(|last| {
            matches!(last.test, Test::Any | Test::Name(_))
                && !matches!(last.axis, Axis::Attribute | Axis::Namespace)
        }),
        Expr::Call(..) => true,
        _ => nodes.operands().all(selects_only_elements),
    }
}

pub(super) fn explain(index: usize, query: &Expr) -> Explained {
    let (view, rebuild) = match way(query) {
        Way::Scalar | Way::Elements => (portable(query), "as the origin gives it".into()),
        Way::Owners(owners, step) => (
            portable(&owners),
            format!("{} on each copy", Expr::relative(vec![step.clone()])),
        ),
        Way::Mixed => (
            portable(query),
            "node by node, or from the whole document if many are not elements".into(),
        ),
    };
    Explained {
        view,
        rebuilds: vec![(index, rebuild)],
    }
}

pub(super) async fn fetch<O: PlainOrigin>(
    link: Link<'_, O>,
    index: usize,
    query: &Expr,
) -> Result<Fetched, O::Error> {
    let answer = match way(query) {
        Way::Scalar => scalar::fetch(link, query).await?,
        Way::Elements => from_copies(link, query, &[]).await?,
        Way::Owners(owners, step) => from_copies(link, &owners, std::slice::from_ref(step)).await?,
        Way::Mixed => mixed(link, query).await?,
    };
    Ok(Fetched {
        answers: vec![(index, answer, Order::Document)],
        nests: false,
    })
}

async fn copies<O: PlainOrigin>(
    link: Link<'_, O>,
    elements: &Expr,
) -> Result<(Arc<Document>, Vec<NodeId>), O::Error> {
    let forest = Document::gather([&link.elements(elements).await?]);
    let tops = forest.children(NodeId::ROOT).collect();
    Ok((forest.into(), tops))
}

async fn from_copies<O: PlainOrigin>(
    link: Link<'_, O>,
    elements: &Expr,
    steps: &[Step],
) -> Result<Answer, O::Error> {
    let (forest, tops) = copies(link, elements).await?;
    Ok(Answer::of_nodes(follow(steps, &forest, &tops), &forest))
}

async fn mixed<O: PlainOrigin>(link: Link<'_, O>, query: &Expr) -> Result<Answer, O::Error> {
    let census = Census::take(link, query).await?;
    // A copy of the document does not say which attributes are identifiers.
    let needs_origin = query.calls_id();
    if census.elements == census.all {
        from_copies(link, query, &[]).await
    } else if needs_origin || !census.has_root && census.all <= MAX_SPELLED {
        let root = if census.has_root {
            Some(whole_document(link).await?.xml(NodeId::ROOT))
        } else {
            None
        };
        let texts = root.into_iter().chain(census.spell(link, query).await?);
        Ok(Answer::Nodes(Nodes::Written(
            texts.map(Box::from).collect(),
        )))
    } else {
        let document = whole_document(link).await?;
        Ok(Answer::new(evaluate(query, &document), &document))
    }
}

pub(super) async fn whole_document<O: PlainOrigin>(
    link: Link<'_, O>,
) -> Result<Arc<Document>, O::Error> {
    let top_level = Expr::absolute(vec![Step::new(Axis::Child, Test::Node)]);
    let xml = Census::take(link, &top_level)
        .await?
        .spell(link, &top_level)
        .await?
        .concat();
    Document::parse(xml)
        .map(Arc::new)
        .map_err(|_| O::garbled("the top-level nodes make no document"))
}

/// How many nodes of which sort a query selects.
struct Census {
    all: usize,
    elements: usize,
    has_root: bool,
}

fn parent() -> Expr {
    Expr::relative(vec![Step::new(Axis::Parent, Test::Node)])
}

impl Census {
    async fn take<O: PlainOrigin>(link: Link<'_, O>, query: &Expr) -> Result<Self, O::Error> {
        let sorts = [
            query.clone(),
            query.clone().filtered(is(Test::Any)),
            query.clone().filtered(not(parent())),
        ];
        let counts = link
            .integers(&sorts.map(|nodes| nodes.pass_to(Function::Count)))
            .await?;
        Ok(Self {
            all: counts[0],
            elements: counts[1],
            has_root: counts[2] > 0,
        })
    }

    /// Every node but the root: the elements in one request, and each of the others from its name
    /// and value.
    async fn spell<O: PlainOrigin>(
        &self,
        link: Link<'_, O>,
        query: &Expr,
    ) -> Result<Vec<String>, O::Error> {
        let changed = || O::garbled("the document changed while an answer was being read");
        let (forest, tops) = copies(link, &query.clone().filtered(is(Test::Any))).await?;
        let mut tops = tops.into_iter();
        let mut parts = Vec::new();
        for first in (1 + usize::from(self.has_root)..=self.all).step_by(MAX_SPELLED) {
            let positions = (first..=self.all).take(MAX_SPELLED);
            let nodes =
                positions.map(|position| query.clone().filtered(Expr::number(position as f64)));
            for text in try_join_all(nodes.map(|node| link.string(describe(&node)))).await? {
                parts.push(match text.strip_prefix('1') {
                    Some(_) => forest.xml(tops.next().ok_or_else(changed)?),
                    None => leaf(&text).ok_or_else(changed)?,
                });
            }
        }
        if tops.next().is_none() {
            Ok(parts)
        } else {
            Err(changed())
        }
    }
}

/// A digit for each of element, text, comment, instruction and attribute, then the name, a space
/// and the value.
fn describe(node: &Expr) -> Vec<Expr> {
    let count = |nodes: Expr| nodes.pass_to(Function::Count);
    let attributes = parent().then([Step::new(Axis::Attribute, Test::Any)]);
    let with_self = Expr::Union(vec![Expr::relative(Vec::new()), attributes.clone()]);
    let is_attribute = count(with_self).compare(Comparison::Equal, count(attributes));
    let tests = [
        Test::Any,
        Test::Text,
        Test::Comment,
        Test::Instruction(None),
    ]
    .map(is)
    .into_iter()
    .chain([is_attribute]);
    let rest = [
        node.clone().pass_to(Function::Name),
        Expr::string(" "),
        node.clone().filtered(not(is(Test::Any))),
    ];
    tests
        .map(|test| count(node.clone().filtered(test)))
        .chain(rest)
        .collect()
}

/// The XML of the node that [`describe`] told of.
fn leaf(description: &str) -> Option<String> {
    let (kind, rest) = description.split_at_checked(5)?;
    let (name, value) = rest.split_once(' ')?;
    let mut text = String::new();
    let mut quoted = String::new();
    escape_text(value, &mut text);
    escape_attribute(value, &mut quoted);
    Some(match kind {
        "01000" => text,
        "00100" => format!("<!--{value}-->"),
        "00010" if value.is_empty() => format!("<?{name}?>"),
        "00010" => format!("<?{name} {value}?>"),
        "00001" => format!("{name}=\"{quoted}\""),
        "00000" if name.is_empty() => format!("xmlns=\"{quoted}\""),
        "00000" => format!("xmlns:{name}=\"{quoted}\""),
        _ => return None,
    })
}
