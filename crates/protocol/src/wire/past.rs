//! Past versions.

use std::time::SystemTime;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{Problem, Result};

/// Which past version is meant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum When {
    /// The one with this number.
    Version(u64),
    /// The one that was current then.
    Time(SystemTime),
}

/// One version that is kept.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct VersionInfo {
    /// Its number.
    pub version: u64,
    /// When it was written, as in RFC 3339.
    pub time: String,
}

/// The versions that are kept.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct VersionList {
    /// Oldest first.
    pub versions: Vec<VersionInfo>,
}

impl When {
    /// Reads a time such as `2026-03-01T12:00:00Z`. One with no offset, or a date alone, is in UTC.
    pub fn parse_time(text: &str) -> Result<Self> {
        let in_utc = || jiff::tz::Offset::UTC.to_timestamp(text.parse()?);
        let time: jiff::Timestamp =
            text.parse()
                .or_else(|_: jiff::Error| in_utc())
                .map_err(|_| {
                    Problem::malformed(format!("`{text}` is no time such as 2026-03-01T12:00:00Z"))
                })?;
        // No version is older than that, and not every system can hold an earlier time.
        Ok(Self::Time(time.max(jiff::Timestamp::UNIX_EPOCH).into()))
    }

    /// The field of a query set that says so.
    pub(crate) fn field(self) -> (&'static str, serde_json::Value) {
        match self {
            Self::Version(version) => ("at_version", version.into()),
            Self::Time(time) => (
                "as_of",
                humantime::format_rfc3339_nanos(time).to_string().into(),
            ),
        }
    }
}
