//! The OpenAPI document, which is made from the routes.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use axum::http::HeaderMap;
use minview_protocol::wire::{Delta, ProblemDetails, ProblemJson};
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityScheme};
use utoipa::openapi::{Content, Object, Ref, RefOr, ResponseBuilder, Schema};
use utoipa::{OpenApi, PartialSchema, ToSchema};

use super::{
    documents, extract, feeds, many, meta, past, prolog, queries, quote, survey, tables, updates,
    watch,
};
use crate::Handled;
use crate::body;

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
        feeds::change_coverage,
        extract::extract_batch,
        quote::quote,
        survey::survey,
        prolog::prolog,
        many::get_query,
        many::post_query,
        many::get_watch,
        many::post_watch,
        tables::get_table,
        tables::post_table,
    ),
    components(schemas(ProblemJson, ProblemDetails, Delta)),
    security((), ("token" = [])),
)]
struct Description;

static DESCRIPTION: LazyLock<utoipa::openapi::OpenApi> = LazyLock::new(|| {
    let mut description = Description::openapi();
    let components = description.components.get_or_insert_default();
    allow_lists(&mut components.schemas);
    complete_query_sets(&mut components.schemas);
    allow_table_without_docs(&mut components.schemas);
    components.add_security_scheme(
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

/// The Rust types of these requests hold only scalars, and their lists are read beside them.
fn allow_lists(schemas: &mut BTreeMap<String, RefOr<Schema>>) {
    let table = schemas.get("TableRequest").and_then(as_object);
    let Some(variables) = table
        .and_then(|table| table.properties.get("variables"))
        .cloned()
    else {
        return;
    };
    for name in ["QueryRequest", "UpdateRequest"] {
        if let Some(RefOr::T(Schema::Object(request))) = schemas.get_mut(name) {
            request
                .properties
                .insert("variables".into(), variables.clone());
        }
    }
}

/// The route of `explain` names the document, so a table there needs no `docs`.
fn allow_table_without_docs(schemas: &mut BTreeMap<String, RefOr<Schema>>) {
    let Some(mut table) = schemas.get("TableRequest").and_then(as_object).cloned() else {
        return;
    };
    table.required.retain(|field| field != "docs");
    let with_docs = RefOr::Ref(Ref::from_schema_name("TableRequest"));
    if let Some(RefOr::T(Schema::OneOf(bodies))) = schemas.get_mut("Explainable")
        && let Some(body) = bodies.items.iter_mut().find(|body| **body == with_docs)
    {
        *body = table.into();
    }
}

/// What a query of one document takes beside its query set.
#[derive(ToSchema)]
#[expect(dead_code, reason = "only its schema is used")]
struct PastFields {
    /// Answers at this past version. Only a query takes it.
    #[schema(format = "uint64")]
    at_version: Option<u64>,
    /// Answers at the version that was current at this time, as in RFC 3339. Only a query takes it.
    as_of: Option<String>,
}

/// A query set allows no other field, so `allOf` cannot add any. They must stand in one object.
fn complete_query_sets(schemas: &mut BTreeMap<String, RefOr<Schema>>) {
    let Some(set) = schemas.get("QueryRequest").and_then(as_object).cloned() else {
        return;
    };
    let set_with = |more: &Object| {
        let mut all = set.clone();
        all.properties.extend(more.properties.clone());
        all.required.extend(more.required.clone());
        all
    };
    if let Some(RefOr::T(Schema::AllOf(parts))) = schemas.get("ManyRequest")
        && let Some(own) = parts.items.iter().find_map(as_object)
    {
        let mut many = set_with(own);
        many.properties.remove("min_version");
        many.description = parts.description.clone();
        schemas.insert("ManyRequest".into(), many.into());
    }
    if let Some(past) = as_object(&PastFields::schema()) {
        schemas.insert("QueryRequest".into(), set_with(past).into());
    }
}

fn as_object(schema: &RefOr<Schema>) -> Option<&Object> {
    match schema {
        RefOr::T(Schema::Object(object)) => Some(object),
        _ => None,
    }
}
