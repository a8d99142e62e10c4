//! A server's status.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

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
    /// What it can do that the first release could not, such as `conditions`.
    #[serde(default)]
    pub features: Vec<String>,
    /// `origin_bytes`, with each reply as it was before compression.
    #[serde(default)]
    pub origin_bytes_uncompressed: u64,
    /// Why this origin costs more bytes than another would.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub origin_note: Option<String>,
    /// The sources that an origin follows.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub sources: Vec<SourceStatus>,
}

/// The sources that an origin follows.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct SourceList {
    /// In the order of their flags.
    pub sources: Vec<SourceStatus>,
}

/// One followed file, folder or URL.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct SourceStatus {
    /// The name of its document, or the start of their names.
    pub name: String,
    /// Its path, or its URL without the user and the query.
    pub source: String,
    /// Why it is bad, if it is. The last good version is served meanwhile.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub problem: Option<String>,
    /// Since when, as RFC 3339 has it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bad_since: Option<String>,
}

impl FullStatus {
    /// The feature of storing a document and its DTD in one step.
    pub const PUT_WITH_DTD: &str = "put-with-dtd";
    /// The feature of taking `matched` and `began_ms_ago` in a notice.
    pub const TIMED_NOTICES: &str = "timed-notices";
    /// The feature of knowing the requests about the past.
    pub const HISTORY: &str = "history";
    /// The feature of giving string values in place of XML.
    pub const VALUES: &str = "values";
    /// The feature of knowing tables, parts of documents, lists and the functions beyond XPath 1.0.
    pub const TABLES: &str = "tables";
    /// The feature of one feed for many documents.
    pub const SHARED_FEED: &str = "shared-feed";

    /// The feature of honouring `If-Match` and `If-None-Match` on writes.
    pub const CONDITIONS: &str = "conditions";
}
