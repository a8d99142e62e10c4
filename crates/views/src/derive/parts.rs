//! Taking a path apart, where no one view contains it as it stands.
//!
//! | held | query | parts |
//! | --- | --- | --- |
//! | `i[@g = '1']` | `i[@g = '1'][v > 2][1]` | The nodes before the position, which the proxy then counts |
//! | `i[@g = '1']`, `i[@g = '2']` | `i[@g = '1' or @g = '2']` | One for each alternative |
//! | `i[@t < 5]`, `i[@t >= 5]` | `i[@t > 2][@t < 8]` | One for each view that holds a stretch of the range |

use minview_pattern::{Edge, Node, Pattern};
use minview_xpath::{Expr, Function};

use super::{Deriver, Offer, Variable, Variables};

/// The longest `or` that is taken apart.
const MAX_ALTERNATIVES: usize = 128;
/// The most views that one range is put together from.
const MAX_STRETCHES: usize = 32;

impl Deriver<'_> {
    /// Applies the last positions of `pattern` to the nodes that they count, if views give those.
    ///
    /// A position counts the siblings that passed the predicates before it. Those are exactly the
    /// answers of the path up to there, so no other sibling need be held.
    pub(super) fn by_rank(
        &self,
        pattern: &Pattern,
        splits: usize,
        variables: &mut Variables,
    ) -> Option<Expr> {
        let at = pattern.nodes.iter().rposition(is_ranked)?;
        let (above, [node, rest @ ..]) = pattern.nodes.split_at(at) else {
            return None;
        };
        let first = node.predicates().iter().position(Expr::is_positional)?;
        let (conditions, predicates) = node.predicates().split_at(first);
        let counted = above.iter().cloned();
        let counted = counted.chain([node.with_predicates(conditions.to_vec())]);
        variables.attempt(|variables| {
            let nodes = self.compensate(&counted.collect(), splits, variables)?;
            let predicates = predicates.to_vec();
            let ranked = if node.edge == Edge::Child && selects_at_most_one(above) {
                Expr::Filter(nodes.into(), predicates)
            } else if variables
                .views()
                .all(|view| (self.offer)(view) == Offer::Placed)
            {
                Expr::Variable(variables.push(Variable::Ranked { nodes, predicates }, Vec::new()))
            } else {
                // Copies do not know their parents.
                return None;
            };
            Some(ranked.then(Pattern::steps(rest)))
                .filter(|expr| self.sources(expr, variables).is_ok())
        })
    }

    /// The union of one path for each operand of the first `or` on the spine.
    pub(super) fn by_alternatives(
        &self,
        pattern: &Pattern,
        splits: usize,
        variables: &mut Variables,
    ) -> Option<Expr> {
        let splits = splits.checked_sub(1)?;
        let parts = alternatives(pattern)?;
        variables.attempt(|variables| {
            let parts = parts.map(|part| self.compensate(&part, splits, variables));
            parts.collect::<Option<_>>().map(Expr::union)
        })
    }

    /// The union of stretches of a range, from its low end up, each of which one view contains.
    pub(super) fn by_stretches(
        &self,
        pattern: &Pattern,
        variables: &mut Variables,
    ) -> Option<Expr> {
        variables.attempt(|variables| {
            let mut parts = Vec::new();
            let mut rest = pattern.clone();
            while parts.len() < MAX_STRETCHES {
                let (part, later) = self.first_stretch(&rest, variables)?;
                parts.push(part);
                if let Some(last) = self.by_containment(&later, variables) {
                    parts.push(last);
                    return Some(Expr::union(parts));
                }
                rest = later;
            }
            None
        })
    }

    /// The longest start of a range that one view gives, and the pattern for what is left.
    fn first_stretch(
        &self,
        pattern: &Pattern,
        variables: &mut Variables,
    ) -> Option<(Expr, Pattern)> {
        let ranges = pattern.ranges();
        if !ranges.iter().any(|range| range.is_wide()) {
            return None;
        }
        let held = self.candidates(pattern).flat_map(|(_, wide)| wide.ranges());
        let mut starts: Vec<_> = held
            .filter_map(|held| {
                let own = ranges.iter().find(|own| own.subject == held.subject)?;
                let holds_start = held.low <= own.low && own.low <= held.high;
                (holds_start && held.high < own.high).then_some((own, held))
            })
            .collect();
        starts.sort_by(|(_, a), (_, b)| b.high.total_cmp(&a.high));
        starts.iter().find_map(|(own, held)| {
            let [start, later] = pattern.split(own, held);
            Some((self.by_containment(&start, variables)?, later))
        })
    }
}

pub(super) fn is_ranked(node: &Node) -> bool {
    !node.split_predicates().0.is_empty()
}

/// Whether a path from the root, whose nodes have children, selects at most one of them.
fn selects_at_most_one(path: &[Node]) -> bool {
    let picks_one =
        |predicate: &Expr| matches!(predicate, Expr::Number(_) | Expr::Call(Function::Last, _));
    path.iter().enumerate().all(|(depth, node)| {
        // There is one root element.
        node.edge == Edge::Child && (depth == 0 || node.predicates().iter().any(picks_one))
    })
}

/// One pattern for each operand of the first `or` on the spine.
fn alternatives(pattern: &Pattern) -> Option<impl Iterator<Item = Pattern>> {
    pattern.nodes.iter().enumerate().find_map(|(at, node)| {
        let (ranking, plain) = node.split_predicates();
        let mut conjuncts: Vec<&Expr> = plain.iter().flat_map(Expr::conjuncts).collect();
        let is_choice = |expr: &&Expr| match expr {
            Expr::Or(any) => any.len() <= MAX_ALTERNATIVES && !any.iter().any(Expr::is_positional),
            _ => false,
        };
        let choice = conjuncts.remove(conjuncts.iter().position(is_choice)?);
        let with = move |operand: &Expr| {
            let predicates = ranking
                .iter()
                .chain(conjuncts.iter().copied())
                .chain([operand]);
            let mut nodes = pattern.nodes.clone();
            nodes[at] = node.with_predicates(predicates.cloned().collect());
            Pattern { nodes }
        };
        Some(choice.operands().map(with))
    })
}
