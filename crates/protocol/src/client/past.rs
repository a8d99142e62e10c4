//! Asking about past versions, of an origin that keeps them.

use super::Client;
use crate::wire::{QueryReply, QueryRequest, UpdateBody, VersionList, When};
use crate::{Problem, Result, Stamp};

impl Client {
    /// Answers a query set as it was answered then.
    pub async fn query_past(
        &self,
        document: &str,
        request: &QueryRequest,
        when: When,
    ) -> Result<QueryReply> {
        self.json(self.post(document, "/query", &with_time(request, when)?)?)
            .await
    }

    /// The versions of a document that are kept.
    pub async fn versions(&self, document: &str) -> Result<VersionList> {
        self.json(self.about(document, "/versions")?).await
    }

    /// An update that turns one version into another.
    pub async fn diff(&self, document: &str, from: u64, to: u64) -> Result<UpdateBody> {
        self.json(self.about(document, &format!("/diff?from={from}&to={to}"))?)
            .await
    }

    /// The state that `when` stands for.
    #[doc(hidden)]
    pub async fn past_stamp(&self, document: &str, when: When) -> Result<Stamp> {
        let request = self.post(
            document,
            "/query",
            &with_time(&QueryRequest::default(), when)?,
        )?;
        self.stamp_of(&self.send(request).await?)
    }

    /// A client that fetches views from the history too.
    #[doc(hidden)]
    pub fn for_past_views(&self) -> Self {
        Self {
            parameter: Some("past=true"),
            ..self.clone()
        }
    }
}

fn with_time(request: &QueryRequest, when: When) -> Result<serde_json::Value> {
    let mut body = serde_json::to_value(request).map_err(Problem::malformed)?;
    let (field, value) = when.field();
    body[field] = value;
    Ok(body)
}
