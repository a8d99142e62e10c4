//! One entry of a document's log. Each holds the whole state, so the last is all that a newcomer
//! needs.

use std::time::{Duration, SystemTime};

use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use minview_link::feed::{EventKind, Reason};
use minview_protocol::{DocumentName, Problem, Result, Stamp};
use serde::{Deserialize, Serialize};

use super::Mark;
use crate::log::Sequence;

pub(super) const UNKNOWN: EventKind = EventKind::Reset {
    reason: Reason::Unknown,
    dtd: None,
};

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Record {
    #[serde(skip)]
    pub(super) sequence: Sequence,
    pub(super) stamp: Stamp,
    /// What made this version, if this entry is the first of it.
    #[serde(rename = "happening")]
    pub(super) kind: Option<EventKind>,
    /// The latest entry before this one that made a version.
    pub(super) previous: (Sequence, Stamp),
    /// The last version at which the database is known to have changed.
    written: u64,
    /// `None` while there is no document.
    pub(super) mark: Option<Mark>,
    /// When its views expire, in milliseconds since 1970.
    expires: u64,
    pub(super) is_open: bool,
    /// The [run](crate::log::Log::run) of the log in which this version was made. The first release
    /// wrote none.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    run: String,
}

impl Record {
    /// What stands before a topic's first entry: version 0 of a new epoch, with no document.
    pub(super) fn initial() -> Self {
        let stamp = Stamp::new_epoch();
        Self {
            sequence: 0,
            stamp,
            kind: None,
            previous: (0, stamp),
            written: 0,
            mark: None,
            expires: 0,
            is_open: false,
            run: String::new(),
        }
    }

    /// The entry of the next version, at which the database has `mark`.
    pub(super) fn next(
        &self,
        kind: EventKind,
        mark: Option<Mark>,
        run: String,
        ttl: Duration,
    ) -> Self {
        // The log has been restarted, and lacks a write that the database has. It may have had it
        // and lost it, though no replica that saw it is left to tell.
        let is_unexplained = kind == UNKNOWN && mark != self.mark;
        let may_have_lost = is_unexplained && !self.run.is_empty() && self.run != run;
        let stamp = if may_have_lost {
            self.in_new_epoch(0, run.clone()).stamp
        } else {
            self.stamp.next()
        };
        let is_expiry = kind == UNKNOWN && !self.is_open && mark == self.mark;
        let renews = matches!(kind, EventKind::Reset { .. });
        let expires = if renews {
            now().saturating_add(ttl.as_millis().try_into().unwrap_or(u64::MAX))
        } else {
            self.expires
        };
        let written = if is_expiry {
            self.written
        } else {
            stamp.version
        };
        Self {
            stamp,
            kind: Some(kind),
            written,
            mark,
            expires,
            run,
            ..self.repeated(false)
        }
    }

    /// Whether the database is sure to be as it was at `stamp`, as far as writes through proxies
    /// go.
    pub(super) fn is_unwritten_since(&self, stamp: Stamp) -> bool {
        !self.is_open && self.has_no_write_after(stamp)
    }

    /// Whether the document exists and is as it was at `stamp`. Versions made by an expiry change
    /// no content.
    pub(super) fn has_content_of(&self, stamp: Stamp) -> bool {
        let is_other_history = stamp.version == self.stamp.version && stamp != self.stamp;
        self.mark.is_some() && self.has_no_write_after(stamp) && !is_other_history
    }

    fn has_no_write_after(&self, stamp: Stamp) -> bool {
        self.stamp.epoch == stamp.epoch
            && (self.written..=self.stamp.version).contains(&stamp.version)
    }

    /// The first entry of a new epoch, whose views have expired already. Its version is above
    /// `version` too.
    pub(super) fn in_new_epoch(&self, version: u64, run: String) -> Self {
        let stamp = Stamp {
            version: version.max(self.stamp.version),
            ..Stamp::new_epoch()
        }
        .next();
        Self {
            stamp,
            kind: Some(UNKNOWN),
            written: stamp.version,
            expires: 0,
            run,
            ..self.repeated(self.is_open)
        }
    }

    /// Its mark, and when its views expire.
    pub(super) fn lasting(&self) -> (Option<Mark>, u64) {
        (self.mark.clone(), self.expires)
    }

    /// The first entry after a restart. Its epoch is new, as later versions may have been given out
    /// and lost.
    pub(super) fn restored(
        (mark, expires): (Option<Mark>, u64),
        version: u64,
        run: String,
    ) -> Self {
        Self {
            mark,
            expires,
            ..Self::initial().in_new_epoch(version, run)
        }
    }

    /// The time until its views expire. No clock's error makes that longer than `ttl`.
    pub(super) fn time_left(&self, ttl: Duration) -> Duration {
        Duration::from_millis(self.expires.saturating_sub(now())).min(ttl)
    }

    /// The same state once more.
    pub(super) fn repeated(&self, is_open: bool) -> Self {
        let previous = if self.kind.is_some() {
            (self.sequence, self.stamp)
        } else {
            self.previous
        };
        Self {
            kind: None,
            previous,
            is_open,
            mark: self.mark.clone(),
            run: self.run.clone(),
            ..*self
        }
    }

    pub(super) fn parse(sequence: Sequence, json: &[u8]) -> Result<Self> {
        let entry = serde_json::from_slice(json).map_err(|error| {
            Problem::upstream(format!("an entry of the log is garbled: {error}"))
        })?;
        Ok(Self { sequence, ..entry })
    }
}

pub(super) fn topic(name: &DocumentName) -> String {
    format!("doc.{}", BASE64.encode(name.as_str()))
}

fn now() -> u64 {
    SystemTime::UNIX_EPOCH
        .elapsed()
        .map_or(0, |time| time.as_millis() as u64)
}
