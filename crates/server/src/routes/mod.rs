//! The routes.

mod age;
mod documents;
mod event_stream;
mod extract;
mod feeds;
mod inputs;
mod many;
mod meta;
mod openapi;
mod past;
mod prolog;
mod queries;
mod quote;
mod survey;
mod tables;
mod updates;
mod watch;

use std::sync::Arc;

use axum::Router;
use axum::http::Uri;
use axum::routing::{get, post};
pub(crate) use inputs::parameter;
use minview_protocol::{Problem, ProblemKind};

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
        .route("/prolog", get(prolog::prolog))
        .route("/versions", get(past::versions))
        .route("/diff", get(past::diff))
        .route("/explain", post(queries::explain))
        .route("/extract", post(extract::extract))
        .route("/update", post(updates::update))
        .route("/notify", post(updates::notify))
        .route("/watch", get(watch::get_watch).post(watch::post_watch))
        .route("/changes", get(feeds::changes));
    meta::routes()
        .route("/openapi.json", get(openapi::description))
        .route("/v1/docs", get(documents::list))
        .route("/v1/query", get(many::get_query).post(many::post_query))
        .route("/v1/table", get(tables::get_table).post(tables::post_table))
        .route("/v1/watch", get(many::get_watch).post(many::post_watch))
        .route("/v1/extract", post(extract::extract_batch))
        .route("/v1/survey", post(survey::survey))
        .route("/v1/quote", post(quote::quote))
        .route("/v1/feeds/{id}", post(feeds::open))
        .route("/v1/feeds/{id}/wishes", post(feeds::change_coverage))
        .nest("/v1/docs/{doc}", document)
        .fallback(async |uri: Uri| {
            let detail = format!(
                "there is no route `{}`; /openapi.json lists them",
                uri.path()
            );
            Problem::of_kind(ProblemKind::NoRoute, detail)
        })
        .method_not_allowed_fallback(async || {
            Problem::of_kind(
                ProblemKind::WrongMethod,
                "this route does not take this method",
            )
        })
        .with_state(shared)
}
