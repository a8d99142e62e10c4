//! What planning and fetching for a plain origin give.

use minview_xpath::Answer;

use crate::Order;

/// Answers that were rebuilt from the same copies.
#[derive(Debug)]
pub struct Fetched {
    /// Each with the index of its query, and the order that its nodes are known to be in.
    pub answers: Vec<(usize, Answer, Order)>,
    /// Whether an answer that lies inside another is that very node of the copy, and not a second
    /// copy.
    pub nests: bool,
}

/// One view of a plan, in words and XPath.
#[derive(Debug)]
pub struct Explained {
    /// What the origin is asked.
    pub view: String,
    /// The index of a query, and one way in which its answers come from the view.
    pub rebuilds: Vec<(usize, String)>,
}
