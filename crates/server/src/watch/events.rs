//! The text of events, and their ids.
//!
//! | scope | id | so a subscriber can resume |
//! | --- | --- | --- |
//! | a document | its stamp, and a digest of the queries | on any replica, with the same queries |
//! | a pattern | a random number for the queries, and a tick | on the same server |

use minview_protocol::{DocumentName, Stamp};
use minview_views::Query;
use minview_xpath::Answer;

use crate::many::Found;
use crate::render::{self, Form, Reply};

/// Counts the steps of a channel. For a document it is the version. For a pattern it rises with
/// each change to any document.
pub(super) type Tick = u64;

/// How the events for one list of queries are spelled.
#[derive(Clone, Copy)]
pub(super) enum Spelling {
    Document { digest: u32 },
    Pattern { run: u64 },
}

/// Where an event leaves its subscriber.
#[derive(Clone, Copy)]
pub(super) struct Place {
    pub(super) tick: Tick,
    /// That of the document which the event is about.
    pub(super) stamp: Stamp,
}

/// The stamp in the id of a document's event.
pub(super) fn stamp_in(id: &str) -> Option<Stamp> {
    id.rsplit_once('.')?.0.parse().ok()
}

impl Spelling {
    pub(super) fn new(is_pattern: bool, queries: &[Query]) -> Self {
        if is_pattern {
            return Self::Pattern {
                run: fastrand::u64(1..),
            };
        }
        let text: String = queries.iter().map(|query| format!("{query}\0")).collect();
        Self::Document {
            digest: crc32fast::hash(text.as_bytes()),
        }
    }

    /// The place that `id` names, if it is one of these events'.
    pub(super) fn read_id(self, id: &str) -> Option<Place> {
        match self {
            Self::Document { digest } => {
                let stamp = stamp_in(id).filter(|_| id.ends_with(&format!(".{digest:x}")))?;
                let tick = stamp.version;
                Some(Place { tick, stamp })
            }
            Self::Pattern { run } => Some(Place {
                tick: id.strip_prefix(&format!("{run:x}."))?.parse().ok()?,
                stamp: Stamp::default(),
            }),
        }
    }

    /// With no place, nothing resumes from the id. So a subscriber who has only some of its first
    /// events starts anew.
    fn id(self, place: Option<Place>, out: &mut Reply) {
        match (self, place) {
            (_, None) => out.push("id: 0.0\n"),
            (Self::Document { digest }, Some(Place { stamp, .. })) => {
                writeln!(out, "id: {stamp}.{digest:x}")
            }
            (Self::Pattern { run }, Some(Place { tick, .. })) => {
                writeln!(out, "id: {run:x}.{tick}")
            }
        }
    }

    /// The lines of an event before its data.
    fn head(self, event: &str, place: Option<Place>, out: &mut Reply) {
        if let Self::Document { .. } = self {
            writeln!(out, "event: {event}");
            self.id(place, out);
        } else {
            self.id(place, out);
            writeln!(out, "event: {event}");
        }
        out.push("data: ");
    }

    /// It moves the subscriber's last id on, so that a quiet spell does not count as time away.
    pub(super) fn heartbeat(self, place: Place, out: &mut Reply) {
        out.push(":\n");
        self.id(Some(place), out);
        out.push("\n");
    }

    /// Tells a subscriber to forget all answers. A document's snapshot says that by itself.
    pub(super) fn reset(self, out: &mut Reply) {
        if let Self::Pattern { .. } = self {
            self.head("reset", None, out);
            out.push("{}\n\n");
        }
    }

    pub(super) fn write(self, event: Event<'_>, place: Option<Place>, out: &mut Reply) {
        let is_named = matches!(self, Self::Pattern { .. });
        let Event { name, stamp, news } = event;
        match news {
            News::Snapshot(answers) if is_named => {
                self.head("snapshot", place, out);
                let name = name.clone();
                render::named_json(
                    &Found {
                        name,
                        stamp,
                        answers,
                    },
                    Form::Json,
                    out,
                );
            }
            News::Snapshot(answers) => {
                self.head("snapshot", place, out);
                render::results(stamp, &answers, Form::Json, out);
            }
            News::Delta(mut changes) => {
                self.head("delta", place, out);
                if is_named {
                    render::start_named(name, out.text());
                }
                out.push(if is_named { "," } else { "{" });
                write!(out, "\"version\":{},\"changes\":[", stamp.version);
                out.text().append(&mut changes);
                out.push("]}");
            }
            News::Deleted => {
                self.head("deleted", place, out);
                render::start_named(name, out.text());
                out.push("}");
            }
        }
        out.push("\n\n");
    }
}

/// What a subscriber is told of one document.
pub(super) struct Event<'a> {
    pub(super) name: &'a DocumentName,
    pub(super) stamp: Stamp,
    pub(super) news: News,
}

pub(super) enum News {
    Snapshot(Vec<Answer>),
    /// The members of its list of changes, in JSON.
    Delta(Vec<u8>),
    Deleted,
}
