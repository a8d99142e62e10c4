//! Node-sets of subexpressions, kept for one version of a document.
//!
//! What is kept is each stretch of a path from the root that ends in a predicate. Queries that
//! start alike then share the work on those predicates, which is nearly all the work there is.

use std::sync::{Arc, Mutex, PoisonError};

use ahash::AHashMap;
use minview_xml::NodeId;

use super::compile::StepOp;

use crate::Step;

/// A bounded store of node-sets. It is right only for the document that it was first used with.
#[derive(Debug)]
pub struct Memo {
    max_bytes: usize,
    /// When the first is half full it becomes the second. What is used moves back to the first.
    generations: Mutex<[Generation; 2]>,
}

#[derive(Debug, Default)]
struct Generation {
    sets: AHashMap<Vec<Step>, Arc<[NodeId]>>,
    bytes: usize,
}

/// About what a step or an expression takes in a key.
const BYTES_PER_TERM: usize = 96;

impl Memo {
    /// An empty store of at most about `max_bytes`.
    pub fn new(max_bytes: usize) -> Self {
        Self {
            max_bytes,
            generations: Mutex::default(),
        }
    }

    /// About how many bytes of memory it takes now.
    pub fn memory_size(&self) -> usize {
        let generations = self.generations.lock();
        let generations = generations.unwrap_or_else(PoisonError::into_inner);
        generations.iter().map(|generation| generation.bytes).sum()
    }

    fn get(&self, key: &[Step]) -> Option<Arc<[NodeId]>> {
        let mut generations = self
            .generations
            .lock()
            .unwrap_or_else(PoisonError::into_inner);
        if let Some(nodes) = generations[0].sets.get(key) {
            return Some(nodes.clone());
        }
        let (key, nodes) = generations[1].sets.remove_entry(key)?;
        drop(generations);
        self.insert(key, nodes.clone());
        Some(nodes)
    }

    fn insert(&self, key: Vec<Step>, nodes: Arc<[NodeId]>) {
        let terms: usize = key
            .iter()
            .flat_map(|step| &step.predicates)
            .map(crate::Expr::size)
            .sum();
        let bytes = size_of_val(&*nodes) + BYTES_PER_TERM * (key.len() + terms);
        let mut generations = self
            .generations
            .lock()
            .unwrap_or_else(PoisonError::into_inner);
        if bytes > self.max_bytes / 2 {
            return;
        } else if generations[0].bytes + bytes > self.max_bytes / 2 {
            generations[1] = std::mem::take(&mut generations[0]);
        }
        generations[0].bytes += bytes;
        generations[0].sets.insert(key, nodes);
    }
}

/// A place in a path: a step, and how many of its [stages](StepOp::stages) are done.
type Stretch = (usize, usize);

/// Each key repeats the ones before it, so only the first few are kept.
const MAX_STRETCHES: usize = 8;

/// The memo's part in following one path from the root.
pub(super) struct Stretches<'a> {
    memo: Option<&'a Memo>,
    steps: &'a [StepOp],
    all: Vec<Stretch>,
}

impl<'a> Stretches<'a> {
    pub(super) fn of(steps: &'a [StepOp], memo: Option<&'a Memo>) -> Self {
        let with_source = steps
            .iter()
            .take_while(|step| step.source.is_some())
            .enumerate();
        let all =
            with_source.flat_map(|(at, step)| (1..=step.stages()).map(move |stage| (at, stage)));
        Self {
            memo,
            steps,
            all: all.take(MAX_STRETCHES).collect(),
        }
    }

    /// The longest stretch whose nodes are known.
    pub(super) fn longest_known(&self) -> Option<(Stretch, Vec<NodeId>)> {
        self.all
            .iter()
            .rev()
            .find_map(|&stretch| Some((stretch, self.memo?.get(&self.key(stretch))?.to_vec())))
    }

    pub(super) fn record(&self, stretch: Stretch, nodes: &[NodeId]) {
        if let Some(memo) = self.memo.filter(|_| self.all.contains(&stretch)) {
            memo.insert(self.key(stretch), nodes.into());
        }
    }

    fn key(&self, (at, stage): Stretch) -> Vec<Step> {
        let mut key: Vec<Step> = self.steps[..=at]
            .iter()
            .filter_map(|step| step.source.clone())
            .collect();
        if self.steps[at].positional.is_empty() {
            key[at].predicates.truncate(stage);
        }
        key
    }
}
