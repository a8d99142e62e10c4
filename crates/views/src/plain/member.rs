//! A query as a member of a group.

use minview_pattern::{Edge, Label, Node, Pattern};
use minview_xpath::Expr;

/// A query that views can cover.
pub(super) struct Member {
    pub(super) query: usize,
    pub(super) patterns: Vec<Pattern>,
    /// The elements that are its answers or hold them.
    pub(super) targets: Vec<Pattern>,
}

impl Member {
    pub(super) fn new(query: usize, expr: &Expr) -> Option<Self> {
        let patterns = Pattern::of(expr).filter(|patterns| !patterns.is_empty())?;
        let targets = patterns
            .iter()
            .map(targets)
            .collect::<Option<Vec<_>>>()?
            .concat();
        Some(Self {
            query,
            patterns,
            targets,
        })
    }
}

/// `None` where an answer may be the root or stand beside the root element.
fn targets(pattern: &Pattern) -> Option<Vec<Pattern>> {
    let (last, before) = pattern.nodes.split_last()?;
    if last.label().is_element() {
        return Some(vec![pattern.clone()]);
    }
    let is_inside_element =
        last.label().is_attribute() || *last.label().test() == minview_xpath::Test::Text;
    if before.is_empty() && !(is_inside_element && last.edge == Edge::Descendant) {
        return None;
    }
    let holds = Expr::relative(vec![last.step()]);
    let mut owners: Vec<Pattern> = Vec::new();
    if let Some((owner, above)) = before.split_last() {
        owners.push(
            above
                .iter()
                .cloned()
                .chain([owner.filtered(holds.clone())])
                .collect(),
        );
    }
    if last.edge == Edge::Descendant {
        owners.push(
            before
                .iter()
                .cloned()
                .chain([Node::new(Edge::Descendant, Label::ELEMENT, vec![holds])])
                .collect(),
        );
    }
    Some(owners)
}
