//! The JSON messages.

mod explain;
mod query;
mod update;

use std::collections::BTreeMap;

pub use explain::{ExplainedQuery, ExplainedUpkeep, ExplainedView, Explanation, Outcome, RewriteStep, UpkeepOutcome};
use minview_xpath::{Bindings, Expr};
pub use query::{Change, Delta, Number, Order, QueryReply, QueryRequest, QueryResult, Splice};
use serde::{Deserialize, Serialize};
pub use update::{Notice, Op, Position, UpdateReply, UpdateRequest};
use utoipa::ToSchema;

pub use crate::problem::Details as ProblemDetails;
use crate::{Problem, Result, Stamp};

/// The value of a variable, or of a query that selects no nodes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(untagged, expecting = "expected a string, a number or a boolean")]
#[allow(missing_docs)]
pub enum Scalar {
    Boolean(bool),
    Number(#[serde(serialize_with = "whole_or_fraction")] f64),
    String(String),
}

/// One document.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct DocumentInfo {
    /// Its name.
    pub name: String,
    /// Its version, where that is known.
    pub version: Option<u64>,
    /// The length of its XML in bytes, where that is known.
    pub size: Option<u64>,
}

/// All documents.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct DocumentList {
    /// By name.
    pub documents: Vec<DocumentInfo>,
}

/// The state that a write has made.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Written {
    /// Versions compare only within one epoch.
    pub epoch: String,
    /// The new version.
    pub version: u64,
}

impl From<Stamp> for Written {
    fn from(stamp: Stamp) -> Self {
        Self { epoch: stamp.epoch_text(), version: stamp.version }
    }
}

/// What a server is, and what it has saved.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Status {
    /// The kind of origin behind a proxy: `minview`, `plain` or `basex`. An origin has none.
    pub origin: Option<String>,
    /// Bytes of text in all answers given.
    pub answer_bytes: u64,
    /// Bytes on the origin link, both ways.
    pub origin_bytes: u64,
    /// Bytes in memory that count against the cache's size.
    pub cache_bytes: u64,
    /// The cache's size.
    pub cache_size: u64,
    /// How many views are cached.
    pub views: u64,
    /// How many event streams are open.
    pub subscribers: u64,
}

/// The body of `/v1/status`. A server of an earlier release sends only the fields of [`Status`].
#[doc(hidden)]
#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct FullStatus {
    /// What the server is, and what it has saved.
    #[serde(flatten)]
    pub status: Status,
    /// What it can do that the first release could not: `conditions`.
    #[serde(default)]
    pub features: Vec<String>,
    /// Why this origin costs more bytes than another would.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub origin_note: Option<String>,
}

impl FullStatus {
    /// The feature of honouring `If-Match` and `If-None-Match` on writes.
    pub const CONDITIONS: &str = "conditions";
}

/// A whole number has no `.0`, unless it is so large that a reader could take it for another, or is negative zero.
fn whole_or_fraction<S: serde::Serializer>(number: &f64, out: S) -> Result<S::Ok, S::Error> {
    let whole = *number as i64;
    if (whole as f64).to_bits() == number.to_bits() && number.abs() < 1e15 {
        out.serialize_i64(whole)
    } else {
        out.serialize_f64(*number)
    }
}

fn bindings(namespaces: &BTreeMap<String, String>, variables: &BTreeMap<String, Scalar>) -> Result<Bindings> {
    if let Some((prefix, _)) = namespaces.iter().find(|(prefix, uri)| !minview_xml::is_ncname(prefix) || uri.is_empty())
    {
        let advice = if prefix.is_empty() { "; XPath 1.0 has no default namespace, so choose a prefix" } else { "" };
        return Err(Problem::malformed(format!("`{prefix}` is not a prefix with a namespace{advice}")));
    }
    let constant = |value: &Scalar| match value {
        Scalar::Boolean(value) => Expr::boolean(*value),
        Scalar::Number(number) => Expr::number(*number),
        Scalar::String(text) => Expr::string(text),
    };
    Ok(Bindings {
        namespaces: namespaces.clone(),
        variables: variables.iter().map(|(name, value)| (name.clone(), constant(value))).collect(),
    })
}
