//! Times and intervals: integers, dates and date-times.

use jiff::civil::DateTime;
use jiff::{SignedDuration, Timestamp};

/// An integer as it is, or nanoseconds since 1970.
pub(crate) type Time = i128;

pub(crate) const ALWAYS: Interval = Interval {
    start: Time::MIN,
    end: Time::MAX,
};
const EPOCH: DateTime = DateTime::constant(1970, 1, 1, 0, 0, 0, 0);
const SECOND: Time = 1_000_000_000;
const MINUTE: Time = 60 * SECOND;
const DAY: Time = 24 * 60 * MINUTE;

/// Why a document or a time cannot be used.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Error(pub(crate) String);

/// It includes its start, and not its end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Interval {
    pub(crate) start: Time,
    pub(crate) end: Time,
}

/// How the times of one document are spelled.
#[derive(Default)]
pub(crate) struct Scale {
    /// `None` before the first time.
    is_calendar: Option<bool>,
    /// The finest step that any of its times is written in.
    unit: Option<Time>,
    has_space: bool,
    has_offset: bool,
    pub(crate) includes_end: bool,
}

impl Interval {
    pub(crate) fn is_empty(self) -> bool {
        self.start >= self.end
    }

    pub(crate) fn has(self, time: Time) -> bool {
        self.start <= time && time < self.end
    }

    pub(crate) fn and(self, other: Self) -> Self {
        Self {
            start: self.start.max(other.start),
            end: self.end.min(other.end),
        }
    }

    /// Its parts outside `others`, which are in order and apart.
    pub(crate) fn without(self, others: &[Self]) -> Vec<Self> {
        let first = others.partition_point(|other| other.end <= self.start);
        let mut parts = Vec::new();
        let mut start = self.start;
        for other in others[first..]
            .iter()
            .take_while(|other| other.start < self.end)
        {
            parts.push(Self {
                start,
                end: other.start,
            });
            start = other.end;
        }
        parts.push(Self {
            start,
            end: self.end,
        });
        parts.retain(|part| !part.is_empty());
        parts
    }

    /// The same times, as intervals that are in order and apart.
    pub(crate) fn joined(mut all: Vec<Self>) -> Vec<Self> {
        all.retain(|interval| !interval.is_empty());
        all.sort();
        all.dedup_by(|later, earlier| {
            let touches = later.start <= earlier.end;
            if touches {
                earlier.end = earlier.end.max(later.end);
            }
            touches
        });
        all
    }
}

impl Scale {
    pub(crate) fn new(includes_end: bool) -> Self {
        Self {
            includes_end,
            ..Self::default()
        }
    }

    /// Reads one end of an interval, and takes note of how it is spelled.
    pub(crate) fn read(&mut self, text: &str, is_end: bool) -> Result<Time, Error> {
        let text = text.trim();
        if is_end && is_now(text) {
            return Ok(ALWAYS.end);
        }
        if !is_end && text == "-inf" {
            return Ok(ALWAYS.start);
        }
        let (time, unit, is_calendar) = self.parse(text)?;
        self.is_calendar = Some(is_calendar);
        self.unit = Some(self.unit.map_or(unit, |known| known.min(unit)));
        self.has_space |= text.contains(' ');
        self.has_offset |= text.parse::<Timestamp>().is_ok();
        Ok(if is_end && self.includes_end {
            time + unit
        } else {
            time
        })
    }

    /// Reads the time of a snapshot.
    pub(crate) fn instant(&self, text: &str) -> Result<Time, Error> {
        if is_now(text) {
            Ok(ALWAYS.end - 1)
        } else {
            Ok(self.parse(text)?.0)
        }
    }

    pub(crate) fn spell(&self, time: Time, is_end: bool) -> String {
        if time == ALWAYS.start {
            return "-inf".into();
        } else if time == ALWAYS.end {
            return "now".into();
        }
        let unit = self.unit.unwrap_or(1);
        let time = if is_end && self.includes_end {
            time - unit
        } else {
            time
        };
        if self.is_calendar != Some(true) {
            return time.to_string();
        }
        let since = SignedDuration::new(
            time.div_euclid(SECOND) as i64,
            time.rem_euclid(SECOND) as i32,
        );
        let time = EPOCH.saturating_add(since);
        let text = match unit {
            DAY => return time.date().to_string(),
            MINUTE => time.strftime("%Y-%m-%dT%H:%M").to_string(),
            SECOND => time.to_string(),
            _ => format!("{time:.*}", 9 - unit.ilog10() as usize),
        };
        text.replace('T', if self.has_space { " " } else { "T" })
            + if self.has_offset { "Z" } else { "" }
    }

    pub(crate) fn spell_interval(&self, interval: Interval) -> String {
        let close = if self.includes_end { ']' } else { ')' };
        format!(
            "[{}, {}{close}",
            self.spell(interval.start, false),
            self.spell(interval.end, true)
        )
    }

    /// The time, the step that it is written in, and whether it is of the calendar.
    fn parse(&self, text: &str) -> Result<(Time, Time, bool), Error> {
        let parsed = text
            .parse::<i64>()
            .ok()
            .map(|number| (number.into(), 1, false))
            .or_else(|| calendar(text));
        match parsed {
            None => Err(Error(format!("`{text}` is no integer, date or date-time"))),
            Some((.., is_calendar)) if self.is_calendar == Some(!is_calendar) => {
                Err(Error(format!(
                    "`{text}` does not compare with the other times, as dates and integers are mixed"
                )))
            }
            Some(parsed) => Ok(parsed),
        }
    }
}

fn is_now(text: &str) -> bool {
    text.eq_ignore_ascii_case("now")
}

/// A time with no offset is in UTC.
fn calendar(text: &str) -> Option<(Time, Time, bool)> {
    let exact = text.parse::<Timestamp>().ok().map(Timestamp::as_nanosecond);
    // This reaches the 9999-12-31 that often stands for no end, which a timestamp does not.
    let civil = || {
        Some(
            text.parse::<DateTime>()
                .ok()?
                .duration_since(EPOCH)
                .as_nanos(),
        )
    };
    let clock = text
        .split_once(['T', 't', ' '])
        .map(|(_, rest)| rest.split(['Z', 'z', '+', '-']).next().unwrap_or(rest));
    let unit = match clock.map(|clock| (clock.matches(':').count(), clock.split_once('.'))) {
        None => DAY,
        Some((_, Some((_, digits)))) => SECOND / Time::pow(10, digits.len().min(9) as u32),
        Some((2, None)) => SECOND,
        Some(_) => MINUTE,
    };
    Some((exact.or_else(civil)?, unit, true))
}
