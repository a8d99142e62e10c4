//! What a reply can be compressed against: the reply that the same views would have got at an
//! earlier version.
//!
//! A proxy builds that from the views it held then, and its origin from the document as it was. So
//! neither the old nodes nor their paths cross the link, and the new reply costs about as much as
//! its difference.

use std::sync::Arc;

use minview_xml::{Document, Encoder};
use minview_xpath::Answer;

use crate::Query;
use crate::extract::Request;

/// Some views of a plan, as they were at an earlier version.
#[derive(Clone, Debug)]
pub struct Base {
    /// What the origin calls that version.
    pub version: String,
    /// The views, by their indexes in the plan's request.
    pub views: Vec<usize>,
    /// Their [`base_reply`].
    pub reply: Arc<Vec<u8>>,
}

/// The reply to a request for all of `views`, whose `answers` have their nodes in `document`.
pub fn base_reply(views: &[Query], answers: &[Answer], document: &Document) -> Vec<u8> {
    let request = Request::for_all_of(views);
    let mut out = Encoder::default();
    request.encode_reply(answers, Some(document), &mut out);
    out.into_bytes()
}
