//! The calls that a proxy makes of its origin.

use std::time::Duration;

use bytes::Bytes;
use minview_views::{Base, extract};
use minview_xml::{Decoder, Encoder};

use super::shared_feed::patience;
use super::{Changes, Client};
use crate::batch::{Batch, Part};
use crate::feed::Event;
use crate::patch::{self, Offer, Otherwise};
use crate::{Problem, Result, Stamp, blocking};

impl Client {
    /// Follows a document's feed from `since`, with a heartbeat at least once in each `heartbeat`.
    pub async fn changes(
        &self,
        document: &str,
        since: Option<Stamp>,
        heartbeat: Duration,
    ) -> Result<Changes> {
        self.feed(document, since, heartbeat, false).await
    }

    /// The same. On a `lean` feed, a large change comes only in outline.
    #[doc(hidden)]
    pub async fn feed(
        &self,
        document: &str,
        since: Option<Stamp>,
        heartbeat: Duration,
        lean: bool,
    ) -> Result<Changes> {
        let request = self.about(
            document,
            &format!("/changes?heartbeat={}&lean={lean}", heartbeat.as_millis()),
        )?;
        let patience = patience(heartbeat);
        let since = since.map(|stamp| stamp.to_string());
        Ok(Changes(
            self.stream(request, since.as_deref(), patience).await?,
        ))
    }

    /// The event after the state `since`, with all its operations.
    #[doc(hidden)]
    pub async fn whole_event(&self, document: &str, since: Stamp) -> Result<Event> {
        let request = self.about(document, "/changes?once=true")?;
        let frames = self
            .stream(request, Some(&since.to_string()), self.http.options.timeout)
            .await?;
        Changes(frames)
            .next()
            .await?
            .ok_or_else(|| self.http.fault("has no such event"))
    }

    /// Fetches the views of many documents, and gives a part for each.
    #[doc(hidden)]
    pub async fn extract_batch(&self, batch: &Batch) -> Result<Vec<Part>> {
        let request = self
            .request("v1/extract")
            .with_body("application/octet-stream", batch.encode());
        Part::decode_all(&self.send(request).await?.body, batch.documents.len())
            .map_err(|error| self.http.fault(format!("sent {error}")))
    }

    /// Fetches views, `at` one state or else the latest. It returns that state and the coded reply.
    pub async fn extract(
        &self,
        document: &str,
        request: &extract::Request,
        at: Option<Stamp>,
    ) -> Result<(Stamp, Bytes)> {
        self.extract_against(document, request, at, None).await
    }

    /// The same, and the reply may cross the link as a patch to `base`.
    #[doc(hidden)]
    pub async fn extract_against(
        &self,
        document: &str,
        request: &extract::Request,
        at: Option<Stamp>,
        base: Option<&Base>,
    ) -> Result<(Stamp, Bytes)> {
        let send = async |offer: Option<(&Base, Otherwise)>| {
            let mut body = Encoder::default();
            body.string(&at.map(|stamp| stamp.to_string()).unwrap_or_default());
            request.encode(&mut body);
            offer.inspect(|(base, otherwise)| Offer::encode(base, otherwise, &mut body));
            self.send_extract(document, body.into_bytes()).await
        };
        let limit = self.http.options.max_reply_size.as_u64();
        let (mut version, mut views) =
            send(base.map(|base| (base, Otherwise::for_first_try(base)))).await?;
        if let Some(base) = base.filter(|_| version == patch::NO_BASE) {
            let known = base.reply.clone();
            let digests = blocking(move || Ok(Otherwise::digests_of(&known))).await?;
            (version, views) = send(Some((base, digests))).await?;
        }
        if let Some(base) = base.map(|base| base.reply.clone()) {
            let http = self.http.clone();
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

    /// The version that the reply starts with, and the rest.
    async fn send_extract(&self, document: &str, body: Vec<u8>) -> Result<(String, Bytes)> {
        let request = self
            .about(document, "/extract")?
            .with_body("application/octet-stream", body);
        let reply = self.send(request).await?.body;
        // The length of a version takes one byte.
        let version = Decoder::new(&reply)
            .string()
            .ok()
            .filter(|version| version.len() < 0x80)
            .ok_or_else(|| self.no_version())?;
        Ok((version.into(), reply.slice(1 + version.len()..)))
    }

    fn no_version(&self) -> Problem {
        self.http.fault("sent views without their version")
    }
}
