//! Following operations: which views they touch, and where.

use ahash::AHashMap;
use minview_pattern::Node;
use minview_xml::{Footprint, Marks, PathSet};

use super::{Cache, View};
use crate::upkeep::repair::Repair;
use crate::upkeep::touch::Touch;
use crate::{Operation, Query, Timing, Upkeep};

/// Past this many open subtrees, naming them costs more than the paths of the whole view.
const MAX_STALE: usize = 512;

/// A repair reads all of its view. Past this many nodes for a list of operations, the view is
/// repaired once for many of them.
const MAX_REPAIR_WORK: usize = 1 << 18;
/// That many, so that a repair still takes all their regions.
const REPAIRED_TOGETHER: usize = 1024;

/// Views whose repair waits, each with the subtrees in which its answer may differ.
struct Postponed {
    /// A view with more nodes than this waits.
    most_nodes: usize,
    regions: AHashMap<Query, Vec<Marks>>,
}

impl Postponed {
    fn past(most_nodes: usize) -> Self {
        Self {
            most_nodes,
            regions: AHashMap::new(),
        }
    }
}

/// Where a view's answer may differ after an operation.
#[derive(Default)]
struct Damage {
    /// Subtrees whose tops survive, and in which a predicate may have changed.
    regions: PathSet,
    /// Whether the nodes that the edit changes may be answers.
    in_changed: bool,
    /// Whether answers may have been removed.
    loses: bool,
}

impl Damage {
    fn of(query: &Query, touches: Option<&[Touch]>) -> Self {
        let Some(touches) = touches.filter(|_| !query.reads().is_total) else {
            return Self {
                regions: PathSet::root(),
                ..Self::default()
            };
        };
        let mut damage = Self::default();
        for (touch, read) in touches
            .iter()
            .flat_map(|touch| query.reads().list.iter().map(move |read| (touch, read)))
        {
            match touch.hit(read) {
                (_, Some(depth)) => {
                    damage.regions = damage.regions.union(&touch.paths.at_depth(depth))
                }
                (hit, None) => {
                    damage.in_changed |= hit.new;
                    damage.loses |= hit.gone;
                }
            }
        }
        // Only the answers of a pattern lie under the nodes whose predicates decide them.
        if query.patterns().is_none()
            && (damage.in_changed || damage.loses || !damage.regions.is_empty())
        {
            damage.regions = PathSet::root();
        }
        damage
    }
}

impl Cache {
    /// Follows an operation, and returns the views that it was not irrelevant to.
    pub fn update(&mut self, operation: &Operation) -> Vec<(Query, Upkeep)> {
        self.update_in_time(operation, &|_| Timing::Unknown)
    }

    /// The same. Where only its statement is known, `timing` says which views it may be run on.
    pub fn update_in_time(
        &mut self,
        operation: &Operation,
        timing: &dyn Fn(&Query) -> Timing,
    ) -> Vec<(Query, Upkeep)> {
        self.parse_all();
        if let Some(revised) = &operation.revised {
            return self.drop_revised(operation, revised);
        }
        match &operation.footprint {
            Some(footprint) => self.patch(operation, footprint, &mut Postponed::past(usize::MAX)),
            None => self.follow_statement(operation, timing),
        }
    }

    /// Follows a list of operations. It returns the views that they touch, each with the worst that
    /// any of them meant for it.
    pub fn update_all(
        &mut self,
        operations: &[&Operation],
        timing: &dyn Fn(&Query) -> Timing,
    ) -> AHashMap<Query, Upkeep> {
        self.update_all_within(operations, timing, MAX_REPAIR_WORK)
    }

    /// The same, with a limit of one's own in place of `MAX_REPAIR_WORK`.
    #[doc(hidden)]
    pub fn update_all_within(
        &mut self,
        operations: &[&Operation],
        timing: &dyn Fn(&Query) -> Timing,
        max_work: usize,
    ) -> AHashMap<Query, Upkeep> {
        self.parse_all();
        let footprints: Option<Vec<&Footprint>> = operations
            .iter()
            .map(|operation| operation.footprint.as_ref())
            .collect();
        let mut worst = AHashMap::<Query, Upkeep>::new();
        let mut note = |outcomes: Vec<(Query, Upkeep)>| {
            for (query, upkeep) in outcomes {
                let known = worst.entry(query).or_insert(upkeep);
                *known = upkeep.max(*known);
            }
        };
        if let Some(footprints) = footprints.filter(|all| all.len() > 1) {
            let mut postponed = Postponed::past(max_work / operations.len());
            for (count, (operation, footprint)) in (1..).zip(operations.iter().zip(footprints)) {
                note(self.patch(operation, footprint, &mut postponed));
                if count % REPAIRED_TOGETHER == 0 || count == operations.len() {
                    note(self.repair_postponed(&mut postponed));
                }
            }
        } else {
            for operation in operations {
                note(self.update_in_time(operation, timing));
            }
        }
        worst
    }

    /// Marks follow their nodes through later edits. So outside these regions each view is as it
    /// was before all of them.
    fn repair_postponed(&mut self, postponed: &mut Postponed) -> Vec<(Query, Upkeep)> {
        let repair = |(query, marks): (Query, Vec<Marks>)| {
            let regions: Vec<PathSet> = marks
                .iter()
                .map(|marks| self.bookmarks.paths(marks))
                .collect();
            let upkeep = self.repair(&query, &PathSet::union_of(&regions).topmost(), &[]);
            (query, upkeep)
        };
        postponed.regions.drain().map(repair).collect()
    }

