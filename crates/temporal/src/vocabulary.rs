//! The names that a chronicle adds to a document.

pub(crate) const NAMESPACE: &str = "urn:minview:temporal";
/// The element that holds one of the lists of attributes that its parent has had.
pub(crate) const ATTRIBUTES: &str = "attributes";
