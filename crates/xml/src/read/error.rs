//! Why some XML was refused.

/// Why some XML was refused, and where.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line}, column {column}: {message}")]
pub struct ReadError {
    /// The cause.
    pub message: String,
    /// From 1.
    pub line: usize,
    /// From 1, in characters.
    pub column: usize,
    /// Whether the XML may be well-formed, but is past one of the
    /// [`ReadOptions`](crate::ReadOptions) limits.
    pub past_limit: bool,
}

/// A limit of the [`ReadOptions`](crate::ReadOptions).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReadLimit {
    /// `max_depth`
    Depth,
    /// `max_entity_growth`
    EntityGrowth,
}

// The fields of `ReadError` are stable, so the limit is kept as this start of its message.
pub(super) const TOO_DEEP: &str = "elements nest past the limit on depth";
pub(super) const TOO_MUCH_GROWTH: &str =
    "entities and attribute defaults expand past the limit on entity growth";

impl ReadError {
    /// The limit that the XML is past, if it is one of the options.
    pub fn limit(&self) -> Option<ReadLimit> {
        let limits = [
            (TOO_DEEP, ReadLimit::Depth),
            (TOO_MUCH_GROWTH, ReadLimit::EntityGrowth),
        ];
        limits
            .into_iter()
            .find(|(start, _)| self.message.starts_with(start))
            .map(|(_, limit)| limit)
    }
}

/// A [`ReadError`] that has its byte offset only.
#[derive(Debug)]
pub(crate) struct Fault {
    pub(super) offset: usize,
    pub(super) message: String,
    pub(super) past_limit: bool,
}

impl Fault {
    pub(super) fn new(offset: usize, message: impl Into<String>) -> Self {
        Self {
            offset,
            message: message.into(),
            past_limit: false,
        }
    }

    pub(super) fn of_limit(self) -> Self {
        Self {
            past_limit: true,
            ..self
        }
    }

    pub(super) fn locate(self, text: &str) -> ReadError {
        let before = &text[..text.floor_char_boundary(self.offset)];
        let line_start = before.rfind('\n').map_or(0, |newline| newline + 1);
        ReadError {
            message: self.message,
            line: 1 + memchr::memchr_iter(b'\n', before.as_bytes()).count(),
            column: 1 + before[line_start..].chars().count(),
            past_limit: self.past_limit,
        }
    }
}
