//! Errors, as RFC 9457 problem details.

mod kind;
#[cfg(feature = "axum")]
mod response;
#[cfg(feature = "xml-errors")]
mod xml_errors;

use std::fmt::Display;
use std::ops::{Deref, DerefMut};

use http::StatusCode;
pub use kind::ProblemKind;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// What any call here gives.
pub type Result<T, E = Problem> = std::result::Result<T, E>;

/// A failure, with its [kind](Self::kind) and the HTTP status that it has.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{}", self.details.detail)]
#[serde(from = "Json", into = "Json")]
pub struct Problem {
    kind: ProblemKind,
    details: Box<Details>,
}

/// A problem as it is sent.
#[derive(Serialize, Deserialize, ToSchema)]
#[schema(as = Problem)]
pub struct Json {
    /// The kind of failure, such as `urn:minview:problem:no-document`.
    #[serde(rename = "type", default)]
    type_uri: String,
    #[serde(flatten)]
    details: Details,
}

/// What went wrong, and where in the request.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[schema(as = ProblemDetails)]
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

macro_rules! shorthands {
    ($($(#[$doc:meta])* $name:ident $kind:ident,)*) => {$(
        $(#[$doc])*
        pub fn $name(detail: impl Display) -> Self {
            Self::of_kind(ProblemKind::$kind, detail)
        }
    )*};
}

impl Problem {
    /// Any status, with the most general kind that has it.
    pub fn new(status: u16, detail: impl Display) -> Self {
        let title = StatusCode::from_u16(status)
            .ok()
            .and_then(|status| status.canonical_reason())
            .unwrap_or("Error");
        let details = Details {
            title: title.into(),
            status,
            detail: detail.to_string(),
            ..Details::default()
        };
        Self {
            kind: ProblemKind::of_status(status),
            details: details.into(),
        }
    }

    /// Any kind, with the status that it has.
    pub fn of_kind(kind: ProblemKind, detail: impl Display) -> Self {
        Self {
            kind,
            ..Self::new(kind.status(), detail)
        }
    }

    /// What kind of failure it is.
    pub fn kind(&self) -> ProblemKind {
        self.kind
    }

    shorthands! {
        /// 400: the request is not well-formed.
        malformed Malformed,
        /// 409: the document is at another version.
        conflict Conflict,
        /// 422: it is well-formed, but impossible or invalid.
        impossible Impossible,
        /// 500: a fault of the server's own.
        internal Internal,
        /// 502: the server behind this one failed.
        upstream Upstream,
        /// 503: it may work later.
        busy Busy,
        /// 504: the server behind this one took too long.
        timeout Timeout,
    }

    /// 404 for a document.
    pub fn no_document(name: impl Display) -> Self {
        Self::of_kind(
            ProblemKind::NoDocument,
            format!("there is no document `{name}`"),
        )
    }

    /// Names the flag of the limit that this is about.
    pub fn of_limit(mut self, flag: &str) -> Self {
        self.detail += &format!(" (the limit is --{flag})");
        self.limit = Some(flag.into());
        self
    }

    /// Says which query of a set this is about.
    #[doc(hidden)]
    pub fn in_query(mut self, index: usize) -> Self {
        self.detail = format!("query {index}: {}", self.detail);
        self.query = Some(index);
        self
    }

    /// Says which operation of an update this is about.
    pub fn in_operation(mut self, index: usize) -> Self {
        self.detail = format!("operation {index}: {}", self.detail);
        self.operation = Some(index);
        self
    }

    /// Says where in a text this is.
    pub fn at(mut self, line: usize, column: usize) -> Self {
        self.line = Some(line);
        self.column = Some(column);
        self
    }

    /// Whether it comes from a server's being down or busy, rather than from the request.
    pub fn is_outage(&self) -> bool {
        matches!(
            self.kind,
            ProblemKind::Upstream | ProblemKind::Busy | ProblemKind::Timeout
        )
    }
}

impl Deref for Problem {
    type Target = Details;

    fn deref(&self) -> &Details {
        &self.details
    }
}

impl DerefMut for Problem {
    fn deref_mut(&mut self) -> &mut Details {
        &mut self.details
    }
}

impl From<Json> for Problem {
    fn from(Json { type_uri, details }: Json) -> Self {
        let kind =
            ProblemKind::of_type_uri(&type_uri).unwrap_or(ProblemKind::of_status(details.status));
        Self {
            kind,
            details: details.into(),
        }
    }
}

impl From<Problem> for Json {
    fn from(Problem { kind, details }: Problem) -> Self {
        Self {
            type_uri: kind.type_uri(),
            details: *details,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_kind_crosses_the_wire() {
        let json = serde_json::to_value(Problem::of_kind(ProblemKind::NoRoute, "x")).unwrap();
        assert_eq!(json["type"], "urn:minview:problem:no-route");
        assert_eq!(
            serde_json::from_value::<Problem>(json).unwrap().kind(),
            ProblemKind::NoRoute
        );
    }

    #[test]
    fn a_missing_or_unknown_type_gives_the_kind_of_the_status() {
        for (json, kind) in [
            (
                r#"{"title":"","status":404,"detail":""}"#,
                ProblemKind::NoDocument,
            ),
            (
                r#"{"type":"about:blank","title":"","status":429,"detail":""}"#,
                ProblemKind::Busy,
            ),
            (
                r#"{"type":"urn:minview:problem:new","title":"","status":422,"detail":""}"#,
                ProblemKind::Impossible,
            ),
        ] {
            assert_eq!(serde_json::from_str::<Problem>(json).unwrap().kind(), kind);
        }
    }
}
