//! Reading server-sent events.
//!
//! A browser's reader drops comments and unknown fields. Ours keeps them: a comment is a heartbeat,
//! and `check` guards an event of the feed.

use std::collections::VecDeque;
use std::time::Duration;

use sseer::parser::{RawEventLine, parse_line};

use super::transport::Arriving;
use crate::{Problem, Result};

/// One event's fields. A heartbeat has no `data`.
#[derive(Debug, Default, PartialEq)]
pub struct Frame {
    /// Its `event` field.
    pub name: String,
    /// What a reader resumes from.
    pub id: Option<String>,
    /// The checksum of an event of a feed.
    pub check: String,
    /// Only a shared feed has it.
    pub at: Option<String>,
    /// Its content.
    pub data: Option<String>,
}

/// The events of one reply.
pub struct Frames {
    reply: Arriving,
    patience: Duration,
    reader: Reader,
}

impl Frames {
    pub(super) fn new(reply: Arriving, patience: Duration) -> Self {
        Self {
            reply,
            patience,
            reader: Reader::default(),
        }
    }

    /// The next event or heartbeat.
    pub async fn next(&mut self) -> Result<Frame> {
        loop {
            if let Some(frame) = self.reader.ready.pop_front() {
                return Ok(frame);
            }
            let text = self.reply.more(self.patience).await?;
            self.reader
                .take_lines(text.ok_or_else(|| Problem::upstream("the event stream has ended"))?);
        }
    }
}

#[derive(Default)]
struct Reader {
    ready: VecDeque<Frame>,
    /// `None` between events.
    open: Option<Frame>,
    /// How much of the text is known to end no line. Without it, a long line is searched again for
    /// each of its parts.
    searched: usize,
}

impl Reader {
    /// Takes all whole lines out of `text`.
    fn take_lines(&mut self, text: &mut Vec<u8>) {
        if memchr::memchr2(b'\r', b'\n', &text[self.searched..]).is_some() {
            let mut rest = &text[..];
            while let Some((line, after)) = parse_line(rest) {
                self.take(line);
                rest = after;
            }
            text.drain(..text.len() - rest.len());
        }
        // A last carriage return ends a line only once it is known whether a line feed follows.
        self.searched = text.len().saturating_sub(1);
    }

    fn take(&mut self, line: RawEventLine<'_>) {
        match line {
            RawEventLine::Empty => self.ready.extend(self.open.take()),
            RawEventLine::Comment => _ = self.open.get_or_insert_default(),
            RawEventLine::Field {
                field_name,
                field_value,
            } => {
                let value = String::from_utf8_lossy(field_value.unwrap_or_default());
                self.open.get_or_insert_default().set(field_name, &value);
            }
        }
    }
}

impl Frame {
    fn set(&mut self, field: &[u8], value: &str) {
        match field.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(field) {
            b"event" => self.name = value.into(),
            b"id" => self.id = Some(value.into()),
            b"check" => self.check = value.into(),
            b"at" => self.at = Some(value.into()),
            b"retry" => {}
            b"data" => match &mut self.data {
                Some(data) => data.extend(["\n", value]),
                None => self.data = Some(value.into()),
            },
            // It may be a garbled `data`, which must not pass for a heartbeat.
            _ => _ = self.data.get_or_insert_default(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_line_end_and_every_cut_give_the_same_events() {
        let lines = [
            "\u{FEFF}event:delta",
            "data: {",
            "data:}",
            "id: 7",
            "",
            "",
            ":",
            "retry: 5",
            "",
            ":",
        ];
        let delta = Frame {
            name: "delta".into(),
            id: Some("7".into()),
            data: Some("{\n}".into()),
            ..Frame::default()
        };
        let expected = [delta, Frame::default()];
        for line_end in ["\n", "\r\n", "\r"] {
            for part_size in 1..40 {
                let mut reader = Reader::default();
                let mut text = Vec::new();
                for part in lines.join(line_end).as_bytes().chunks(part_size) {
                    text.extend(part);
                    reader.take_lines(&mut text);
                }
                assert_eq!(
                    reader.ready, expected,
                    "{line_end:?} in parts of {part_size}"
                );
            }
        }
    }
}
