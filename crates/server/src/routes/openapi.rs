//! The OpenAPI document, which is made from the routes.

use std::sync::LazyLock;

use axum::http::HeaderMap;
use minview_protocol::wire::{Delta, ProblemDetails, ProblemJson};
use utoipa::OpenApi;
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityScheme};
use utoipa::openapi::{Content, Ref, ResponseBuilder};

use super::{documents, extract, feeds, many, meta, past, queries, updates, watch};
use crate::body;
use crate::error_reply::Handled;

pub(super) async fn description(headers: HeaderMap) -> Handled {
    body::json(&*DESCRIPTION, &headers).await
}

#[derive(OpenApi)]
#[openapi(
    info(title = "minview", description = "XPath 1.0 over XML documents. An origin and a proxy serve the same routes."),
    paths(
        meta::health, meta::ready, meta::metrics, meta::status, meta::sources,
        documents::list, documents::get, documents::put, documents::delete,
        documents::get_dtd, documents::put_dtd, documents::delete_dtd,
        queries::get_query, queries::post_query, queries::explain, extract::extract,
        updates::update, updates::notify,
        watch::get_watch, watch::post_watch, past::versions,
        past::diff,
        feeds::changes,
        feeds::open,
        feeds::wish,
        extract::extract_batch,
        many::get_query,
        many::post_query,
        many::get_watch,
        many::post_watch,
    ),
    components(schemas(ProblemJson, ProblemDetails, Delta)),
    security((), ("token" = [])),
)]
struct Description;

static DESCRIPTION: LazyLock<utoipa::openapi::OpenApi> = LazyLock::new(|| {
    let mut description = Description::openapi();
    description
        .components
        .get_or_insert_default()
        .add_security_scheme(
            "token",
            SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer)),
        );
    let problem = ResponseBuilder::new()
        .description("A failure, with its cause")
        .content(
            "application/problem+json",
            Content::new(Some(Ref::from_schema_name("Problem"))),
        )
        .build();
    for item in description.paths.paths.values_mut() {
        for operation in [
            &mut item.get,
            &mut item.put,
            &mut item.post,
            &mut item.delete,
        ]
        .into_iter()
        .flatten()
        {
            operation.tags = None;
            operation
                .responses
                .responses
                .extend(["4XX", "5XX"].map(|class| (class.into(), problem.clone().into())));
        }
    }
    description
});
