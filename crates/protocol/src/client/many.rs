//! Queries and subscriptions over many documents.

use super::frames::{Frame, Frames};
use super::{Backoff, Client, cache_status};
use crate::wire::{Delta, DocumentList, ManyReply, ManyRequest, Named, QueryReply};
use crate::{NamePattern, Problem, Result};

/// What a subscriber to many documents is sent.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum ManyEvent {
    /// All the answers of a document. One whose results are all empty has none until they change.
    Snapshot(Named<QueryReply>),
    /// How they changed. See [`QueryReply::apply`].
    Delta(Named<Delta>),
    /// The document of this name is gone.
    Deleted(String),
    /// The subscription could not be resumed. Forget all answers, as snapshots follow.
    Reset,
}

/// A subscription to many documents, which resumes by itself after a break.
pub struct ManyWatch {
    client: Client,
    request: ManyRequest,
    frames: Option<Frames>,
    last_id: Option<String>,
}

impl Client {
    /// The documents whose names match `pattern`.
    pub async fn documents_matching(&self, pattern: &NamePattern) -> Result<DocumentList> {
        let mut request = self.request("v1/docs");
        request
            .url
            .query_pairs_mut()
            .append_pair("match", pattern.as_str());
        let mut list: DocumentList = self.json(request).await?;
        // The first release lists them all.
        list.documents.retain(|info| pattern.matches(&info.name));
        Ok(list)
    }

    /// Answers a query set for many documents, and gives the `Cache-Status` header too.
    pub async fn query_many(&self, request: &ManyRequest) -> Result<(ManyReply, String)> {
        let reply = self.send(self.post_to("v1/query", request)?).await?;
        Ok((self.parse(&reply)?, cache_status(&reply).into()))
    }

    /// Subscribes to a query set for many documents.
    pub async fn watch_many(&self, request: ManyRequest) -> Result<ManyWatch> {
        let mut watch = ManyWatch {
            client: self.clone(),
            request,
            frames: None,
            last_id: None,
        };
        watch.frames = Some(watch.open().await?);
        Ok(watch)
    }
}

impl ManyWatch {
    /// The next event. While the server is down or busy it keeps trying, and tells `on_break` of
    /// each failure.
    pub async fn next(&mut self, mut on_break: impl FnMut(&Problem)) -> Result<ManyEvent> {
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

    async fn open(&self) -> Result<Frames> {
        let client = &self.client;
        let request = client.post_to("v1/watch", &self.request)?;
        client
            .stream(
                request,
                self.last_id.as_deref(),
                client.http.options.timeout,
            )
            .await
    }

    async fn try_next(&mut self) -> Result<ManyEvent> {
        loop {
            let Some(frames) = &mut self.frames else {
                self.frames = Some(self.open().await?);
                continue;
            };
            let Frame { name, id, data, .. } = frames.next().await?;
            let event = data.map(|data| read_event(&name, &data)).transpose();
            let event = event
                .map_err(|error| Problem::upstream(format!("an event is garbled: {error}")))?;
            self.last_id = id.or(self.last_id.take());
            if let Some(event) = event {
                return Ok(event);
            }
        }
    }
}

fn read_event(name: &str, data: &str) -> serde_json::Result<ManyEvent> {
    Ok(match name {
        "snapshot" => ManyEvent::Snapshot(serde_json::from_str(data)?),
        "deleted" => ManyEvent::Deleted(serde_json::from_str::<Named<()>>(data)?.name),
        "reset" => ManyEvent::Reset,
        _ => ManyEvent::Delta(serde_json::from_str(data)?),
    })
}
