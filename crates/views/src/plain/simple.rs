//! Fetching from an origin that is asked only [simple paths](crate::simple_path).

use std::sync::Arc;

use futures_util::future::try_join_all;
use minview_xml::{Document, Kind, NodeId};
use minview_xpath::{Answer, Axis, Expr, Function, Step, Test, evaluate, follow};

use super::link::{Link, PlainOrigin};
use super::{Dialect, Fetched, Order, direct};
use crate::simple_path::SimplePath;

/// The answers of `views`, from an origin of [`Dialect::SimplePaths`].
///
/// A view that is no simple path, or that the origin refuses, is evaluated on the whole document.
pub async fn fetch_simple_paths<O: PlainOrigin>(
    origin: &O,
    views: &[Expr],
) -> Result<Vec<Fetched>, O::Error> {
    let link = Link::new(origin, Dialect::SimplePaths);
    let simple = |view| SimplePath::exactly(view).filter(|path| !path.is_whole_document());
    let parts = match views
        .iter()
        .map(simple)
        .collect::<Option<Vec<SimplePath>>>()
    {
        Some(paths) => match try_join_all(paths.iter().map(|path| copies(link, path))).await {
            Err(error) if O::is_refusal(&error) => None,
            outcome => Some(outcome?),
        },
        None => None,
    };
    let answers = match parts {
        Some(answers) => answers,
        None => {
            let document = whole_document(link).await?;
            views
                .iter()
                .map(|view| Answer::new(evaluate(view, &document), &document))
                .collect()
        }
    };
    let answers = answers
        .into_iter()
        .enumerate()
        .map(|(index, answer)| (index, answer, Order::Document));
    Ok(vec![Fetched {
        answers: answers.collect(),
        nests: true,
    }])
}

async fn copies<O: PlainOrigin>(link: Link<'_, O>, path: &SimplePath) -> Result<Answer, O::Error> {
    let forest = Arc::new(Document::gather([&link.elements(&path.to_expr()).await?]));
    let tops: Vec<NodeId> = forest.children(NodeId::ROOT).collect();
    let Some(step) = path.nesting_step() else {
        return Ok(Answer::of_nodes(tops, &forest));
    };
    // `//a` gives each `a` again after the one that holds it. The inner node is the answer, and not
    // its second copy.
    let at_any_depth = [Step {
        axis: Axis::DescendantOrSelf,
        ..step.clone()
    }];
    let mut nodes = Vec::new();
    while let Some(&top) = tops.get(nodes.len()) {
        let inside = follow(&at_any_depth, &forest, &[top]);
        let repeats = tops
            .get(nodes.len()..nodes.len() + inside.len())
            .filter(|_| inside.first() == Some(&top));
        let is_same = |(&node, &repeat): (&NodeId, &NodeId)| {
            forest.string_value(node) == forest.string_value(repeat)
        };
        if !repeats.is_some_and(|repeats| inside.iter().zip(repeats).skip(1).all(is_same)) {
            return Err(O::garbled(
                "its answer to `//name` does not list the elements inside its own copies",
            ));
        }
        nodes.extend(inside);
    }
    Ok(Answer::of_nodes(nodes, &forest))
}

async fn whole_document<O: PlainOrigin>(link: Link<'_, O>) -> Result<Arc<Document>, O::Error> {
    let top_level = Expr::absolute(vec![Step::new(Axis::Child, Test::Node)]);
    let count = link
        .integers(&[top_level.clone().pass_to(Function::Count)])
        .await?[0];
    let root_element = Expr::absolute(vec![Step::new(Axis::Child, Test::Any)]);
    if count == 1 {
        return Ok(Document::gather([&link.elements(&root_element).await?]).into());
    }
    // Comments or instructions stand beside the root element. Not every server can send those.
    let reply = match link.nodes_checked_by(&top_level, &root_element).await {
        Err(error) if O::is_refusal(&error) => return direct::whole_document(link).await,
        outcome => outcome?,
    };
    let root_xml = Document::gather([&reply]).xml(NodeId::ROOT);
    let children = reply
        .root_element()
        .into_iter()
        .flat_map(|wrapper| reply.children(wrapper));
    let xml = |node| match reply.kind(node) {
        Kind::Text => None,
        Kind::Element => Some(root_xml.clone()),
        _ => Some(reply.xml(node)),
    };
    let nodes: Vec<String> = children.filter_map(xml).collect();
    let document = Document::parse(nodes.concat())
        .ok()
        .filter(|_| nodes.len() == count);
    document
        .map(Arc::new)
        .ok_or_else(|| O::garbled("it left out nodes beside the root element"))
}
