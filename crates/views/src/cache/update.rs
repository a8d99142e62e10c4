//! Following one operation: which views it touches, and where.

use minview_xml::{Footprint, Marks, PathSet};

use super::{Cache, View};
use crate::upkeep::repair::Repair;
use crate::upkeep::touch::Touch;
use crate::{Operation, Query, Timing, Upkeep};

/// Past this many open subtrees, naming them costs more than the paths of the whole view.
const MAX_STALE: usize = 512;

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
        if let Some(revised) = &operation.revised {
            return self.drop_revised(operation, revised);
        }
        match &operation.footprint {
            Some(footprint) => self.patch(operation, footprint),
            None => self.follow_statement(operation, timing),
        }
    }

    fn patch(&mut self, operation: &Operation, footprint: &Footprint) -> Vec<(Query, Upkeep)> {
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
        let outcome = |(regions, in_changed, query): (Marks, bool, Query)| {
            let regions = self.bookmarks.paths(&regions);
            let regions = if in_changed {
                regions.union(&changed)
            } else {
                regions
            };
            let upkeep = self.repair(&query, &regions.topmost(), operation);
            (query, upkeep)
        };
        touched.into_iter().map(outcome).collect()
    }

    fn repair(&mut self, query: &Query, regions: &PathSet, operation: &Operation) -> Upkeep {
        let Some(View::Placed { nodes, stale }) = self.views.get(query) else {
            return self.follow_count(query, operation, None);
        };
        if regions.is_empty() {
            return Upkeep::Patched;
        }
        let nodes = self.bookmarks.paths(nodes);
        let stale = self.bookmarks.paths(stale);
        let regions = regions.outside(&stale);
        let stated = if let Some([only]) = operation.touches() {
            &only.ancestors[..]
        } else {
            &[]
        };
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
            View::Detached { .. } => false,
        };
        self.views
            .iter()
            .filter(is_affected)
            .map(|(query, _)| query)
    }

    /// What the whole of a change would mean at worst, of which `outline` is a
    /// [revision](Operation::revising).
    pub fn foresee(&self, outline: &Operation) -> Upkeep {
        let moves = |revised: &PathSet| self.meeting(revised, true).next().is_some();
        if !self.interests().touched_by(outline).is_empty() {
            Upkeep::Refreshed
        } else if outline.revised.as_ref().is_some_and(moves) {
            Upkeep::Patched
        } else {
            Upkeep::Irrelevant
        }
    }
}
