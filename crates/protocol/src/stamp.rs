//! What names one state of a document.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::Problem;

/// One state of a document.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Stamp {
    /// The history that the version counts in.
    pub epoch: u64,
    /// It rises with each write.
    pub version: u64,
    /// Drawn at each write. An origin that is restored from a backup uses versions again, but not
    /// their tags.
    pub tag: u32,
}

impl Stamp {
    /// Version 0 of a new history.
    pub fn new_epoch() -> Self {
        Self {
            epoch: fastrand::u64(1..1 << 48),
            version: 0,
            tag: 0,
        }
    }

    /// The state after one more write.
    pub fn next(self) -> Self {
        Self {
            version: self.version + 1,
            tag: fastrand::u32(..),
            ..self
        }
    }

    /// The epoch as replies spell it.
    pub fn epoch_text(self) -> String {
        format!("{:x}", self.epoch)
    }
}

impl fmt::Display for Stamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:x}.{}.{:x}", self.epoch, self.version, self.tag)
    }
}

impl FromStr for Stamp {
    type Err = Problem;

    fn from_str(text: &str) -> Result<Self, Problem> {
        let read = || {
            let [epoch, version, tag] = text.split('.').collect::<Vec<_>>()[..] else {
                return None;
            };
            Some(Self {
                epoch: u64::from_str_radix(epoch, 16).ok()?,
                version: version.parse().ok()?,
                tag: u32::from_str_radix(tag, 16).ok()?,
            })
        };
        read().ok_or_else(|| Problem::malformed(format!("`{text}` names no state of a document")))
    }
}

impl From<Stamp> for String {
    fn from(stamp: Stamp) -> Self {
        stamp.to_string()
    }
}

impl TryFrom<String> for Stamp {
    type Error = Problem;

    fn try_from(text: String) -> Result<Self, Problem> {
        text.parse()
    }
}
