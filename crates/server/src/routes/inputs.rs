//! What routes take from a request.

use std::sync::Arc;

use axum::extract::{FromRequest, FromRequestParts, Request};
use axum::http::request::Parts;
use axum::http::{HeaderMap, Uri};
use bytes::Bytes;
use minview_protocol::wire::Order;
use minview_protocol::{DocumentName, Problem, Result};

use crate::query_set::{QuerySet, request_in_body, request_in_url, when_in_url};
use crate::shared::Shared;
use crate::{body, lists};

/// The document that the path names.
pub(super) struct Named(pub(super) DocumentName);

impl<S: Send + Sync> FromRequestParts<S> for Named {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Problem> {
        let name = axum::extract::Path::<String>::from_request_parts(parts, state).await;
        Ok(Self(
            name.map_err(|_| Problem::malformed("a document's name must be UTF-8"))?
                .parse()?,
        ))
    }
}

/// A request's headers and its body, which is no document.
pub(super) struct Sent(pub(super) HeaderMap, pub(super) Bytes);

impl FromRequest<Arc<Shared>> for Sent {
    type Rejection = Problem;

    async fn from_request(request: Request, shared: &Arc<Shared>) -> Result<Self, Problem> {
        let (parts, sent) = request.into_parts();
        let bytes = body::read(
            &parts.headers,
            sent,
            shared.service.limits().max_request_size,
            "max-request-size",
        )
        .await?;
        Ok(Self(parts.headers, bytes))
    }
}

pub(crate) fn parameter(uri: &Uri, name: &str) -> Option<String> {
    form_urlencoded::parse(uri.query()?.as_bytes())
        .find(|(key, _)| key == name)
        .map(|(_, value)| value.into())
}

/// A query set in a URL.
#[derive(utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
#[expect(dead_code, reason = "it describes what `request_in_url` reads")]
pub(super) struct Parameters {
    /// One for each query
    #[param(min_items = 1, example = json!(["count(//*)"]))]
    q: Vec<String>,
    /// `prefix=uri`
    ns: Option<Vec<String>>,
    /// `name=text`
    var: Option<Vec<String>>,
    /// `name=text`, one for each member of a list
    list: Option<Vec<String>>,
    #[param(inline)]
    order: Option<Order>,
    #[param(format = "uint64")]
    min_version: Option<u64>,
    fresh: Option<bool>,
    /// Answers at this past version
    #[param(format = "uint64")]
    at_version: Option<u64>,
    /// Answers as at this time
    #[param(format = DateTime)]
    as_of: Option<String>,
    /// Gives the string value of each node in place of its XML
    values: Option<bool>,
}

/// The query set of a POST, or else of the URL.
pub(super) async fn query_set(
    shared: &Arc<Shared>,
    uri: Uri,
    sent: Option<Bytes>,
) -> Result<QuerySet> {
    let service = shared.service.clone();
    let size = sent
        .as_ref()
        .map_or(uri.query().map_or(0, str::len), Bytes::len);
    // A `$` can stand for much more.
    let has_variables = sent.as_ref().is_some_and(|sent| sent.contains(&b'$'));
    body::sized(if has_variables { 16 * size } else { size }, move || {
        let text = uri.query().unwrap_or_default();
        let ((request, when), variables) = match sent {
            Some(sent) => lists::beside(&sent, request_in_body)?,
            None => {
                let (request, variables) = request_in_url(text)?;
                ((request, when_in_url(text)?), variables)
            }
        };
        Ok(QuerySet {
            when,
            ..QuerySet::parse(&request, variables, service.limits())?
        })
    })
    .await
}