    fn patch(
        &mut self,
        operation: &Operation,
        footprint: &Footprint,
        postponed: &mut Postponed,
    ) -> Vec<(Query, Upkeep)> {
        let touched = self
            .interests()
            .touched_by(operation)
            .into_iter()
            .map(|query| {
                let damage = Damage::of(&query, operation.touches());
                (
                    self.bookmarks.mark(&damage.regions),
                    damage.in_changed,
                    query,
                )
            });
        let touched: Vec<(Marks, bool, Query)> = touched.collect();
        let edit = operation.edit_of_excerpt();
        let changed = self.bookmarks.follow(footprint, &edit);
        self.excerpt = self.excerpt.edited(footprint, &edit).into();
        let stated = match operation.touches() {
            Some([only]) => &only.ancestors[..],
            _ => &[],
        };
        let mut outcomes = Vec::new();
        for (marks, in_changed, query) in touched {
            let mut regions = self.bookmarks.paths(&marks);
            if in_changed {
                regions = regions.union(&changed);
            }
            let upkeep = match self.views.get(&query).and_then(View::nodes) {
                None => self.follow_count(&query, operation, None),
                Some(nodes)
                    if nodes.len() > postponed.most_nodes
                        || postponed.regions.contains_key(&query) =>
                {
                    let waiting = postponed.regions.entry(query.clone()).or_default();
                    waiting.push(self.bookmarks.mark(&regions));
                    Upkeep::Patched
                }
                Some(_) => self.repair(&query, &regions.topmost(), stated),
            };
            outcomes.push((query, upkeep));
        }
        outcomes
    }

    /// `stated` is what is known of the ancestors of all `regions`.
    fn repair(&mut self, query: &Query, regions: &PathSet, stated: &[Node]) -> Upkeep {
        let Some(View::Placed { nodes, stale }) = self.views.get(query) else {
            return Upkeep::Refreshed;
        };
        if regions.is_empty() {
            return Upkeep::Patched;
        }
        let nodes = self.bookmarks.paths(nodes);
        let stale = self.bookmarks.paths(stale);
        let regions = regions.outside(&stale);
        let (found, open) = match query.patterns() {
            Some(patterns) => Repair {
                excerpt: &self.excerpt,
                patterns,
                members: &nodes.outside(&stale),
                stated,
            }
            .run(&regions),
            None => (PathSet::default(), regions.clone()),
        };
        let settled = regions.outside(&open);
        let stale = stale.outside(&settled).union(&open).topmost();
        let stale = if stale.len() > MAX_STALE {
            PathSet::root()
        } else {
            stale
        };
        let upkeep = if stale.is_empty() {
            Upkeep::Patched
        } else {
            Upkeep::Refreshed
        };
        let view = View::Placed {
            nodes: nodes.outside(&settled).union(&found),
            stale,
        }
        .map(|paths| self.bookmarks.mark(paths));
        self.beside.add(query, &view);
        self.views
            .insert(query.clone(), view)
            .inspect(|old| self.beside.remove(query, old));
        upkeep
    }

    /// Paths outside the `revised` elements stay as they are. So a view stays if it is not touched,
    /// and has no node inside them or around them.
    fn drop_revised(&mut self, operation: &Operation, revised: &PathSet) -> Vec<(Query, Upkeep)> {
        let mut touched = self.interests().touched_by(operation);
        // Every view's nodes have their ancestors in the excerpt.
        let is_held = !self.excerpt.resolve_held(revised).is_empty();
        touched.extend(self.meeting(revised, is_held).cloned());
        touched.iter().for_each(|query| self.forget(query));
        if is_held {
            self.compact();
        }
        touched
            .into_iter()
            .map(|query| (query, Upkeep::Refreshed))
            .collect()
    }

    /// The views with nodes inside or around the `revised` elements.
    fn meeting(&self, revised: &PathSet, is_held: bool) -> impl Iterator<Item = &Query> {
        let meets = move |marks: &Marks| !self.bookmarks.paths(marks).overlap(revised).is_empty();
        let is_affected = move |(_, view): &(&Query, &View<Marks>)| match view {
            View::Placed { nodes, stale } => is_held && meets(nodes) || meets(stale),
            View::Detached { .. } | View::Packed(_) => view.is_sliced(),
        };
        self.views
            .iter()
            .filter(is_affected)
            .map(|(query, _)| query)
    }

    /// What the whole of a change would mean at worst, of which `outline` is a
    /// [revision](Operation::revising).
    pub fn foresee(&self, outline: &Operation) -> Upkeep {
        self.foresee_for(outline, |_| true)
    }

    /// The same, for only the views that `matters` holds for.
    pub fn foresee_for(&self, outline: &Operation, matters: impl Fn(&Query) -> bool) -> Upkeep {
        let moves = |revised: &PathSet| self.meeting(revised, true).any(&matters);
        if self.interests().touched_by(outline).iter().any(&matters) {
            Upkeep::Refreshed
        } else if outline.revised.as_ref().is_some_and(moves) {
            Upkeep::Patched
        } else {
            Upkeep::Irrelevant
        }
    }
}
