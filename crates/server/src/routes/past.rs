//! The versions that are kept, and how they differ.

use axum::http::{HeaderMap, Uri};
use minview_protocol::Problem;
use minview_protocol::wire::{UpdateJson, VersionList};

use super::inputs::{Named, parameter};
use crate::Handled;
use crate::body;
use crate::shared::State;

/// The versions that are kept, oldest first
#[utoipa::path(
    get,
    path = "/v1/docs/{doc}/versions",
    params(("doc" = String, Path)),
    responses((status = 200, description = "The versions", body = VersionList)),
)]
pub(super) async fn versions(shared: State, Named(name): Named, headers: HeaderMap) -> Handled {
    body::json(&shared.service.versions(&name).await?, &headers).await
}

/// An update that turns one version into another
#[utoipa::path(
    get,
    path = "/v1/docs/{doc}/diff",
    params(("doc" = String, Path), ("from" = u64, Query), ("to" = u64, Query)),
    responses((status = 200, description = "The update's body", body = UpdateJson)),
)]
pub(super) async fn diff(
    shared: State,
    Named(name): Named,
    uri: Uri,
    headers: HeaderMap,
) -> Handled {
    let version = |key| {
        parameter(&uri, key)
            .and_then(|text| text.parse().ok())
            .ok_or_else(|| Problem::malformed(format!("give a version as the parameter `{key}`")))
    };
    body::json(
        &shared
            .service
            .diff(&name, version("from")?, version("to")?)
            .await?,
        &headers,
    )
    .await
}
