//! What a document's file has outside its nodes, so that a proxy can write that file from a view.

use axum::http::HeaderMap;
use minview_protocol::Problem;
use minview_xml::{Encoder, Prolog};

use super::inputs::Named;
use crate::negotiate::accepted_coding;
use crate::shared::State;
use crate::{Handled, QuerySet, body};

/// Gives a proxy the text around the root element, in a binary form
#[utoipa::path(
    get,
    path = "/v1/docs/{doc}/prolog",
    params(("doc" = String, Path)),
    responses(
        (status = 200, description = "The version and the text", content_type = "application/octet-stream"),
    ),
)]
pub(super) async fn prolog(shared: State, Named(name): Named, headers: HeaderMap) -> Handled {
    let (answers, prolog) = shared
        .service
        .query_with_prolog(&name, QuerySet::default())
        .await?;
    if answers.is_stale() {
        return Err(Problem::upstream("the origin has failed"));
    }
    let mut out = Encoder::default();
    out.string(&answers.stamp.to_string());
    Prolog::encode(prolog.as_deref(), &mut out);
    body::whole(
        "application/octet-stream",
        out.into_bytes().into(),
        accepted_coding(&headers),
    )
    .await
}
