//! Query sets over many documents.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{QueryReply, QueryRequest};

/// A query set for each document whose name matches a pattern.
#[derive(Clone, Debug, Default, PartialEq, Serialize, ToSchema)]
#[non_exhaustive]
pub struct ManyRequest {
    /// `*` matches within a part of a name, and `**` across parts.
    #[schema(example = "**")]
    pub docs: String,
    /// Starts after this name.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub after: Option<String>,
    /// The most documents in the reply.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(minimum = 1)]
    pub limit: Option<usize>,
    /// What each is asked. Versions of different documents do not compare, so it has no
    /// `min_version`.
    #[serde(flatten)]
    pub set: QueryRequest,
}

/// The answers of many documents.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct ManyReply {
    /// In the byte order of their names. One whose results are all empty node lists is left out.
    pub documents: Vec<Named<QueryReply>>,
    /// If `limit` was reached, the `after` of the next page.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub next: Option<String>,
}

/// A message about one document among many.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Named<T> {
    /// The document.
    pub name: String,
    /// The message.
    #[serde(flatten)]
    pub message: T,
}

impl ManyRequest {
    /// All the documents that match `docs`, in one reply.
    pub fn new(docs: impl Into<String>, set: QueryRequest) -> Self {
        Self {
            docs: docs.into(),
            set,
            ..Self::default()
        }
    }
}

/// With `flatten`, a misspelled field would pass unseen.
impl<'de> Deserialize<'de> for ManyRequest {
    fn deserialize<D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        use serde::de::Error;
        use serde_json::{Map, Value, from_value};

        let mut fields = Map::deserialize(input)?;
        let docs = fields
            .remove("docs")
            .ok_or_else(|| Error::missing_field("docs"))?;
        let after = fields.remove("after").unwrap_or_default();
        let limit = fields.remove("limit").unwrap_or_default();
        let wrong = |field| move |error| Error::custom(format!("`{field}`: {error}"));
        Ok(Self {
            docs: from_value(docs).map_err(wrong("docs"))?,
            after: from_value(after).map_err(wrong("after"))?,
            limit: from_value(limit).map_err(wrong("limit"))?,
            set: from_value(Value::Object(fields)).map_err(Error::custom)?,
        })
    }
}
