//! The reasons not to answer from views.

/// Why the cache cannot answer a query.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Miss {
    /// It has no view of the document.
    Cold,
    /// No view holds the nodes of this pattern, which the query reads.
    Uncovered(String),
    /// The query reads outside the copies that a plain origin gave.
    OutsideCopies,
    /// There is no telling what the query reads.
    Unbounded,
    /// Only the origin knows which attributes `id()` looks at.
    Identifiers,
}
