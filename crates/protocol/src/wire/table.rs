//! Tables: rows from one document or many, sorted, grouped and paged.

use std::collections::BTreeMap;
use std::fmt;

use serde::de::{MapAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use utoipa::ToSchema;

use super::{Scalar, Variable};

/// A table, as SQL's `XMLTABLE` makes it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct TableRequest {
    /// The name of a document, or a pattern.
    #[schema(example = "**")]
    pub docs: String,
    /// XPath for the nodes that are the rows.
    #[schema(example = "/*")]
    pub rows: String,
    /// XPath by name, with a row's node as context. No name starts with `_`.
    #[serde(serialize_with = "as_object", deserialize_with = "in_order")]
    #[schema(value_type = BTreeMap<String, String>, example = json!({"root": "name()"}))]
    pub columns: Vec<(String, String)>,
    /// URIs by prefix.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub namespaces: BTreeMap<String, String>,
    /// Values by name.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub variables: BTreeMap<String, Variable>,
    /// Checks with the origin first.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub fresh: bool,
    /// Gives one row for each distinct value of these columns, with `_count`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub group: Option<Vec<String>>,
    /// The number columns that are added up in each group.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub sum: Vec<String>,
    /// Names of columns. A `-` in front reverses one.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub sort: Vec<String>,
    /// How many rows are passed over.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub offset: Option<usize>,
    /// The most rows in the reply.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub limit: Option<usize>,
}

/// One page of a table.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct TableReply {
    /// How many rows there are before `offset` and `limit`.
    pub total: usize,
    /// The names of the columns, in order.
    pub columns: Vec<String>,
    /// The cells of each row by name. One is `null` where there is no node, or no finite number.
    #[schema(value_type = Vec<Object>)]
    pub rows: Vec<BTreeMap<String, Option<Scalar>>>,
}

impl TableRequest {
    /// All rows, by document and in document order. Each column is a name and its XPath.
    pub fn new(
        docs: impl Into<String>,
        rows: impl Into<String>,
        columns: impl IntoIterator<Item = (impl Into<String>, impl Into<String>)>,
    ) -> Self {
        let columns = columns.into_iter();
        Self {
            docs: docs.into(),
            rows: rows.into(),
            columns: columns
                .map(|(name, xpath)| (name.into(), xpath.into()))
                .collect(),
            ..Self::default()
        }
    }
}

fn as_object<S: Serializer>(columns: &[(String, String)], out: S) -> Result<S::Ok, S::Error> {
    out.collect_map(columns.iter().map(|(name, xpath)| (name, xpath)))
}

/// A map would lose the order of the columns.
fn in_order<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<(String, String)>, D::Error> {
    struct Columns;

    impl<'de> Visitor<'de> for Columns {
        type Value = Vec<(String, String)>;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("an object with the XPath of each column")
        }

        fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
            std::iter::from_fn(|| map.next_entry().transpose()).collect()
        }
    }

    input.deserialize_map(Columns)
}
