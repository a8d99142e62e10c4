//! The chapter's three inconsistencies, from its Definition 3.

use std::fmt;

use ahash::AHashMap;

use crate::time::Interval;
use crate::tree::Temporal;

/// Something that a temporal document must not have.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Inconsistency {
    /// `outside`, `gap`, `overlap` or `cycle`.
    pub kind: &'static str,
    /// An XPath to the element.
    pub path: String,
    /// When it holds, in the document's own spelling.
    pub interval: String,
    /// What is wrong, in words.
    pub cause: String,
}

/// Two elements of one thing, and the time between them or that they share.
pub(crate) struct Pair {
    pub(crate) earlier: usize,
    pub(crate) later: usize,
    pub(crate) interval: Interval,
}

impl fmt::Display for Inconsistency {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{} {} {}: {}",
            self.kind, self.path, self.interval, self.cause
        )
    }
}

impl Temporal {
    /// All its inconsistencies, in document order.
    pub fn check(&self) -> Vec<Inconsistency> {
        let name = |index: usize| {
            self.elements[index]
                .identifier
                .as_deref()
                .unwrap_or_default()
        };
        let (gaps, overlaps) = self.gaps_and_overlaps();
        let outside = self.outside().into_iter().map(|(index, interval)| {
            (
                index,
                "outside",
                interval,
                "it is outside its parent's lifespan".into(),
            )
        });
        let gaps = gaps.into_iter().map(
            |Pair {
                 earlier,
                 later,
                 interval,
             }| {
                (
                    later,
                    "gap",
                    interval,
                    format!("`{}` is nowhere after {}", name(later), self.path(earlier)),
                )
            },
        );
        let overlaps = overlaps.into_iter().map(
            |Pair {
                 earlier,
                 later,
                 interval,
             }| {
                (
                    later,
                    "overlap",
                    interval,
                    format!("`{}` is also at {}", name(later), self.path(earlier)),
                )
            },
        );
        let cycles = self.cycles().into_iter().map(|(index, interval)| {
            (
                index,
                "cycle",
                interval,
                format!("`{}` lies inside itself", name(index)),
            )
        });
        let mut all: Vec<_> = outside.chain(gaps).chain(overlaps).chain(cycles).collect();
        all.sort();
        let told = |(index, kind, interval, cause)| Inconsistency {
            kind,
            path: self.path(index),
            interval: self.scale.spell_interval(interval),
            cause,
        };
        all.into_iter().map(told).collect()
    }

    /// Type i: the times at which an element is there, and its parent is nowhere.
    pub(crate) fn outside(&self) -> Vec<(usize, Interval)> {
        let lifespan = |all: Vec<usize>| {
            Interval::joined(
                all.into_iter()
                    .map(|index| self.elements[index].interval)
                    .collect(),
            )
        };
        let lifespans: AHashMap<&str, Vec<Interval>> = self
            .things()
            .into_iter()
            .map(|(identifier, all)| (identifier, lifespan(all)))
            .collect();
        let mut found = Vec::new();
        for (index, element) in self.present() {
            let Some(parent) = element.parent.map(|parent| &self.elements[parent]) else {
                continue;
            };
            let own = Interval::joined(vec![parent.interval]);
            let lifespan = parent
                .identifier
                .as_deref()
                .and_then(|identifier| lifespans.get(identifier))
                .unwrap_or(&own);
            found.extend(
                element
                    .interval
                    .without(lifespan)
                    .into_iter()
                    .map(|part| (index, part)),
            );
        }
        found
    }

    /// Type ii: the places of a thing do not follow each other.
    pub(crate) fn gaps_and_overlaps(&self) -> (Vec<Pair>, Vec<Pair>) {
        let mut gaps = Vec::new();
        let mut overlaps = Vec::new();
        for all in self.things().into_values() {
            // The one that reaches furthest so far.
            let mut earlier = all[0];
            for &later in &all[1..] {
                let [before, own] = [earlier, later].map(|index| self.elements[index].interval);
                if before.end < own.start {
                    gaps.push(Pair {
                        earlier,
                        later,
                        interval: Interval {
                            start: before.end,
                            end: own.start,
                        },
                    });
                } else if before.end > own.start {
                    overlaps.push(Pair {
                        earlier,
                        later,
                        interval: before.and(own),
                    });
                }
                if own.end > before.end {
                    earlier = later;
                }
            }
        }
        (gaps, overlaps)
    }
}
