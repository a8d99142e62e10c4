//! Finding, in one small exchange, the documents of a pattern in which some views select nothing.
//!
//! Naming each document and its version would cost several bytes apiece. So the origin names only
//! those that have an answer, and sends digests of the names and states of all the others. The proxy
//! follows the same documents. Where its own digest is the same, it knows at which states the views
//! are blank.
//!
//! The names are spread over several digests, so a write that is still on its way to the proxy
//! spoils only one of them.

use ahash::AHashSet;
use minview_protocol::{DocumentName, Result, Stamp};
use minview_views::extract::Selection;
use minview_views::{CachePlan, Query, Supply};
use minview_xml::{Decoder, Encoder, PathSet};
use minview_xpath::{Answer, Type};
use sha2::{Digest, Sha256};

use crate::listing::Previous;

const DIGESTS: usize = 16;

/// What an origin has found in all the documents of a pattern.
#[derive(Debug, PartialEq, Eq)]
pub struct Survey {
    /// Those that have an answer, in the order of their names.
    others: Vec<DocumentName>,
    /// Of all the rest.
    digests: [u64; DIGESTS],
}

/// Whether an answer is what a view of its type gives where it finds nothing.
pub fn is_blank(answer: &Answer) -> bool {
    match answer {
        Answer::Nodes(nodes) => nodes.is_empty(),
        Answer::Number(number) => number.to_bits() == 0,
        Answer::String(text) => text.is_empty(),
        Answer::Boolean(value) => !value,
    }
}

/// What the origin would send for a plan whose views are all [blank](is_blank).
pub fn blank_supply(plan: &CachePlan) -> Supply {
    let blank = |view: &Query| match view.expr().value_type() {
        Type::Nodes => Selection::Paths(PathSet::default()),
        Type::Number => Selection::Data(Answer::Number(0.0)),
        Type::String => Selection::Data(Answer::String("".into())),
        Type::Boolean => Selection::Data(Answer::Boolean(false)),
    };
    Supply::extracted(plan.wanted().map(blank).collect(), None)
}

impl Survey {
    /// Both lists are in the order of the names.
    pub fn new(blank: &[(DocumentName, Stamp)], others: Vec<DocumentName>) -> Self {
        Self {
            others,
            digests: digests(blank),
        }
    }

    /// Those of `known` in which the views are blank at just these states. `known` has all documents
    /// of the pattern, in the order of their names.
    pub fn blank_among(&self, mut known: Vec<(DocumentName, Stamp)>) -> Vec<(DocumentName, Stamp)> {
        let others: AHashSet<&DocumentName> = self.others.iter().collect();
        known.retain(|(name, _)| !others.contains(name));
        let own = digests(&known);
        known.retain(|(name, _)| own[place(name)] == self.digests[place(name)]);
        known
    }

    /// As the body of a reply.
    pub fn encode(&self) -> Vec<u8> {
        let mut out = Encoder::default();
        self.digests.iter().for_each(|digest| out.number(*digest));
        out.number(self.others.len() as u64);
        let mut previous = Previous::default();
        for name in &self.others {
            previous.encode(name, Stamp::default(), &mut out);
        }
        out.into_bytes()
    }

    /// Reads such a body.
    pub fn decode(body: &[u8]) -> Result<Self> {
        let mut input = Decoder::new(body);
        let mut digests = [0; DIGESTS];
        for digest in &mut digests {
            *digest = input.number()?;
        }
        let mut previous = Previous::default();
        let count = input.number()?;
        let others = (0..count).map(|_| Ok(previous.decode(&mut input)?.0));
        Ok(Self {
            others: others.collect::<Result<_>>()?,
            digests,
        })
    }
}

fn place(name: &DocumentName) -> usize {
    crc32fast::hash(name.as_str().as_bytes()) as usize % DIGESTS
}

fn digests(documents: &[(DocumentName, Stamp)]) -> [u64; DIGESTS] {
    let mut hashers: [Sha256; DIGESTS] = Default::default();
    for (name, stamp) in documents {
        // No name has a line break in it.
        hashers[place(name)].update(format!("{name}\n{stamp}\n"));
    }
    let start = |digest: &[u8]| digest.first_chunk().copied().map_or(0, u64::from_le_bytes);
    hashers.map(|hasher| start(&hasher.finalize()))
}

#[cfg(test)]
mod tests {
    use minview_testkit::for_seeds;

    use super::*;

    #[test]
    fn a_document_counts_as_blank_only_at_the_state_where_it_was() {
        for_seeds(200, |_, mut rng| {
            let state = |index| (format!("d/{index:03}").parse().unwrap(), Stamp::new_epoch());
            let all: Vec<(DocumentName, Stamp)> = (0..200).map(state).collect();
            let (others, blank): (Vec<_>, Vec<_>) =
                all.iter().cloned().partition(|_| rng.usize(..9) == 0);
            let sent = Survey::new(&blank, others.into_iter().map(|(name, _)| name).collect());
            let survey = Survey::decode(&sent.encode()).unwrap();
            assert_eq!(survey.blank_among(all.clone()), blank);

            // The proxy lacks one document, and has another at a later version.
            let mut known = all;
            known.remove(rng.usize(..200));
            let later = &mut known[rng.usize(..199)].1;
            *later = later.next();
            let found = survey.blank_among(known);
            assert!(found.iter().all(|state| blank.contains(state)));
            assert!(found.len() > blank.len() * 2 / 3);
        });
    }
}
