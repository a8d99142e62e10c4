//! Errors, as RFC 9457 problem details.

use std::fmt::Display;
use std::ops::{Deref, DerefMut};

use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use minview_xml::{Garbled, ReadError};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// What any call here gives.
pub type Result<T, E = Problem> = std::result::Result<T, E>;

/// A failure, with the HTTP status that it has.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{}", self.0.detail)]
pub struct Problem(Box<Details>);

/// What went wrong, and where in the request.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[schema(as = Problem)]
pub struct Details {
    /// The name of the status.
    pub title: String,
    /// The HTTP status.
    pub status: u16,
    /// The cause.
    pub detail: String,
    /// The index of the query at fault.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub query: Option<usize>,
    /// The index of the operation at fault.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub operation: Option<usize>,
    /// Where in the XPath, in characters from 0.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub offset: Option<usize>,
    /// Where in the XML or the DTD, from 1.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub line: Option<usize>,
    /// Where in that line, in characters from 1.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub column: Option<usize>,
    /// An XPath to the node that breaks the DTD.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub path: Option<String>,
    /// The flag of the limit that was passed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub limit: Option<String>,
}

macro_rules! statuses {
    ($($(#[$doc:meta])* $name:ident $status:literal,)*) => {$(
        $(#[$doc])*
        pub fn $name(detail: impl Display) -> Self {
            Self::new($status, detail)
        }
    )*};
}

impl Problem {
    /// Any status.
    pub fn new(status: u16, detail: impl Display) -> Self {
        let title = StatusCode::from_u16(status).ok().and_then(|status| status.canonical_reason()).unwrap_or("Error");
        Self(Details { title: title.into(), status, detail: detail.to_string(), ..Details::default() }.into())
    }

    statuses! {
        /// 400: the request is not well-formed.
        malformed 400,
        /// 409: the document is at another version.
        conflict 409,
        /// 422: it is well-formed, but impossible or invalid.
        impossible 422,
        /// 500: a fault of the server's own.
        internal 500,
        /// 502: the server behind this one failed.
        upstream 502,
        /// 503: it may work later.
        busy 503,
        /// 504: the server behind this one took too long.
        timeout 504,
    }

    /// 404 for a document.
    pub fn no_document(name: impl Display) -> Self {
        Self::new(404, format!("there is no document `{name}`"))
    }

    /// Names the flag of the limit that this is about.
    pub fn of_limit(mut self, flag: &str) -> Self {
        self.detail += &format!(" (the limit is --{flag})");
        self.limit = Some(flag.into());
        self
    }

    /// Says which query of a set this is about.
    pub(crate) fn in_query(mut self, index: usize) -> Self {
        (self.detail, self.query) = (format!("query {index}: {}", self.detail), Some(index));
        self
    }

    /// Says which operation of an update this is about.
    pub fn in_operation(mut self, index: usize) -> Self {
        (self.detail, self.operation) = (format!("operation {index}: {}", self.detail), Some(index));
        self
    }

    /// Says where in a text this is.
    pub fn at(mut self, line: usize, column: usize) -> Self {
        (self.line, self.column) = (Some(line), Some(column));
        self
    }

    /// Whether it comes from a server's being down or busy, rather than from the request.
    pub fn is_outage(&self) -> bool {
        matches!(self.status, 429 | 502..=504)
    }
}

impl Deref for Problem {
    type Target = Details;

    fn deref(&self) -> &Details {
        &self.0
    }
}

impl DerefMut for Problem {
    fn deref_mut(&mut self) -> &mut Details {
        &mut self.0
    }
}

impl From<ReadError> for Problem {
    fn from(error: ReadError) -> Self {
        let problem = Self::new(if error.past_limit { 413 } else { 400 }, &error).at(error.line, error.column);
        let flags = [("limit on depth", "max-depth"), ("limit on entity growth", "max-entity-growth")];
        match flags.into_iter().find(|(words, _)| error.past_limit && error.message.contains(words)) {
            Some((_, flag)) => problem.of_limit(flag),
            None => problem,
        }
    }
}

impl From<Garbled> for Problem {
    fn from(error: Garbled) -> Self {
        Self::malformed(error)
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let status = StatusCode::from_u16(self.status).unwrap_or(StatusCode::BAD_GATEWAY);
        let mut response = (status, axum::Json(&self)).into_response();
        let headers = response.headers_mut();
        headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("application/problem+json"));
        match self.status {
            401 => headers.insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer")),
            429 | 503 => headers.insert(header::RETRY_AFTER, HeaderValue::from_static("1")),
            _ => None,
        };
        response.extensions_mut().insert(self);
        response
    }
}
