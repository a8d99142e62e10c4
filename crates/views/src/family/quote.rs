//! What a wide view would cost, and how an origin tells that from a sample.

use minview_xml::{Decoder, Document, Encoder, Garbled};
use minview_xpath::{Answer, Nodes};

use crate::{Query, base_reply};

/// A sample is this many runs of neighbours, as text compresses against what is near it.
pub(super) const RUNS: usize = 4;
/// What a node of a view takes in a cache beside its subtree: its bookmark and its shells.
const MEMORY_PER_NODE: usize = 64;

/// The estimate for one view, in a typical document of those that it is asked for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Quote {
    /// The bytes on the link, as compressed as the link is.
    pub bytes: u64,
    /// The bytes of its XML.
    pub text: u64,
    /// What it takes in a cache, in all of the documents together.
    pub memory: u64,
    /// Whether a larger sample would tell more.
    pub is_rough: bool,
}

impl Quote {
    /// Writes the quote.
    pub fn encode(&self, out: &mut Encoder) {
        for number in [self.bytes, self.text, self.memory, self.is_rough.into()] {
            out.number(number);
        }
    }

    /// Reads what [`Self::encode`] wrote.
    pub fn decode(input: &mut Decoder<'_>) -> Result<Self, Garbled> {
        Ok(Self {
            bytes: input.number()?,
            text: input.number()?,
            memory: input.number()?,
            is_rough: input.number()? != 0,
        })
    }
}

/// A part of the reply that a view would get, from one document or from several.
#[derive(Debug, Default)]
pub struct Sample {
    reply: Vec<u8>,
    /// About how long the replies would be in full.
    full_length: f64,
    text: usize,
    memory: f64,
    documents: usize,
}

impl Sample {
    /// Adds about `most` bytes of the view's `answer` in one document.
    pub fn add(&mut self, view: &Query, answer: &Answer, most: usize) {
        let text = answer.text_size();
        let part = match answer {
            Answer::Nodes(nodes) if text > most => {
                Answer::Nodes(runs_of(nodes, most as f64 / text as f64))
            }
            _ => answer.clone(),
        };
        let nothing = Document::empty_excerpt();
        let (document, count) = match answer {
            Answer::Nodes(Nodes::Stored(document, nodes)) => (&**document, nodes.len()),
            _ => (&nothing, 0),
        };
        let share = (part.text_size() + 1) as f64 / (text + 1) as f64;
        let reply = base_reply(std::slice::from_ref(view), &[part], document);
        self.full_length += reply.len() as f64 / share;
        self.reply.extend(&reply[..reply.len().min(2 * most)]);
        self.text += text;
        // An index takes about as much again as the nodes do beside their text.
        let per_byte = document.memory_size() as f64 / document.text_size().max(1) as f64;
        self.memory += text as f64 * (2.0 * per_byte - 1.0).clamp(1.0, 16.0)
            + (count * MEMORY_PER_NODE) as f64;
        self.documents += 1;
    }

    /// The bytes to compress as the link would.
    pub fn reply(&self) -> &[u8] {
        &self.reply
    }

    /// The quote for `documents` documents like those sampled, where [`Self::reply`] takes
    /// `on_link` bytes.
    pub fn quote(&self, on_link: usize, documents: usize) -> Quote {
        let sampled = self.documents.max(1) as f64;
        let ratio = on_link as f64 / self.reply.len().max(1) as f64;
        Quote {
            bytes: (self.full_length * ratio / sampled).ceil() as u64,
            text: (self.text as f64 / sampled).ceil() as u64,
            memory: (self.memory / sampled * documents as f64) as u64,
            is_rough: false,
        }
    }
}

/// About `share` of the nodes, in evenly spread runs.
fn runs_of(nodes: &Nodes, share: f64) -> Nodes {
    fn pick<T: Clone>(all: &[T], share: f64) -> impl Iterator<Item = T> {
        let parts = all.chunks(all.len().div_ceil(RUNS).max(1));
        parts
            .flat_map(move |part| {
                part.iter()
                    .take((part.len() as f64 * share).ceil() as usize)
            })
            .cloned()
    }
    match nodes {
        Nodes::Stored(document, all) => Nodes::Stored(document.clone(), pick(all, share).collect()),
        Nodes::Written(all) => Nodes::Written(pick(all, share).collect()),
        Nodes::Sliced(_) => nodes.clone(),
    }
}
