//! Query sets, their answers, and the deltas to those.

use std::collections::{BTreeMap, VecDeque};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Scalar;
use crate::{Problem, Result};

/// A query set.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct QueryRequest {
    /// XPath 1.0, with the root node as context.
    #[schema(example = json!(["count(//*)"]))]
    pub queries: Vec<String>,
    /// URIs by prefix.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub namespaces: BTreeMap<String, String>,
    /// Values by name.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub variables: BTreeMap<String, Scalar>,
    /// The default is `document`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub order: Option<Order>,
    /// Waits until this version has arrived.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(format = "uint64")]
    pub min_version: Option<u64>,
    /// Checks with the origin first.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub fresh: bool,
}

/// `any` lets a proxy give up document order where that saves bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
#[allow(missing_docs)]
pub enum Order {
    Document,
    Any,
}

/// The answers to a query set.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct QueryReply {
    /// Versions compare only within one epoch.
    pub epoch: String,
    /// The version that all results are exact at.
    pub version: u64,
    /// One for each query.
    pub results: Vec<QueryResult>,
}

/// One answer. A node is its XML text.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(tag = "type", rename_all = "lowercase")]
#[allow(missing_docs)]
pub enum QueryResult {
    Nodes { nodes: Vec<String> },
    Number { value: Number },
    String { value: String },
    Boolean { value: bool },
}

/// A number, or `"NaN"`, `"Infinity"` or `"-Infinity"`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(untagged)]
#[allow(missing_docs)]
pub enum Number {
    Finite(#[serde(serialize_with = "super::scalar::whole_or_fraction")] f64),
    NotFinite(String),
}

/// How the answers of a subscription changed.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Delta {
    /// The version that they are exact at afterwards.
    pub version: u64,
    /// One for each query whose answer changed.
    pub changes: Vec<Change>,
}

/// How one answer changed.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Change {
    /// The index of the query.
    pub query: usize,
    /// For nodes. Each applies to the list as the one before left it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub splices: Vec<Splice>,
    /// For a scalar.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub value: Option<Scalar>,
}

/// A change to a list of nodes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Splice {
    /// Where, from 0.
    pub at: usize,
    /// How many nodes go.
    pub remove: usize,
    /// The nodes that take their place.
    pub insert: Vec<String>,
}

impl QueryRequest {
    /// Just these queries.
    pub fn new(queries: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self {
            queries: queries.into_iter().map(Into::into).collect(),
            ..Self::default()
        }
    }
}

impl QueryReply {
    /// Brings the answers up to the delta's version. It fails if the delta is not for these
    /// answers.
    pub fn apply(&mut self, delta: Delta) -> Result<()> {
        let unfit = || Problem::upstream("a delta does not fit the answers before it");
        for Change {
            query,
            splices,
            value,
        } in delta.changes
        {
            match (self.results.get_mut(query).ok_or_else(unfit)?, value) {
                (QueryResult::Nodes { nodes }, None) => {
                    apply_splices(nodes, splices).ok_or_else(unfit)?
                }
                (QueryResult::Number { value }, Some(Scalar::Number(new))) => {
                    *value = Number::Finite(new)
                }
                (QueryResult::Number { value }, Some(Scalar::String(new))) => {
                    *value = Number::NotFinite(new)
                }
                (QueryResult::String { value }, Some(Scalar::String(new))) => *value = new,
                (QueryResult::Boolean { value }, Some(Scalar::Boolean(new))) => *value = new,
                _ => return Err(unfit()),
            }
        }
        self.version = delta.version;
        Ok(())
    }
}

/// Splices mostly come in order. Then each node is moved once, however many splices there are.
fn apply_splices(nodes: &mut Vec<String>, splices: Vec<Splice>) -> Option<()> {
    // The list is `nodes` followed by `rest`, and each splice moves that cut to its own place.
    let mut rest = VecDeque::new();
    let fits = splices
        .into_iter()
        .try_for_each(|Splice { at, remove, insert }| {
            if at.checked_add(remove)? > nodes.len() + rest.len() {
                return None;
            }
            while nodes.len() > at {
                rest.push_front(nodes.pop()?);
            }
            nodes.extend(rest.drain(..at - nodes.len()));
            rest.drain(..remove);
            nodes.extend(insert);
            Some(())
        });
    nodes.extend(rest);
    fits
}

impl QueryResult {
    /// The XML of each node, or a scalar as XPath's `string()` gives it.
    pub fn to_strings(&self) -> Vec<String> {
        match self {
            Self::Nodes { nodes } => nodes.clone(),
            Self::Number {
                value: Number::Finite(number),
            } => vec![(number + 0.0).to_string()], // The sum makes 0 of negative zero.
            Self::Number {
                value: Number::NotFinite(value),
            }
            | Self::String { value } => vec![value.clone()],
            Self::Boolean { value } => vec![value.to_string()],
        }
    }
}
