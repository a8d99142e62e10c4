//! What a server would do for a request, and why.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::ChangeRecord;

/// The plan for a query set, or what an update would mean for each cached view. Nothing is fetched
/// or changed.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Explanation {
    /// The version that it holds for.
    pub version: u64,
    /// What the origin would be asked.
    pub views: Vec<ExplainedView>,
    /// One for each query.
    pub queries: Vec<ExplainedQuery>,
    /// For an update, one for each cached view.
    pub upkeep: Vec<ExplainedUpkeep>,
    /// For an update, what the feed would say of it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub change: Option<ChangeRecord>,
}

/// A view that would be fetched.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct ExplainedView {
    /// The view. A name in a namespace is shown as `Q{uri}name`.
    pub xpath: String,
    /// Which of `copy`, `path` and `data` would come back.
    pub extractions: Vec<String>,
}

/// How one query would be answered.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct ExplainedQuery {
    /// The query, with its prefixes and variables written out.
    pub query: String,
    /// What the DTD makes of it, if that differs.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rewritten: Option<String>,
    /// The steps of that rewriting.
    pub rules: Vec<RewriteStep>,
    /// Where the answer would come from.
    pub outcome: Outcome,
    /// Why the cache cannot give it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
    /// How it would be rebuilt.
    pub rebuild: Vec<String>,
}

/// One change that a DTD allows.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct RewriteStep {
    /// `empty`, `redundant`, `shorten` or `expand`.
    pub rule: String,
    /// The part of the query that it changed.
    pub before: String,
    /// What that became.
    pub after: String,
}

/// Where answers came from. `Cache-Status`, the metrics and `explain` all say one of these.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, ToSchema,
)]
#[serde(rename_all = "lowercase")]
pub enum Outcome {
    /// A cached view of this very query.
    Hit,
    /// Computed from cached views.
    Views,
    /// Some of it was held, and the origin sent the rest.
    Partial,
    /// The origin sent all of it.
    Miss,
}

/// What an update would mean for one view.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct ExplainedUpkeep {
    /// The view.
    pub view: String,
    /// Which of the three it gets.
    pub outcome: UpkeepOutcome,
    /// Why.
    pub reason: String,
}

/// The three ways to keep a view fresh.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum UpkeepOutcome {
    /// The update touches nothing that it reads.
    Irrelevant,
    /// It is brought up to date from what is held.
    Patched,
    /// The origin is asked for the difference.
    Refreshed,
}

impl Outcome {
    /// As the JSON spells it.
    pub fn name(self) -> &'static str {
        ["hit", "views", "partial", "miss"][self as usize]
    }
}

impl UpkeepOutcome {
    /// As the JSON spells it.
    pub fn name(self) -> &'static str {
        ["irrelevant", "patched", "refreshed"][self as usize]
    }
}
