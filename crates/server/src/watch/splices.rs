//! What is remembered of an answer, and the splices from it to the next.

use std::io::Write;
use std::sync::LazyLock;

use minview_xml::{Hunk, PathSet, align, align_by_identity};
use minview_xpath::{Answer, Nodes};

use minview_protocol::Stamp;

use crate::{Feed, render};

/// A shorter list is aligned exactly by its hashes alone.
const LEAST_WITH_PATHS: usize = 128;
/// Following paths through operations takes time for each node and each operation. This bounds the
/// product.
const MAX_FOLLOWING: usize = 1 << 30;
/// The bytes of a splice's own JSON.
const SPLICE_SIZE: usize = 36;

static HASHER: LazyLock<ahash::RandomState> = LazyLock::new(ahash::RandomState::new);

/// Enough of an answer to tell how a later one differs.
pub(super) struct Outline {
    stamp: Stamp,
    /// A keyed hash of each node's XML, or of the scalar.
    hashes: Vec<u64>,
    /// These tell apart nodes that have the same XML.
    paths: Option<PathSet>,
}

impl Outline {
    pub(super) fn of(answer: &Answer, stamp: Stamp) -> Self {
        let paths = match answer {
            Answer::Nodes(Nodes::Stored(document, nodes)) if nodes.len() >= LEAST_WITH_PATHS => {
                Some(document.paths(nodes))
            }
            _ => None,
        };
        Self {
            stamp,
            hashes: hashes(answer),
            paths,
        }
    }

    pub(super) fn has_same_text(&self, other: &Self) -> bool {
        self.hashes == other.hashes
    }

    pub(super) fn memory_size(&self) -> usize {
        size_of_val(&self.hashes[..]) + self.paths.as_ref().map_or(0, PathSet::memory_size)
    }

    /// Writes the splices, without their brackets, that lead to `later`, whose nodes are `nodes`.
    pub(super) fn write_splices(
        &self,
        later: &Self,
        nodes: &Nodes,
        feed: Option<&Feed>,
        out: &mut Vec<u8>,
    ) {
        let node_size = |index| {
            let mut size = 0;
            nodes.write_xml(index, |part| size += part.len());
            size
        };
        let cost = |hunk: &Hunk| SPLICE_SIZE + hunk.new.clone().map(node_size).sum::<usize>();
        let by_text = align(&self.hashes, &later.hashes, cost);
        let is_least = matches!(&by_text[..], [only] if only.old.is_empty() || only.new.len() <= 1);
        let survivors = if is_least {
            None
        } else {
            feed.and_then(|feed| self.survivors(later, feed))
        };
        let by_identity =
            survivors.map(|survivors| align_by_identity(&self.hashes, &later.hashes, survivors));
        let is_cheaper = |hunks: &Vec<Hunk>| {
            hunks.iter().map(cost).sum::<usize>() < by_text.iter().map(cost).sum()
        };
        for hunk in by_identity.filter(is_cheaper).unwrap_or(by_text) {
            let separator = if out.is_empty() { "" } else { "," };
            // The splices before this one have made the list the new one up to here.
            let _ = write!(
                out,
                "{separator}{{\"at\":{},\"remove\":{},\"insert\":",
                hunk.new.start,
                hunk.old.len()
            );
            render::node_list(nodes, hunk.new, out);
            out.push(b'}');
        }
    }

    /// The nodes that both answers have, if the feed tells where every operation between them
    /// acted.
    fn survivors(&self, later: &Self, feed: &Feed) -> Option<Vec<(usize, usize)>> {
        let (before, after) = self.paths.as_ref().zip(later.paths.as_ref())?;
        let mut events = feed.since(self.stamp)?;
        events.truncate(events.iter().position(|event| event.stamp == later.stamp)? + 1);
        if events.iter().any(|event| event.is_opaque()) {
            return None;
        }
        let operations = events.iter().flat_map(|event| &event.operations);
        let edits: Vec<_> = operations
            .map(|operation| operation.placed_edit())
            .collect::<Option<_>>()?;
        (edits.len().saturating_mul(self.hashes.len()) <= MAX_FOLLOWING)
            .then(|| before.survivors(edits, after))
    }
}

fn hashes(answer: &Answer) -> Vec<u64> {
    let Answer::Nodes(nodes) = answer else {
        return vec![HASHER.hash_one(answer.to_strings())];
    };
    let mut xml = String::new();
    let hash = |index| {
        xml.clear();
        nodes.write_xml(index, |part| xml.push_str(part));
        HASHER.hash_one(&xml)
    };
    (0..nodes.len()).map(hash).collect()
}
