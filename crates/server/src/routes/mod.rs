//! The routes.

mod documents;
mod extract;
mod inputs;
mod meta;
mod openapi;
mod queries;
mod streams;
mod updates;

use std::sync::Arc;

use axum::Router;
use axum::http::Uri;
use axum::routing::{get, post};
pub(crate) use inputs::parameter;
use minview_protocol::{Problem, ProblemKind};

use crate::error_reply::ErrorReply;
use crate::shared::Shared;

pub(super) fn router(shared: Arc<Shared>) -> Router {
    let document = Router::new()
        .route(
            "/",
            get(documents::get)
                .put(documents::put)
                .delete(documents::delete),
        )
        .route(
            "/dtd",
            get(documents::get_dtd)
                .put(documents::put_dtd)
                .delete(documents::delete_dtd),
        )
        .route("/query", get(queries::get_query).post(queries::post_query))
        .route("/explain", post(queries::explain))
        .route("/extract", post(extract::extract))
        .route("/update", post(updates::update))
        .route("/notify", post(updates::notify))
        .route("/watch", get(streams::get_watch).post(streams::post_watch))
        .route("/changes", get(streams::changes));
    meta::routes()
        .route("/openapi.json", get(openapi::description))
        .route("/v1/docs", get(documents::list))
        .nest("/v1/docs/{doc}", document)
        .fallback(async |uri: Uri| {
            let detail = format!(
                "there is no route `{}`; /openapi.json lists them",
                uri.path()
            );
            ErrorReply::from(Problem::of_kind(ProblemKind::NoRoute, detail))
        })
        .method_not_allowed_fallback(async || {
            ErrorReply::from(Problem::of_kind(
                ProblemKind::WrongMethod,
                "this route does not take this method",
            ))
        })
        .with_state(shared)
}
