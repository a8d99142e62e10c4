//! A document's name.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use crate::Problem;

/// The longest name and the longest part of one, in bytes. They fit the paths of common file
/// systems.
const MAX_NAME: usize = 1024;
const MAX_PART: usize = 255;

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
        const RESERVED: &percent_encoding::AsciiSet = &percent_encoding::NON_ALPHANUMERIC
            .remove(b'-')
            .remove(b'_')
            .remove(b'.');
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

/// So a map of names can be searched by their starts.
impl std::borrow::Borrow<str> for DocumentName {
    fn borrow(&self) -> &str {
        &self.0
    }
}
