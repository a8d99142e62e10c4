//! The views of many documents in one request. What several documents are asked is sent once.

use ahash::AHashMap;
use bytes::Bytes;
use minview_views::Base;
use minview_views::extract::Request;
use minview_xml::{Decoder, Encoder, Garbled};

use crate::listing::Previous;
use crate::patch::{Offer, Otherwise};
use minview_protocol::{DocumentName, Result, Stamp};

/// The most documents in one batch.
pub const MAX_DOCUMENTS: usize = 4096;

/// A request for the views of many documents.
#[derive(Default)]
pub struct Batch {
    /// The distinct [questions](question).
    pub questions: Vec<Bytes>,
    /// Each document, the state to answer at, and the index of its question.
    pub documents: Vec<(DocumentName, Stamp, usize)>,
    indexes: AHashMap<Bytes, usize>,
}

/// The reply for one document.
#[derive(Debug)]
pub enum Part {
    /// Its views.
    Views(Bytes),
    /// The same, as a patch to the base that was offered.
    Patch(Bytes),
    /// None. Asking about this document alone gives the cause.
    Failed,
}

/// What is asked of one document: its views, and the base that the reply may be a patch to.
pub fn question(request: &Request, base: Option<&Base>) -> Bytes {
    let mut out = Encoder::default();
    request.encode(&mut out);
    base.inspect(|base| Offer::encode(base, &Otherwise::for_first_try(base), &mut out));
    out.into_bytes().into()
}

impl Batch {
    /// Adds a document.
    pub fn push(&mut self, name: DocumentName, at: Stamp, question: Bytes) {
        let index = *self
            .indexes
            .entry(question.clone())
            .or_insert(self.questions.len());
        if index == self.questions.len() {
            self.questions.push(question);
        }
        self.documents.push((name, at, index));
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut out = Encoder::default();
        out.number(self.questions.len() as u64);
        self.questions
            .iter()
            .for_each(|question| out.bytes(question));
        out.number(self.documents.len() as u64);
        let mut previous = Previous::default();
        for (name, at, question) in &self.documents {
            previous.encode(name, *at, &mut out);
            out.number(*question as u64);
        }
        out.into_bytes()
    }

    /// Reads a request's body. Every index in it is that of a question.
    pub fn decode(body: &Bytes) -> Result<Self> {
        let mut input = Decoder::new(body);
        let mut batch = Self::default();
        for _ in 0..count(&mut input)? {
            batch.questions.push(body.slice_ref(input.bytes()?));
        }
        let mut previous = Previous::default();
        for _ in 0..count(&mut input)? {
            let (name, at) = previous.decode(&mut input)?;
            let question = input.number()? as usize;
            batch
                .questions
                .get(question)
                .ok_or(Garbled("a question is missing"))?;
            batch.documents.push((name, at, question));
        }
        Ok(batch)
    }
}

impl Part {
    /// Adds it to a reply, which has one part for each document.
    pub fn encode(&self, out: &mut Encoder) {
        match self {
            Self::Failed => out.number(0),
            Self::Views(bytes) | Self::Patch(bytes) => {
                out.number(if matches!(self, Self::Views(_)) { 1 } else { 2 });
                out.bytes(bytes);
            }
        }
    }

    pub(crate) fn decode_all(reply: &Bytes, count: usize) -> Result<Vec<Self>, Garbled> {
        let mut input = Decoder::new(reply);
        let part = |_| {
            Ok(match input.number()? {
                1 => Self::Views(reply.slice_ref(input.bytes()?)),
                2 => Self::Patch(reply.slice_ref(input.bytes()?)),
                _ => Self::Failed,
            })
        };
        (0..count).map(part).collect()
    }
}

fn count(input: &mut Decoder<'_>) -> Result<u64, Garbled> {
    let count = Some(input.number()?).filter(|count| *count <= MAX_DOCUMENTS as u64);
    count.ok_or(Garbled("a batch is too large"))
}
