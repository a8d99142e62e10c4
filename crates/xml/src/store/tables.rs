//! What a document knows of its chunks: their sizes, and the links that lead from one to another.
//!
//! A large document has thousands of chunks, and reading each is a miss of the processor's cache.
//! So all that passes over many of them, be it an edit or a search by position, reads only these
//! tables.

use std::ops::Range;
use std::sync::Arc;

use super::chunk::{Chunk, FAR, Mark};
use super::{Document, NodeId};

/// After this many runs of other parents, the way through the chunk is the shorter one.
const MAX_OTHER_RUNS: usize = 64;

/// A chunk and its place in the link tables.
#[derive(Clone)]
pub(super) struct Piece {
    pub(super) chunk: Arc<Chunk>,
    pub(super) first_run: u32,
    pub(super) first_open_end: u32,
    records: u32,
    text_size: u32,
}

/// The children that a node has in a later chunk.
#[derive(Clone, Copy)]
pub(super) struct OuterRun {
    pub(super) parent: NodeId,
    chunk: u32,
    /// How many are not text, with those that gaps stand for.
    width: u32,
}

/// Where a node ends that its own chunk leaves open.
#[derive(Clone, Copy, Default)]
pub(super) struct End {
    pub(super) chunk: u32,
    pub(super) mark: Mark,
}

/// A node that is open after the last chunk of a document that is being built.
#[derive(Clone, Copy)]
pub(super) struct Unended {
    pub(super) node: NodeId,
    /// Its index among the ends.
    slot: usize,
}

impl Piece {
    pub(super) fn text_size(&self) -> usize {
        self.text_size as usize
    }

    pub(super) fn records(&self) -> usize {
        self.records as usize
    }

    pub(super) fn memory_size(&self) -> usize {
        Chunk::memory_size(self.records(), self.text_size())
    }
}

impl Document {
    /// Adds a chunk at the end.
    pub(super) fn push_chunk(&mut self, chunk: Chunk, unended: &mut Vec<Unended>) {
        let at = self.pieces.len();
        let first_run = self.runs.len() as u32;
        let first_open_end = self.open_ends.len() as u32;
        self.runs.extend(chunk.runs.iter().map(|run| OuterRun {
            parent: unended[unended.len() - 1 - run.level as usize].node,
            chunk: at as u32,
            width: run.width,
        }));
        for &mark in &chunk.closes {
            if let Some(Unended { slot, .. }) = unended.pop() {
                let chunk = at as u32;
                self.open_ends[slot] = End { chunk, mark };
            }
        }
        for &index in &chunk.opens {
            let node = NodeId::new(at, index.into());
            let slot = self.open_ends.len();
            unended.push(Unended { node, slot });
            self.open_ends.push(End::default());
        }
        self.pieces.push(Piece {
            first_run,
            first_open_end,
            records: chunk.len() as u32,
            text_size: chunk.text.len() as u32,
            chunk: chunk.into(),
        });
    }

    /// Adds some chunks of `source`, which has more after them. What is `unended` here stands for
    /// what is open there before them.
    pub(super) fn push_chunks_of(
        &mut self,
        source: &Self,
        chunks: Range<usize>,
        unended: &mut Vec<Unended>,
    ) {
        let first = &source.pieces[chunks.start];
        let after = &source.pieces[chunks.end];
        let start = self.pieces.len();
        let first_run = self.runs.len() as u32;
        let first_open_end = self.open_ends.len() as u32;
        // An end after these chunks gets a wrong place, until the chunk that has it is added.
        let moved = |chunk: u32| chunk - chunks.start as u32 + start as u32;
        let moved_node =
            |node: NodeId| NodeId::new(moved(node.chunk() as u32) as usize, node.index());
        let moved_end = |end: End| End {
            chunk: moved(end.chunk),
            ..end
        };

        let pieces = source.pieces[chunks.clone()].iter().map(|piece| Piece {
            first_run: piece.first_run - first.first_run + first_run,
            first_open_end: piece.first_open_end - first.first_open_end + first_open_end,
            ..piece.clone()
        });
        self.pieces.extend(pieces);

        let open_before = source.open_at(chunks.start);
        let runs = &source.runs[first.first_run as usize..after.first_run as usize];
        self.runs.extend(runs.iter().map(|run| OuterRun {
            parent: match open_before.binary_search(&run.parent) {
                Ok(depth) => unended[depth].node,
                Err(_) => moved_node(run.parent),
            },
            chunk: moved(run.chunk),
            width: run.width,
        }));

        let ends = &source.open_ends[first.first_open_end as usize..after.first_open_end as usize];
        self.open_ends.extend(ends.iter().copied().map(moved_end));

        let open_after = source.open_at(chunks.end);
        let still_open = open_after.partition_point(|node| node.chunk() < chunks.start);
        for (own, &node) in unended.drain(still_open..).zip(&open_before[still_open..]) {
            self.open_ends[own.slot] = moved_end(source.open_ends[source.end_slot(node)]);
        }
        for &node in &open_after[still_open..] {
            let node = moved_node(node);
            let slot = self.end_slot(node);
            unended.push(Unended { node, slot });
        }
    }

    /// The nodes that are open at the start of a chunk, from the root down.
    pub(super) fn open_at(&self, chunk: usize) -> Vec<NodeId> {
        let mut open: Vec<NodeId> = self.ancestors(NodeId::new(chunk, 0)).collect();
        open.reverse();
        open
    }

    /// For a node that ends in a later chunk.
    fn end_slot(&self, node: NodeId) -> usize {
        let piece = &self.pieces[node.chunk()];
        let link = piece.chunk.links[node.index()].end;
        piece.first_open_end as usize + usize::from(link & !FAR)
    }

    /// Passes `node` and later siblings a chunk at a time, if it is its parent's first child in a
    /// later chunk. It returns how many of them are not text, and what follows them.
    ///
    /// `may_reach` gets such a count, and a place after those siblings with no other before it.
    #[inline]
    pub(crate) fn pass_runs(
        &self,
        node: NodeId,
        may_reach: impl Fn(u32, NodeId) -> bool,
    ) -> Option<(u32, NodeId)> {
        let piece = &self.pieces[node.chunk()];
        let own = usize::from(piece.chunk.links[node.index()].parent ^ FAR);
        let run = piece.chunk.runs.get(own);
        let run = run.filter(|run| usize::from(run.first) == node.index())?;
        self.farthest_run(piece.first_run as usize + own, &may_reach)
            .or_else(|| {
                let next = self.end(NodeId::new(node.chunk(), run.last.into()));
                may_reach(run.width, next).then_some((run.width, next))
            })
    }

    /// The first node of the last run with the same parent that may be reached, and the width of
    /// the runs before it.
    fn farthest_run(
        &self,
        from: usize,
        may_reach: impl Fn(u32, NodeId) -> bool,
    ) -> Option<(u32, NodeId)> {
        let parent = self.runs[from].parent;
        let mut passed = 0;
        let mut farthest = from;
        for (index, run) in self.runs.iter().enumerate().skip(from + 1) {
            if run.parent == parent {
                let width = passed + self.runs[farthest].width;
                if !may_reach(width, NodeId::new(run.chunk as usize, 0)) {
                    break;
                }
                passed = width;
                farthest = index;
            } else if index - farthest > MAX_OTHER_RUNS {
                break;
            }
        }
        (farthest > from).then(|| {
            let chunk = self.runs[farthest].chunk as usize;
            let piece = &self.pieces[chunk];
            let first = piece.chunk.runs[farthest - piece.first_run as usize].first;
            (passed, NodeId::new(chunk, first.into()))
        })
    }
}
