//! The calls that a proxy makes of its origin.

mod shared_feed;

use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use minview_protocol::client::{Frame, Frames};
use minview_protocol::{Client, NamePattern, Result, Stamp, blocking};
use minview_views::{Base, Query, extract};
use minview_xml::{Decoder, Encoder, Prolog};
pub use shared_feed::SharedChanges;

use crate::batch::{Batch, Part};
use crate::clock::Heartbeat;
use crate::feed::Event;
use crate::patch::{self, Offer, Otherwise};
use crate::survey::Survey;

/// A [`Client`] that also makes the calls which only a proxy needs.
#[derive(Clone)]
pub struct LinkClient(pub Client);

/// One connection to the feed of one document, where a large change comes only in outline.
pub struct LeanChanges(Frames);

/// What the feed of one document brings.
pub enum LeanItem {
    /// A new version.
    Event(Box<Event>),
    /// The server has nothing newer. The released servers do not say as of when.
    Heartbeat(Option<Heartbeat>),
}

impl Deref for LinkClient {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.0
    }
}

impl LinkClient {
    /// Follows a document's feed from `since`, with a heartbeat at least once in each `heartbeat`.
    /// It fails after a silence of `patience`.
    pub async fn lean_changes(
        &self,
        document: &str,
        since: Option<Stamp>,
        heartbeat: Duration,
        patience: Duration,
    ) -> Result<LeanChanges> {
        let options = format!("heartbeat={}&lean=true&timed=true", heartbeat.as_millis());
        self.changes_with(document, since, &options, patience).await
    }

    /// The event after the state `since`, with all its operations.
    pub async fn whole_event(&self, document: &str, since: Stamp) -> Result<Event> {
        let _turn = self.http().turn().await;
        let patience = self.http().options.timeout;
        let changes = self.changes_with(document, Some(since), "once=true", patience);
        match changes.await?.next().await? {
            LeanItem::Event(event) => Ok(*event),
            LeanItem::Heartbeat(_) => Err(self.http().fault("has no such event")),
        }
    }

    async fn changes_with(
        &self,
        document: &str,
        since: Option<Stamp>,
        options: &str,
        patience: Duration,
    ) -> Result<LeanChanges> {
        let request = self.about(document, &format!("/changes?{options}"))?;
        let since = since.map(|stamp| stamp.to_string());
        let frames = self.stream(request, since.as_deref(), patience);
        frames.await.map(LeanChanges)
    }

    /// Finds the documents of a pattern in which `views` select nothing. `None` if those are few.
    pub async fn survey(&self, pattern: &NamePattern, views: &[Query]) -> Result<Option<Survey>> {
        let mut body = Encoder::default();
        body.string(pattern.as_str());
        extract::Request::for_all_of(views).encode(&mut body);
        let request = self.request("v1/survey");
        let request = request.with_body("application/octet-stream", body.into_bytes());
        let reply = self.send(request).await?.body;
        let survey = (!reply.is_empty())
            .then(|| Survey::decode(&reply))
            .transpose();
        survey.map_err(|error| self.http().fault(format!("sent a garbled survey: {error}")))
    }

    /// The latest state of a document, and what its file has outside its nodes.
    pub async fn prolog(&self, document: &str) -> Result<(Stamp, Option<Arc<Prolog>>)> {
        let reply = self.send(self.about(document, "/prolog")?).await?.body;
        let mut input = Decoder::new(&reply);
        let mut read = || Result::<_>::Ok((input.string()?.parse()?, Prolog::decode(&mut input)?));
        read().map_err(|error| self.http().fault(format!("sent a garbled prolog: {error}")))
    }

    /// Fetches the views of many documents, and gives a part for each.
    pub async fn extract_batch(&self, batch: &Batch) -> Result<Vec<Part>> {
        let request = self
            .request("v1/extract")
            .with_body("application/octet-stream", batch.encode());
        Part::decode_all(&self.send(request).await?.body, batch.documents.len())
            .map_err(|error| self.http().fault(format!("sent {error}")))
    }

    /// Fetches views, `at` one state or else the latest. It returns that state and the coded reply,
    /// which may cross the link as a patch to `base`.
    pub async fn extract_against(
        &self,
        document: &str,
        request: &extract::Request,
        at: Option<Stamp>,
        base: Option<&Base>,
    ) -> Result<(Stamp, Bytes)> {
        let send = async |offer: Option<(&Base, Otherwise)>| {
            let mut body = Encoder::default();
            request.encode(&mut body);
            offer.inspect(|(base, otherwise)| Offer::encode(base, otherwise, &mut body));
            self.send_extract(document, at, &body.into_bytes()).await
        };
        let limit = self.http().options.max_reply_size.as_u64();
        let (mut version, mut views) =
            send(base.map(|base| (base, Otherwise::for_first_try(base)))).await?;
        if let Some(base) = base.filter(|_| version == patch::NO_BASE) {
            let known = base.reply.clone();
            let digests = blocking(move || Ok(Otherwise::digests_of(&known))).await?;
            (version, views) = send(Some((base, digests))).await?;
        }
        if let Some(base) = base.map(|base| base.reply.clone()) {
            let http = self.http().clone();
            let sent = views.clone();
            if version.starts_with(patch::MARK) {
                views = blocking(move || {
                    patch::apply(&base, &sent, limit).map_err(|error| http.unreadable(error))
                })
                .await?
                .into();
                version.remove(0);
            } else if version.starts_with(patch::DIGESTS_MARK) {
                (version, views) =
                    match blocking(move || Ok(patch::apply_to_digested(&base, &sent, limit)))
                        .await?
                    {
                        Some(new) => (version.split_off(1), new.into()),
                        None => send(None).await?,
                    };
            }
        }
        Ok((version.parse().map_err(|_| self.no_version())?, views))
    }
}

impl LeanChanges {
    /// The next item.
    pub async fn next(&mut self) -> Result<LeanItem> {
        let Frame {
            id, check, data, ..
        } = self.0.next().await?;
        let Some(data) = data.or(id.clone()) else {
            return Heartbeat::read(&check).map(LeanItem::Heartbeat);
        };
        let is_large = data.len() > 16 << 10;
        let parse = move || Event::from_fields(&id.unwrap_or_default(), &check, &data);
        let event = if is_large {
            blocking(parse).await?
        } else {
            parse()?
        };
        Ok(LeanItem::Event(event.into()))
    }
}
