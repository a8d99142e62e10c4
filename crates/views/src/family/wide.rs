//! The views that answer a query whatever some of its conditions say.
//!
//! They are made from what the query [reads](crate::reads), with those conditions taken off. For
//! `/r/i[@g = '1'][@id = '7']/n` without the second, there are two:
//!
//! | view | is |
//! | --- | --- |
//! | `/r/i/@g \| /r/i[@g = '1']/@id \| /r/i[@g = '1']/n` | Only the nodes that are read |
//! | `/r/i[@g = '1']` | The smallest whole elements that hold them |
//!
//! Either may be the cheaper one. Each is given only once the query has been derived from it.

use std::cell::Cell;

use minview_pattern::{Node, Pattern};
use minview_xpath::Expr;

use crate::Query;
use crate::cache::WHOLE_VIEWS;
use crate::derive::{Deriver, Offer, Providers, Recipe, Whole};
use crate::reads::{Reads, Usage};

/// A query that reads more patterns than this gets only whole elements.
const MAX_PATTERNS: usize = 24;
/// How many whole elements are tried before the whole document.
const MAX_TRIES: usize = 16;
/// The containment tests for each try.
const MAX_TESTS: usize = 2000;

/// What an origin gives of a view.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    /// Any nodes, with their paths.
    Paths,
    /// Copies of elements, with nothing around them.
    Copies,
}

/// Views that each answer `query`, and have none of the conditions for which `leave_out` holds. The
/// one with the fewest nodes is first. There is none for a query that calls `id()`.
pub fn wide_views(query: &Query, leave_out: &dyn Fn(&Expr) -> bool, form: Form) -> Vec<Query> {
    let mut reads = Reads::of(query.expr(), &[]).list;
    // The shells of other nodes may show which nodes there are, so those reads are spared first.
    reads.sort_by_key(|read| read.usage != Usage::Presence);
    let mut patterns = Vec::new();
    for read in &reads {
        let nodes = read.pattern.nodes.iter();
        let pattern: Pattern = nodes.map(|node| relaxed(node, leave_out)).collect();
        if !patterns.contains(&pattern) {
            patterns.push(pattern);
        }
    }
    let elements = whole_elements(query, &patterns, form);
    let only_read = (form == Form::Paths)
        .then(|| only_read(query, patterns))
        .flatten();
    let mut views: Vec<Query> = only_read.into_iter().chain(elements).collect();
    views.dedup();
    views
}

/// `node` without the conditions for which `leave_out` holds.
pub(crate) fn relaxed(node: &Node, leave_out: &dyn Fn(&Expr) -> bool) -> Node {
    let mut is_wider = false;
    let stays = |predicate: &&Expr| {
        // After a condition is gone, a position would count other nodes.
        let goes = leave_out(predicate) || is_wider && predicate.is_positional();
        is_wider |= goes;
        !goes
    };
    node.with_predicates(node.predicates().iter().filter(stays).cloned().collect())
}

/// The union of `patterns`, less those that the query can do without.
fn only_read(query: &Query, mut patterns: Vec<Pattern>) -> Option<Query> {
    let union = |patterns: &[Pattern]| {
        let mut paths: Vec<Expr> = patterns.iter().map(Pattern::to_expr).collect();
        // Families that read the same come to the same view.
        paths.sort_by_cached_key(Expr::to_string);
        let view = (1..=MAX_PATTERNS)
            .contains(&paths.len())
            .then(|| Expr::union(paths).into());
        view.filter(|view| answers(view, query, Form::Paths))
    };
    let mut view = union(&patterns)?;
    let mut index = 0;
    while index < patterns.len() {
        let spare = patterns.remove(index);
        match union(&patterns) {
            Some(smaller) => view = smaller,
            None => {
                patterns.insert(index, spare);
                index += 1;
            }
        }
    }
    Some(view)
}

/// The deepest elements on the way to `patterns` that hold all that the query reads.
fn whole_elements(query: &Query, patterns: &[Pattern], form: Form) -> Option<Query> {
    let mut starts: Vec<&[Node]> = Vec::new();
    for nodes in patterns.iter().map(|pattern| &pattern.nodes) {
        for start in (1..=nodes.len()).map(|length| &nodes[..length]) {
            if start.last().is_some_and(|last| last.label().is_element())
                && !starts.contains(&start)
            {
                starts.push(start);
            }
        }
    }
    let conditions = |start: &[Node]| {
        start
            .iter()
            .map(|node| node.predicates().len())
            .sum::<usize>()
    };
    starts.sort_by_key(|start| std::cmp::Reverse((start.len(), conditions(start))));
    let views = starts.into_iter().take(MAX_TRIES);
    let views = views.map(|start| Expr::absolute(Pattern::steps(start)).into());
    let whole = WHOLE_VIEWS.iter().rev().map(|(_, view)| view.clone());
    views.chain(whole).find(|view| answers(view, query, form))
}

/// Whether a cache that holds only `view` can answer `query`.
fn answers(view: &Query, query: &Query, form: Form) -> bool {
    recipe_from(view, query, form).is_some()
}

/// How such a cache would do it.
pub(crate) fn recipe_from(view: &Query, query: &Query, form: Form) -> Option<Recipe> {
    let mut providers = Providers::default();
    providers.insert(view);
    let offer = match form {
        Form::Paths => Offer::Placed,
        Form::Copies => Offer::Copies { nests: true },
    };
    let whole = WHOLE_VIEWS.iter().find(|(_, whole)| whole == view);
    let deriver = Deriver {
        providers: &providers,
        offer: &|_| offer,
        whole: whole.map_or_else(Whole::default, |&(extent, _)| Whole {
            extent,
            copy: (form == Form::Copies).then(|| view.clone()),
        }),
        is_indexed: false,
        tests: &Cell::new(MAX_TESTS),
    };
    deriver.derive(query).ok()
}
