//! The two event streams: a document's feed, and a subscription.

use super::frames::{Frame, Frames};
use super::{Backoff, Client};
use crate::feed::{EventKind, SentEvent};
use crate::wire::{Delta, QueryReply, QueryRequest};
use crate::{Problem, Result, blocking};

/// One connection to a document's feed.
pub struct Changes(pub(super) Frames);

impl Changes {
    /// The next event, or `None` for a heartbeat: the server has nothing newer.
    pub async fn next(&mut self) -> Result<Option<SentEvent>> {
        let Frame {
            id, check, data, ..
        } = self.0.next().await?;
        let Some(data) = data.or(id.clone()) else {
            return Ok(None);
        };
        let is_large = data.len() > 16 << 10;
        let parse = move || {
            let (stamp, kind) = EventKind::from_fields(&id.unwrap_or_default(), &check, &data)?;
            let frame = kind.frame(stamp)?;
            Ok(Some(SentEvent { stamp, kind, frame }))
        };
        if is_large {
            blocking(parse).await
        } else {
            parse()
        }
    }
}

/// What a subscriber is sent.
#[derive(Clone, Debug, PartialEq)]
pub enum WatchEvent {
    /// All the answers.
    Snapshot(QueryReply),
    /// How they changed. See [`QueryReply::apply`].
    Delta(Delta),
}

/// A subscription, which resumes by itself after a break.
pub struct Watch {
    pub(super) client: Client,
    pub(super) document: String,
    pub(super) request: QueryRequest,
    pub(super) frames: Option<Frames>,
    pub(super) last_id: Option<String>,
}

impl Watch {
    /// The next event. While the server is down or busy it keeps trying, and tells `on_break` of
    /// each failure.
    pub async fn next(&mut self, mut on_break: impl FnMut(&Problem)) -> Result<WatchEvent> {
        let mut backoff = Backoff::default();
        loop {
            match self.try_next().await {
                Err(problem) if problem.is_outage() => on_break(&problem),
                outcome => return outcome,
            }
            self.frames = None;
            tokio::time::sleep(backoff.next_delay()).await;
        }
    }

    /// Drops the connection, and has the next call of [`Self::next`] resume through `client`.
    pub fn move_to(&mut self, client: Client) {
        self.client = client;
        self.frames = None;
    }

    async fn try_next(&mut self) -> Result<WatchEvent> {
        let frames = match &mut self.frames {
            Some(frames) => frames,
            none => none.insert(
                self.client
                    .open_watch(&self.document, &self.request, self.last_id.as_deref())
                    .await?,
            ),
        };
        loop {
            let Frame { name, id, data, .. } = frames.next().await?;
            let event = match (name.as_str(), data) {
                (_, None) => None,
                ("snapshot", Some(data)) => {
                    Some(serde_json::from_str(&data).map(WatchEvent::Snapshot))
                }
                (_, Some(data)) => Some(serde_json::from_str(&data).map(WatchEvent::Delta)),
            };
            let event = event
                .transpose()
                .map_err(|error| Problem::upstream(format!("an event is garbled: {error}")))?;
            self.last_id = id.or(self.last_id.take());
            if let Some(event) = event {
                return Ok(event);
            }
        }
    }
}
