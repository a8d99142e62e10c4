//! Handing each item of the stream to the tracker that it is about. Nothing here waits.

use std::sync::Arc;

use minview_adapters::{CoveredBy, Holdings, News};
use minview_link::feed::{Event, EventKind};
use minview_link::listing::Listed;
use minview_protocol::{DocumentName, Problem, Result};

use super::queues::Queues;
use super::registry::{Followed, Registry};
use super::tracker::Tracker;

/// It fails if the stream and the trackers do not agree, so that another stream must be opened.
pub(super) fn take(registry: &Registry, queues: &Arc<Queues>, news: News) -> Result<()> {
    match news {
        News::Event(name, event) => {
            let document = match event.kind {
                EventKind::Reset { .. } => Some(registry.get_or_add(&name)),
                _ => registry.get(&name),
            };
            document.inspect(|document| queues.push(document, event));
        }
        News::Gone(name) => {
            if let Some(document) = registry.get(&name) {
                // Subscribers and other proxies get an event all the same.
                let stamp = document.look(Tracker::told).next();
                queues.push(&document, Event::new(stamp, EventKind::Deleted)?.into());
            }
        }
        News::Covered(name, by) => {
            let cover = |document| registry.change(&document, |tracker| tracker.cover(by));
            if !registry.get(&name).is_some_and(cover) {
                return Err(never_told(&name));
            }
        }
        News::Uncovered(name) => {
            registry
                .get(&name)
                .inspect(|document| uncover(registry, document, CoveredBy::Name));
        }
        News::PatternCovered(names) => {
            let now = registry.context.changes.end().sequence;
            registry
                .pattern(&names)
                .state
                .lock()
                .since
                .get_or_insert(now);
        }
        News::PatternUncovered(names) => {
            registry.release_pattern(&names);
            let all = |document: &Arc<Followed>| Some(document.clone());
            for document in registry.matching(&names, "", usize::MAX, all) {
                uncover(registry, &document, CoveredBy::Pattern);
            }
        }
        News::DocumentCurrent(name, as_of) => {
            if let Some(document) = registry.get(&name) {
                registry.change(&document, |tracker| tracker.confirm(Some(as_of)));
            }
        }
        News::PatternCurrent(names, as_of) => {
            registry.pattern(&names).state.lock().own = Some(as_of)
        }
        News::AllCurrent(as_of) => registry.context.connection.set_as_of(as_of),
    }
    Ok(())
}

/// What a new stream must cover.
pub(super) fn holdings(registry: &Registry) -> Holdings {
    let mut holdings = Holdings::default();
    for pattern in registry.patterns() {
        let is_covered = pattern.state.lock().since.is_some();
        holdings
            .patterns
            .extend(is_covered.then(|| pattern.names.clone()));
    }
    for document in registry.all() {
        let name = document.name.clone();
        let (covered, stamp) = document.look(|tracker| (tracker.covered(), tracker.told()));
        let listing = match covered {
            None => continue,
            Some(CoveredBy::Pattern) if registry.is_in_pattern(&name) => &mut holdings.members,
            Some(_) => &mut holdings.named,
        };
        listing.0.push(Listed {
            name,
            stamp,
            dtd: None,
        });
    }
    holdings
}

fn uncover(registry: &Registry, document: &Arc<Followed>, by: CoveredBy) {
    let is_in_pattern = registry.is_in_pattern(&document.name);
    registry.change(document, |tracker| tracker.uncover(by, is_in_pattern));
}

fn never_told(name: &DocumentName) -> Problem {
    Problem::upstream(format!("the origin's feed has given no state of `{name}`"))
}
