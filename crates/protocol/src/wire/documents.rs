//! Lists of documents, and the reply to a write.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::Stamp;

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
        Self {
            epoch: stamp.epoch_text(),
            version: stamp.version,
        }
    }
}
