//! Tables.

use axum::body::Body;
use axum::http::{HeaderMap, StatusCode, Uri};
use minview_link::limits::check_size;
use minview_protocol::wire::{TableReply, TableRequest};
use minview_protocol::{Problem, Result, blocking};

use super::inputs::{Sent, parameter};
use crate::negotiate::{accepted_coding, prefers_csv};
use crate::render::{self, Reply};
use crate::reply_headers::{self, digest_tag, with_tag};
use crate::shared::{Shared, State};
use crate::table::{Page, Table, request_in_url};
use crate::{Handled, body};

/// A table in a URL.
#[derive(utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
#[expect(dead_code, reason = "it describes what `request_in_url` reads")]
struct Parameters {
    /// The name of a document, or a pattern
    #[param(example = "**")]
    docs: String,
    /// XPath for the nodes that are the rows
    #[param(example = "/*")]
    rows: String,
    /// `name=xpath`, one for each column
    #[param(example = json!(["root=name()"]))]
    col: Option<Vec<String>>,
    /// Columns to group by. An empty one gives one group of all rows
    group: Option<Vec<String>>,
    /// Number columns to add up in each group
    sum: Option<Vec<String>>,
    /// Columns to sort by. A `-` in front reverses one
    sort: Option<Vec<String>>,
    offset: Option<u32>,
    limit: Option<u32>,
    /// `prefix=uri`
    ns: Option<Vec<String>>,
    /// `name=text`
    var: Option<Vec<String>>,
    /// `name=text`, one for each member of a list
    list: Option<Vec<String>>,
    fresh: Option<bool>,
    /// `json` or `csv`, in place of `Accept`
    format: Option<String>,
}

/// Gives rows from one document or many, grouped, sorted and paged
#[utoipa::path(
    get,
    path = "/v1/table",
    params(Parameters),
    responses(
        (
            status = 200,
            description = "One page",
            content((TableReply = "application/json"), (String = "text/csv")),
        ),
        (status = 304, description = "The rows are as the `ETag` says"),
    ),
)]
pub(super) async fn get_table(shared: State, uri: Uri, headers: HeaderMap) -> Handled {
    let service = shared.service.clone();
    let text = uri.query().unwrap_or_default().to_owned();
    let table = blocking(move || Table::parse(&request_in_url(&text)?, service.limits())).await?;
    answer(&shared, table, &uri, &headers, Some(&headers)).await
}

/// Gives rows from one document or many, grouped, sorted and paged
#[utoipa::path(
    post,
    path = "/v1/table",
    params(("format" = Option<String>, Query, description = "`json` or `csv`, in place of `Accept`")),
    request_body = TableRequest,
    responses((
        status = 200,
        description = "One page",
        content((TableReply = "application/json"), (String = "text/csv")),
    )),
)]
pub(super) async fn post_table(shared: State, uri: Uri, Sent(headers, sent): Sent) -> Handled {
    let service = shared.service.clone();
    let table = blocking(move || Table::parse(&body::parse_json(&sent)?, service.limits())).await?;
    answer(&shared, table, &uri, &headers, None).await
}

/// `conditions` has the headers of a GET.
async fn answer(
    shared: &Shared,
    table: Table,
    uri: &Uri,
    headers: &HeaderMap,
    conditions: Option<&HeaderMap>,
) -> Handled {
    let (content_type, suffix, write): (_, _, fn(Page, &mut Reply)) = if is_csv(uri, headers)? {
        ("text/csv; charset=utf-8", ".csv", Page::csv)
    } else {
        ("application/json", "", Page::json)
    };
    let coding = accepted_coding(headers);
    let (gathered, report) = shared.tables.gather(&table).await?;
    let tag = digest_tag(gathered.digest, suffix);
    let empty = body::respond(content_type, Body::empty(), coding);
    let mut response = with_tag(empty, tag.clone(), conditions);
    if response.status() != StatusCode::NOT_MODIFIED {
        let select = move || {
            let page = Page::select(table, gathered);
            Ok((page.text_size(), page))
        };
        let (size, page) = blocking(select).await?;
        let limits = shared.service.limits();
        check_size("the reply", size, limits.max_reply_size, "max-reply-size")?;
        shared.metrics.answer_bytes.inc_by(size as u64);
        let full = render::respond(content_type, coding, size, move |out| write(page, out)).await?;
        response = with_tag(full, tag, None);
    }
    report.inspect(|report| reply_headers::report(response.headers_mut(), report));
    Ok(response)
}

fn is_csv(uri: &Uri, headers: &HeaderMap) -> Result<bool> {
    match parameter(uri, "format").as_deref() {
        None => Ok(prefers_csv(headers)),
        Some("csv") => Ok(true),
        Some("json") => Ok(false),
        Some(other) => Err(Problem::malformed(format!(
            "`format` must be `json` or `csv`, not `{other}`"
        ))),
    }
}
