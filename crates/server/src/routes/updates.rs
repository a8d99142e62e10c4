//! Updates, and notices of writes that were made elsewhere.

use std::time::Duration;

use minview_link::Update;
use minview_link::own_clock::Moment;
use minview_protocol::headers::IDEMPOTENCY_KEY;
use minview_protocol::wire::{NoticeBody, UpdateJson, UpdateRequest, Updated, Written};
use minview_protocol::{Conditions, Problem};

use super::inputs::{Named, Sent};
use crate::Handled;
use crate::shared::State;
use crate::{body, lists};

/// Runs a list of operations, all or nothing
#[utoipa::path(
    post,
    path = "/v1/docs/{doc}/update",
    request_body = UpdateJson,
    params(
        ("doc" = String, Path),
        (
            "Idempotency-Key" = Option<String>,
            Header,
            description = "A repeat with the same key gets the first reply",
        ),
    ),
    responses((status = 200, description = "The update is durable", body = Updated)),
)]
pub(super) async fn update(
    shared: State,
    Named(name): Named,
    Sent(headers, bytes): Sent,
) -> Handled {
    let key = headers.get(IDEMPOTENCY_KEY).map(|key| {
        let key = key
            .to_str()
            .ok()
            .filter(|key| (1..=200).contains(&key.len()));
        key.map(str::to_owned)
            .ok_or_else(|| Problem::malformed("an Idempotency-Key has 1 to 200 ASCII characters"))
    });
    let service = shared.service.clone();
    let update = body::sized(bytes.len(), move || {
        lists::update_in(&bytes, service.limits())
    })
    .await?;
    let update = Update {
        conditions: Conditions::from_headers(&headers),
        ..update
    };
    body::json(
        &shared
            .service
            .update(&name, update, key.transpose()?)
            .await?,
        &headers,
    )
    .await
}

/// Announces a write that was made at a plain or BaseX origin directly
#[utoipa::path(
    post,
    path = "/v1/docs/{doc}/notify",
    params(("doc" = String, Path)),
    request_body = Option<NoticeBody>,
    responses((status = 200, description = "Later reads see the write", body = Written)),
)]
pub(super) async fn notify(
    shared: State,
    Named(name): Named,
    Sent(headers, bytes): Sent,
) -> Handled {
    let arrived = Moment::now();
    let service = shared.service.clone();
    let update = body::sized(bytes.len(), move || {
        let notice: Option<NoticeBody> = if bytes.trim_ascii().is_empty() {
            None
        } else {
            body::parse_json(&bytes)?
        };
        let NoticeBody {
            ops,
            namespaces,
            matched,
            began_ms_ago,
            ..
        } = notice.unwrap_or_default();
        let Some(ops) = ops else { return Ok(None) };
        if matched
            .as_ref()
            .is_some_and(|matched| matched.len() != ops.len())
        {
            return Err(Problem::malformed(
                "`matched` has one number for each operation",
            ));
        }
        let update = Update::parse(
            UpdateRequest {
                namespaces,
                ..UpdateRequest::new(ops)
            },
            service.limits(),
        )?;
        Ok(Some(Update {
            matched,
            began: began_ms_ago.map(|ago| (Duration::from_millis(ago), arrived)),
            ..update
        }))
    });
    body::json(
        &shared.service.notify(&name, update.await?).await?,
        &headers,
    )
    .await
}
