//! Updates, and notices of writes that were made elsewhere.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Scalar;

/// A list of operations, all or nothing.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct UpdateRequest {
    /// They run in order, and each sees the one before.
    pub ops: Vec<Op>,
    /// URIs by prefix, for targets, names and content.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub namespaces: BTreeMap<String, String>,
    /// Values by name, for targets.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub variables: BTreeMap<String, Scalar>,
    /// The update is made only at this version.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(format = "uint64")]
    pub if_version: Option<u64>,
}

/// The body of an update, with the fields that the first release lacks.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(from = "UpdateJson", into = "UpdateJson")]
#[non_exhaustive]
pub struct UpdateBody {
    /// The fields that every release takes.
    pub request: UpdateRequest,
    /// Content and new names take the namespaces of the place where they are put, as if they were
    /// typed there.
    pub inherit_namespaces: bool,
}

/// A list of operations, all or nothing.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(as = UpdateRequest)]
pub struct UpdateJson {
    /// They run in order, and each sees the one before.
    ops: Vec<Op>,
    /// URIs by prefix, for targets, names and content.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    namespaces: BTreeMap<String, String>,
    /// Values by name, for targets.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    variables: BTreeMap<String, Scalar>,
    /// The update is made only at this version.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(format = "uint64")]
    if_version: Option<u64>,
    /// Content and new names take the namespaces of the place where they are put.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    inherit_namespaces: bool,
}

impl UpdateBody {
    #[doc(hidden)]
    pub fn new(request: UpdateRequest, inherit_namespaces: bool) -> Self {
        Self {
            request,
            inherit_namespaces,
        }
    }
}

impl From<UpdateRequest> for UpdateBody {
    fn from(request: UpdateRequest) -> Self {
        Self {
            request,
            inherit_namespaces: false,
        }
    }
}

impl From<UpdateJson> for UpdateBody {
    fn from(json: UpdateJson) -> Self {
        let UpdateJson {
            ops,
            namespaces,
            variables,
            if_version,
            inherit_namespaces,
        } = json;
        Self {
            request: UpdateRequest {
                ops,
                namespaces,
                variables,
                if_version,
            },
            inherit_namespaces,
        }
    }
}

impl From<UpdateBody> for UpdateJson {
    fn from(body: UpdateBody) -> Self {
        let UpdateRequest {
            ops,
            namespaces,
            variables,
            if_version,
        } = body.request;
        Self {
            ops,
            namespaces,
            variables,
            if_version,
            inherit_namespaces: body.inherit_namespaces,
        }
    }
}

/// What is done to each node that the XPath `target` selects.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(tag = "op", rename_all = "kebab-case", deny_unknown_fields)]
#[allow(missing_docs)]
pub enum Op {
    /// Adds the content as children or siblings.
    Insert {
        target: String,
        xml: String,
        #[serde(skip_serializing_if = "Option::is_none")]
        position: Option<Position>,
    },
    /// Removes the node.
    Delete { target: String },
    /// Puts the content in the node's place.
    Replace { target: String, xml: String },
    /// Renames an element or attribute.
    Rename { target: String, name: String },
    /// Sets the value. An element's children give way to that text.
    Set { target: String, value: String },
    /// Sets or adds an attribute.
    SetAttribute {
        target: String,
        name: String,
        value: String,
    },
}

/// Where content goes. The default is `last`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
#[allow(missing_docs)]
pub enum Position {
    First,
    Last,
    Before,
    After,
}

/// An update has been made, and is durable.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct UpdateReply {
    /// Versions compare only within one epoch.
    pub epoch: String,
    /// The new version.
    pub version: u64,
    /// How many nodes each operation selected.
    pub matched: Vec<usize>,
}

/// The reply to an update, with the fields that the first release lacks.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct Updated {
    /// The fields that every release gives.
    #[serde(flatten)]
    pub reply: UpdateReply,
    /// What it did that its sender may not have meant.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
}

impl Updated {
    /// A reply with these warnings.
    pub fn new(reply: UpdateReply, warnings: Vec<String>) -> Self {
        Self { reply, warnings }
    }
}

/// A write that was made at a plain or BaseX origin directly.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Notice {
    /// What it did. Without them, anything may have changed.
    pub ops: Option<Vec<Op>>,
    /// URIs by prefix.
    #[serde(default)]
    pub namespaces: BTreeMap<String, String>,
}

/// The body of a notice, with the fields that the first release lacks.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct NoticeBody {
    /// What the write did. Without them, anything may have changed.
    pub ops: Option<Vec<Op>>,
    /// URIs by prefix.
    #[serde(default)]
    pub namespaces: BTreeMap<String, String>,
    /// How many nodes each operation selected.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub matched: Option<Vec<usize>>,
    /// A promise that the write began no longer ago than this.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(format = "uint64")]
    pub began_ms_ago: Option<u64>,
}

impl Op {
    /// The XPath that selects its nodes.
    pub fn target(&self) -> &str {
        let (Self::Insert { target, .. }
        | Self::Delete { target }
        | Self::Replace { target, .. }
        | Self::Rename { target, .. }
        | Self::Set { target, .. }
        | Self::SetAttribute { target, .. }) = self;
        target
    }

    #[doc(hidden)]
    pub fn target_mut(&mut self) -> &mut String {
        let (Self::Insert { target, .. }
        | Self::Delete { target }
        | Self::Replace { target, .. }
        | Self::Rename { target, .. }
        | Self::Set { target, .. }
        | Self::SetAttribute { target, .. }) = self;
        target
    }
}

impl UpdateRequest {
    /// Just these operations.
    pub fn new(ops: impl IntoIterator<Item = Op>) -> Self {
        Self {
            ops: ops.into_iter().collect(),
            ..Self::default()
        }
    }
}
