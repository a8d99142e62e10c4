//! The first events of a subscriber.

use minview_protocol::DocumentName;
use minview_xpath::Answer;

use super::group::{Last, Presence, Told};
use super::{Queries, Tracker};
use crate::render::Reply;
use crate::watch::events::{Event, News, Place, Tick};
use crate::watch::source::{Found, Source};

/// What brings a subscriber to the place of the others.
pub(in crate::watch) struct Start {
    pub(in crate::watch) events: Reply,
    pub(in crate::watch) has_snapshots: bool,
    /// How much text the snapshots have.
    pub(in crate::watch) text_size: usize,
}

impl Tracker {
    /// Admits a subscriber that was [expected](Self::expect). `found` has its answers, at the states
    /// that the documents have advanced to.
    pub(in crate::watch) fn admit(
        &mut self,
        queries: &Queries,
        last_id: Option<&str>,
        mut found: Found,
        source: &Source,
    ) -> Option<Start> {
        let last = last_id.and_then(|id| self.resume_from(queries, id, source));
        self.groups.get_mut(queries)?.presence = Presence::Present;
        let group = &self.groups[queries];
        let mut start = Start {
            events: Reply::default(),
            has_snapshots: false,
            text_size: 0,
        };
        if last_id.is_some() && last.is_none() {
            group.spelling.reset(&mut start.events);
        }
        let catch_up = |(name, told)| self.catch_up(queries, (name, told), last, &mut found);
        let mut events = group.told.iter().filter_map(catch_up).peekable();
        if events.peek().is_none() {
            group.spelling.heartbeat(self.place, &mut start.events);
        }
        while let Some(event) = events.next() {
            if let News::Snapshot(answers) = &event.news {
                start.has_snapshots = true;
                start.text_size += answers.iter().map(Answer::text_size).sum::<usize>();
            }
            let place = events.peek().is_none().then_some(self.place);
            group.spelling.write(event, place, &mut start.events);
        }
        Some(start)
    }

    /// The tick that `id` names, if it is of this group's history.
    fn resume_from(&mut self, queries: &Queries, id: &str, source: &Source) -> Option<Tick> {
        let group = self.groups.get(queries)?;
        let Place { tick, stamp } = group.spelling.read_id(id)?;
        if !(group.since..=self.place.tick).contains(&tick) {
            return None;
        }
        if !self.is_pattern {
            // The id may be from another replica, or from before a restart.
            let (name, tracked) = self.documents.iter_mut().next()?;
            let feed = source.feed(name)?;
            let is_ours = feed.stamp_of(stamp.version).is_none_or(|own| own == stamp);
            if stamp.epoch != tracked.stamp.epoch || !is_ours {
                return None;
            }
            tracked.reach_back(queries, stamp, &feed);
        }
        Some(tick)
    }

    /// What a subscriber at the tick `last` has missed of one document.
    fn catch_up<'a>(
        &self,
        queries: &Queries,
        (name, told): (&'a DocumentName, &Told),
        last: Option<Tick>,
        found: &mut Found,
    ) -> Option<Event<'a>> {
        if let Last::Deleted(at) = told.last {
            return (told.first..at).contains(&last?).then_some(Event {
                name,
                stamp: self.place.stamp,
                news: News::Deleted,
            });
        }
        let tracked = self.documents.get(name)?;
        // A subscriber to one document has had a snapshot, if perhaps from another replica.
        let has_snapshot =
            |tick| !self.is_pattern || matches!(told.last, Last::Snapshot(at) if at <= tick);
        let news = match last.filter(|&at| has_snapshot(at) && tracked.can_resume(queries, at)) {
            Some(tick) => {
                let changes = Some(tracked.changes(queries, tick));
                News::Delta(changes.filter(|changes| !changes.is_empty())?)
            }
            None => News::Snapshot(found.remove(name)?.1),
        };
        let stamp = tracked.stamp;
        Some(Event { name, stamp, news })
    }
}
