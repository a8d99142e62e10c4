//! A query as the key of a view, with what has been worked out about it.

use std::borrow::Cow;
use std::hash::{Hash, Hasher};
use std::sync::{Arc, OnceLock};

use minview_pattern::Pattern;
use minview_xpath::Expr;

use crate::reads::Reads;
use crate::shape::digest;

/// An expression that is cheap to clone, hash and compare.
#[derive(Clone, Debug)]
pub struct Query(Arc<Analysed>);

#[derive(Debug)]
struct Analysed {
    expr: Expr,
    /// Other forms with the same answer at present, to look for in views.
    equivalents: Vec<Expr>,
    hash: u64,
    patterns: OnceLock<Option<Vec<Pattern>>>,
    reads: OnceLock<Reads>,
    memory_size: OnceLock<usize>,
    /// How many caches hold this very allocation.
    sharers: usize,
}

/// What a cache, its indexes and the budget take for each view, whatever its query.
const PER_VIEW: usize = 550;
/// What a query takes, and each expression or step in it. Both were measured on the heap.
const PER_QUERY: usize = 200;
const PER_TERM: usize = 100;

impl Query {
    /// A query that also has the answer of each of `equivalents`, though perhaps only as long as a
    /// DTD holds.
    pub fn with_equivalents(expr: Expr, equivalents: Vec<Expr>) -> Self {
        Self::new(expr, equivalents, 1)
    }

    fn new(expr: Expr, equivalents: Vec<Expr>, sharers: usize) -> Self {
        Self(
            Analysed {
                hash: digest(&expr),
                expr,
                equivalents,
                patterns: OnceLock::new(),
                reads: OnceLock::new(),
                memory_size: OnceLock::new(),
                sharers,
            }
            .into(),
        )
    }

    /// The same query, for `caches` caches to hold. Each counts only its share of the memory.
    pub fn shared_by(&self, caches: usize) -> Self {
        Self::new(
            self.expr().clone(),
            self.equivalents().to_vec(),
            caches.max(1),
        )
    }

    /// The same query, for a cache to keep. A new copy has no spare capacity and none of what was
    /// worked out to plan it, so it takes half as much.
    pub(crate) fn for_keeping(&self) -> Self {
        if self.0.sharers > 1 {
            self.clone()
        } else {
            self.shared_by(1)
        }
    }

    /// The syntax tree.
    pub fn expr(&self) -> &Expr {
        &self.0.expr
    }

    /// About how many bytes a cache needs for it, with its places in the indexes.
    pub fn memory_size(&self) -> usize {
        *self.0.memory_size.get_or_init(|| {
            let forms = [self.expr()].into_iter().chain(self.equivalents());
            let trees: usize = forms
                .map(|form| PER_TERM * form.size() + form.to_string().len())
                .sum();
            PER_VIEW + (PER_QUERY + trees) / self.0.sharers
        })
    }

    /// Whether the two are the same, or are paths whose answers may have a node in common, at any
    /// depth.
    pub fn may_overlap(&self, other: &Self) -> bool {
        let pairs = |(ours, theirs): (&[Pattern], &[Pattern])| {
            ours.iter()
                .any(|a| theirs.iter().any(|b| a.overlap(b).any()))
        };
        self == other || self.patterns().zip(other.patterns()).is_some_and(pairs)
    }

    pub(crate) fn equivalents(&self) -> &[Expr] {
        &self.0.equivalents
    }

    /// The patterns whose union it is, if it has that form and cannot fail.
    pub(crate) fn patterns(&self) -> Option<&[Pattern]> {
        self.0
            .patterns
            .get_or_init(|| self.find_patterns())
            .as_deref()
    }

    /// The same, or none. If they have not been worked out before, they are not kept.
    pub(crate) fn passing_patterns(&self) -> Cow<'_, [Pattern]> {
        if self.0.patterns.get().is_some() || self.0.sharers > 1 {
            self.patterns().unwrap_or_default().into()
        } else {
            self.find_patterns().unwrap_or_default().into()
        }
    }

    fn find_patterns(&self) -> Option<Vec<Pattern>> {
        Pattern::of(self.expr()).filter(|_| !self.expr().can_fail())
    }

    pub(crate) fn reads(&self) -> &Reads {
        self.0.reads.get_or_init(|| match self.patterns() {
            Some(patterns) => Reads::of_all(patterns.iter().map(Pattern::to_expr)),
            None => Reads::of(self.expr(), &[]),
        })
    }
}

impl From<Expr> for Query {
    fn from(expr: Expr) -> Self {
        Self::with_equivalents(expr, Vec::new())
    }
}

impl PartialEq for Query {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0) || self.0.hash == other.0.hash && self.expr() == other.expr()
    }
}

impl Eq for Query {}

impl Hash for Query {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u64(self.0.hash);
    }
}

impl std::fmt::Display for Query {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.expr().fmt(f)
    }
}
