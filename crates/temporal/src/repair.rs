//! Mending a document by the chapter's reduction, expansion and duplication (section 4).
//!
//! Expansion can bring new inconsistencies, so it runs once and first. Reduction then mends what is
//! left. That ends, as each of its steps takes time away from an element or parts a thing in two.

use ahash::AHashSet;

use crate::check::Pair;
use crate::time::Interval;
use crate::tree::{Child, Temporal};

/// How to mend a document.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Method {
    /// Intervals only get shorter. A thing with a gap becomes two.
    Reduction,
    /// Gaps are closed, and parents made to outlast their children, before anything is cut.
    Expansion,
}

impl Temporal {
    /// Removes all inconsistencies, and says what it has changed.
    pub fn repair(&mut self, method: Method) -> Vec<String> {
        let mut changes = Vec::new();
        // An identifier that an XPath gives cannot be changed, so such a thing cannot be parted.
        if method == Method::Expansion || self.options.identity_attribute().is_none() {
            self.close_gaps(&mut changes);
        }
        if method == Method::Expansion {
            self.expand_parents(&mut changes);
        }
        while self.reduce(&mut changes) {
            self.settle();
        }
        changes
    }

    fn close_gaps(&mut self, changes: &mut Vec<String>) {
        for Pair {
            earlier, interval, ..
        } in self.gaps_and_overlaps().0
        {
            self.expand(earlier, interval, changes);
        }
        self.settle();
    }

    /// Each round reaches one level further up.
    fn expand_parents(&mut self, changes: &mut Vec<String>) {
        loop {
            let things = self.things();
            let nearest = |(child, part): (usize, Interval)| {
                let parent = self.elements[child].parent?;
                let Some(all) = self.elements[parent]
                    .identifier
                    .as_deref()
                    .and_then(|identifier| things.get(identifier))
                else {
                    return Some((parent, part));
                };
                // The chapter's youngest edge for a time after the lifespan, and its oldest for one
                // before.
                let before = all
                    .iter()
                    .filter(|&&index| self.elements[index].interval.end <= part.start);
                Some((
                    *before
                        .max_by_key(|&&index| self.elements[index].interval.end)
                        .unwrap_or(&all[0]),
                    part,
                ))
            };
            let wanted: Vec<(usize, Interval)> =
                self.outside().into_iter().filter_map(nearest).collect();
            if wanted.is_empty() {
                return;
            }
            for (index, part) in wanted {
                self.expand(index, part, changes);
            }
            self.settle();
        }
    }

    fn expand(&mut self, index: usize, part: Interval, changes: &mut Vec<String>) {
        let old = self.elements[index].interval;
        let new = Interval {
            start: old.start.min(part.start),
            end: old.end.max(part.end),
        };
        if new != old {
            changes.push(format!(
                "expanded {} from {} to {}",
                self.path(index),
                self.scale.spell_interval(old),
                self.scale.spell_interval(new)
            ));
            self.set_interval(index, new);
        }
    }

    /// Mends the inconsistencies of one kind, and says whether there were any.
    fn reduce(&mut self, changes: &mut Vec<String>) -> bool {
        let (gaps, overlaps) = self.gaps_and_overlaps();
        // The root is never cut, as a document must have one.
        let other = |pair: &Pair| {
            if pair.later == 0 {
                pair.earlier
            } else {
                pair.later
            }
        };
        let (cuts, cause) = if !overlaps.is_empty() {
            (
                overlaps
                    .iter()
                    .map(|pair| (other(pair), pair.interval))
                    .collect(),
                "an overlap",
            )
        } else if !gaps.is_empty() && self.options.identity_attribute().is_some() {
            self.part_things(&gaps, changes);
            return true;
        } else if !gaps.is_empty() {
            (
                gaps.iter()
                    .map(|pair| (other(pair), self.elements[other(pair)].interval))
                    .collect(),
                "a gap",
            )
        } else {
            let outside = self.outside();
            if outside.is_empty() {
                (self.cycles(), "a cycle")
            } else {
                (outside, "its parent's lifespan")
            }
        };
        // A cut changes all that is inside the element, so those wait for the next round.
        let mut is_cut = vec![false; self.elements.len()];
        let mut cuts: Vec<(usize, Interval)> = cuts;
        cuts.sort();
        for &(index, part) in &cuts {
            if std::iter::successors(Some(index), |&index| self.elements[index].parent)
                .all(|index| !is_cut[index])
            {
                is_cut[index] = true;
                self.cut(index, part, cause, changes);
            }
        }
        !cuts.is_empty()
    }

