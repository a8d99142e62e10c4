//! Telling a proxy how old this server's own knowledge of a document is.

use std::time::Duration;

use axum::http::{HeaderMap, Uri};
use minview_link::clock::{AGE, MAX_AGE};
use minview_protocol::{DocumentName, Problem, Result};
use tokio::time::Instant;

use super::parameter;
use crate::Scope;
use crate::shared::Shared;

/// If the URL sets a limit on the age, this confirms the document within it, and gives the header
/// that tells the age. That holds for whatever is read of the document afterwards.
pub(super) async fn confirm(
    shared: &Shared,
    name: &DocumentName,
    uri: &Uri,
) -> Result<Option<HeaderMap>> {
    let Some(max_age) = parameter(uri, MAX_AGE) else {
        return Ok(None);
    };
    let wrong = |_| Problem::malformed(format!("`{MAX_AGE}` must be a whole number"));
    let max_age = Duration::from_millis(max_age.parse().map_err(wrong)?);
    let received = Instant::now();
    let scope = Scope::Document(name.clone());
    let confirmed = shared.service.confirm(&scope, Some(max_age)).await?;
    let age = confirmed.map_or(Duration::ZERO, |confirmed| received - confirmed.as_of);
    let milliseconds = age.as_nanos().div_ceil(1_000_000) as u64;
    Ok(Some(HeaderMap::from_iter([(AGE, milliseconds.into())])))
}
