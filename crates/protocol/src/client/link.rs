//! The two calls of the link between servers that any program may make.

use std::time::Duration;

use bytes::Bytes;

use super::{Changes, Client};
use crate::{Problem, Result, Stamp};

impl Client {
    /// Follows a document's feed from `since`, with a heartbeat at least once in each `heartbeat`.
    pub async fn changes(
        &self,
        document: &str,
        since: Option<Stamp>,
        heartbeat: Duration,
    ) -> Result<Changes> {
        let patience = (4 * heartbeat).max(Duration::from_secs(2));
        let route = format!("/changes?heartbeat={}&lean=false", heartbeat.as_millis());
        let request = self.about(document, &route)?;
        let since = since.map(|stamp| stamp.to_string());
        let frames = self.stream(request, since.as_deref(), patience).await?;
        Ok(Changes(frames))
    }

    /// Fetches views, `at` one state or else the latest. It returns that state and the coded reply.
    ///
    /// `request` is a `minview_views::extract::Request`.
    pub async fn extract<R>(
        &self,
        document: &str,
        request: &R,
        at: Option<Stamp>,
    ) -> Result<(Stamp, Bytes)>
    where
        for<'a> Vec<u8>: From<&'a R>,
    {
        let (version, views) = self.send_extract(document, at, &Vec::from(request)).await?;
        Ok((version.parse().map_err(|_| self.no_version())?, views))
    }

    /// Sends a coded question. It gives the version that the reply starts with, and the rest.
    #[doc(hidden)]
    pub async fn send_extract(
        &self,
        document: &str,
        at: Option<Stamp>,
        question: &[u8],
    ) -> Result<(String, Bytes)> {
        // Both ways, a version is short enough that its length takes one byte.
        let at = at.map(|stamp| stamp.to_string()).unwrap_or_default();
        let body = [&[at.len() as u8], at.as_bytes(), question].concat();
        let request = self.about(document, "/extract")?;
        let request = request.with_body("application/octet-stream", body);
        let reply = self.send(request).await?.body;
        let version = reply
            .split_first()
            .filter(|(length, _)| **length < 0x80)
            .and_then(|(length, rest)| rest.get(..usize::from(*length)))
            .and_then(|version| str::from_utf8(version).ok())
            .ok_or_else(|| self.no_version())?;
        Ok((version.into(), reply.slice(1 + version.len()..)))
    }

    #[doc(hidden)]
    pub fn no_version(&self) -> Problem {
        self.http.fault("sent views without their version")
    }
}
