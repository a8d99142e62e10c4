//! The routes, and the OpenAPI document that is made from them.

mod documents;
mod meta;
mod queries;
mod replies;
mod streams;
mod updates;

use std::sync::Arc;

use axum::Router;
use axum::extract::{FromRequest, FromRequestParts, Request};
use axum::http::request::Parts;
use axum::http::{HeaderMap, Uri};
use axum::routing::{get, post};
use bytes::Bytes;
pub(crate) use queries::check_reply_size;
pub(super) use replies::{Replies, ready_reply};

use super::{Shared, body};
use crate::{DocumentName, Problem, Result};

pub(super) fn router(shared: Arc<Shared>) -> Router {
    let document = Router::new()
        .route("/", get(documents::get).put(documents::put).delete(documents::delete))
        .route("/dtd", get(documents::get_dtd).put(documents::put_dtd).delete(documents::delete_dtd))
        .route("/query", get(queries::get_query).post(queries::post_query))
        .route("/explain", post(queries::explain))
        .route("/extract", post(queries::extract))
        .route("/update", post(updates::update))
        .route("/notify", post(updates::notify))
        .route("/watch", get(streams::get_watch).post(streams::post_watch))
        .route("/changes", get(streams::changes));
    meta::routes()
        .route("/v1/docs", get(documents::list))
        .nest("/v1/docs/{doc}", document)
        .fallback(async |uri: Uri| {
            Problem::new(404, format!("there is no route `{}`; /openapi.json lists them", uri.path()))
        })
        .method_not_allowed_fallback(async || Problem::new(405, "this route does not take this method"))
        .with_state(shared)
}

/// The document that the path names.
struct Named(DocumentName);

impl<S: Send + Sync> FromRequestParts<S> for Named {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self> {
        let name = axum::extract::Path::<String>::from_request_parts(parts, state).await;
        name.map_err(|_| Problem::malformed("a document's name must be UTF-8"))?.parse().map(Self)
    }
}

/// A request's headers and its body, which is no document.
struct Sent(HeaderMap, Bytes);

impl FromRequest<Arc<Shared>> for Sent {
    type Rejection = Problem;

    async fn from_request(request: Request, shared: &Arc<Shared>) -> Result<Self> {
        let (parts, sent) = request.into_parts();
        let bytes =
            body::read(&parts.headers, sent, shared.service.limits().max_request_size, "max-request-size").await?;
        Ok(Self(parts.headers, bytes))
    }
}

pub(super) fn parameter(uri: &Uri, name: &str) -> Option<String> {
    form_urlencoded::parse(uri.query()?.as_bytes()).find(|(key, _)| key == name).map(|(_, value)| value.into())
}
