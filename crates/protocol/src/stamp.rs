//! What names a document, and one state of it.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::Problem;

/// The longest name and the longest part of one, in bytes. They fit the paths of common file systems.
const MAX_NAME: usize = 1024;
const MAX_PART: usize = 255;

/// One state of a document.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Stamp {
    /// The history that the version counts in.
    pub epoch: u64,
    /// It rises with each write.
    pub version: u64,
    /// Drawn at each write. An origin that is restored from a backup uses versions again, but not their tags.
    pub tag: u32,
}

impl Stamp {
    /// Version 0 of a new history.
    pub fn new_epoch() -> Self {
        Self { epoch: fastrand::u64(1..1 << 48), version: 0, tag: 0 }
    }

    /// The state after one more write.
    pub fn next(self) -> Self {
        Self { version: self.version + 1, tag: fastrand::u32(..), ..self }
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
            let [epoch, version, tag] = text.split('.').collect::<Vec<_>>()[..] else { return None };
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

/// A document's name, which may have parts, as in `main/de.xml`.
///
/// It is safe as one segment of any URL once [encoded](Self::encoded), and is never a file name.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DocumentName(Arc<str>);

impl DocumentName {
    /// The name.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The name, percent-encoded.
    pub fn encoded(&self) -> impl fmt::Display {
        const RESERVED: &percent_encoding::AsciiSet =
            &percent_encoding::NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');
        percent_encoding::utf8_percent_encode(&self.0, RESERVED)
    }
}

impl FromStr for DocumentName {
    type Err = Problem;

    fn from_str(name: &str) -> Result<Self, Problem> {
        let is_part = |part: &str| part.len() <= MAX_PART && !matches!(part, "" | "." | "..");
        let has_bad_character = name.contains(|c: char| c.is_control() || c == '\\');
        if name.len() > MAX_NAME || has_bad_character || !name.split('/').all(is_part) {
            return Err(Problem::malformed(format!(
                "a document's name has at most {MAX_NAME} bytes, and no backslash or control character; \
                 each part between slashes has 1 to {MAX_PART} bytes, and is not `.` or `..`"
            )));
        }
        Ok(Self(name.into()))
    }
}

impl fmt::Display for DocumentName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}
