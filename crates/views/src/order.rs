//! The order of an answer.

/// Whether the nodes of an answer must be in document order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Order {
    /// They need not, where that saves bytes.
    Any,
    /// They must.
    #[default]
    Document,
}
