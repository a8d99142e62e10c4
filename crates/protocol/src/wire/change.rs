//! An update that has been made.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Op, Scalar};

/// An update as a feed and a log have it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct ChangeRecord {
    /// Its operations.
    pub ops: Vec<Op>,
    /// Its prefixes.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub namespaces: BTreeMap<String, String>,
    /// Its variables.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub variables: BTreeMap<String, Scalar>,
    /// How many nodes each operation selected. A notice does not say.
    #[serde(default)]
    pub matched: Vec<usize>,
    /// Where each operation acted, in a form that only proxies read. A notice does not say.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub footprints: Vec<String>,
    /// If it inherits namespaces, the URIs by prefix that each operation took from its place.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub scopes: Vec<BTreeMap<String, String>>,
    /// For a notice that says when its write began: the proxy that took it, and that time on its
    /// own clock.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub began: Option<(u32, u64)>,
}