    /// The chapter's duplication: from each gap on, a thing gets a new identifier.
    fn part_things(&mut self, gaps: &[Pair], changes: &mut Vec<String>) {
        let mut taken: AHashSet<String> = self
            .elements
            .iter()
            .filter_map(|element| element.identifier.clone())
            .collect();
        let after_gap: AHashSet<usize> = gaps.iter().map(|gap| gap.later).collect();
        let things: Vec<(String, Vec<usize>)> = self
            .things()
            .into_iter()
            .map(|(name, all)| (name.into(), all))
            .collect();
        for (old, all) in things {
            let mut unused = (2..)
                .map(|number| format!("{old}-{number}"))
                .filter(|name| taken.insert(name.clone()));
            let mut new = None;
            for index in all {
                if after_gap.contains(&index) {
                    new = unused.next();
                }
                if let Some(new) = &new {
                    changes.push(format!(
                        "renamed `{old}` to `{new}` at {}, for a gap",
                        self.path(index)
                    ));
                    self.elements[index].identifier = Some(new.clone());
                    self.elements[index].is_changed = true;
                }
            }
        }
    }

    /// The chapter's deletion of an edge in an interval.
    fn cut(&mut self, index: usize, part: Interval, cause: &str, changes: &mut Vec<String>) {
        let old = self.elements[index].interval;
        let left = old.without(&[part]);
        let spelled: Vec<String> = left
            .iter()
            .map(|&interval| self.scale.spell_interval(interval))
            .collect();
        let path = self.path(index);
        let old = self.scale.spell_interval(old);
        changes.push(if left.is_empty() {
            format!("removed {path} {old}, for {cause}")
        } else {
            format!(
                "reduced {path} from {old} to {}, for {cause}",
                spelled.join(" and ")
            )
        });
        match left[..] {
            [] => self.elements[index].is_removed = true,
            [only] => self.set_interval(index, only),
            [first, .., second] => {
                let twin = self.duplicate(index);
                self.narrow(twin, second);
                self.narrow(index, first);
            }
        }
    }

    /// Puts a copy of an element and all inside it right after it.
    fn duplicate(&mut self, index: usize) -> usize {
        let twin = self.elements.len();
        self.elements.push(self.elements[index].clone());
        let mut next = twin;
        while next < self.elements.len() {
            for rank in 0..self.elements[next].children.len() {
                if let Child::Element(child) = self.elements[next].children[rank] {
                    self.elements[next].children[rank] = Child::Element(self.elements.len());
                    self.elements.push(self.elements[child].clone());
                    self.elements
                        .last_mut()
                        .into_iter()
                        .for_each(|copy| copy.parent = Some(next));
                }
            }
            next += 1;
        }
        if let Some(parent) = self.elements[index].parent {
            let siblings = &mut self.elements[parent].children;
            let rank = siblings
                .iter()
                .position(|child| matches!(child, Child::Element(own) if *own == index));
            siblings.insert(rank.map_or(0, |rank| rank + 1), Child::Element(twin));
        }
        twin
    }

    /// Keeps an element, and all inside it, to the times `within`.
    fn narrow(&mut self, top: usize, within: Interval) {
        let mut waiting = vec![top];
        while let Some(index) = waiting.pop() {
            let element = &self.elements[index];
            let left = element.interval.and(within);
            waiting.extend(element.children.iter().filter_map(|child| {
                if let Child::Element(index) = child {
                    Some(*index)
                } else {
                    None
                }
            }));
            if left.is_empty() {
                self.elements[index].is_removed = true;
            } else if index == top || element.start.or(element.end).is_some() {
                self.set_interval(index, left);
            }
        }
    }

    /// An end that the element has from its parent stays so, if it can.
    fn set_interval(&mut self, index: usize, new: Interval) {
        let outer = self.elements[index]
            .parent
            .map_or(crate::time::ALWAYS, |parent| self.elements[parent].interval);
        let element = &mut self.elements[index];
        element.start = (element.start.is_some() || new.start != outer.start).then_some(new.start);
        element.end = (element.end.is_some() || new.end != outer.end).then_some(new.end);
        element.interval = new;
        element.is_changed = true;
        if element.identifier.is_none() {
            let source = element.source;
            let has_times = element.start.or(element.end).is_some();
            self.elements[index].identifier = self.identifier(source, has_times);
        }
    }
}
