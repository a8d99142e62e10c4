//! Telling how old another server's news is, though no two clocks agree.
//!
//! A heartbeat proves only that it was true when it was sent, and the link may have held it for any
//! time. So the sender counts the milliseconds since it was asked to open the feed, and the reader
//! places those counts on its own clock. It knows one bound for that: a request was received after
//! it was sent.
//!
//! For example, the reader asks at 12:00:00. A heartbeat that says 5,000 was then sent at 12:00:05
//! or later, even if it arrives at 12:00:30.

use std::time::Duration;

use http::HeaderName;
use minview_protocol::Result;
use minview_protocol::coding::checksum;
use minview_protocol::feed::garbled;
use tokio::time::Instant;

/// In a reply: how many milliseconds before the request came its version was known to be the latest.
pub const AGE: HeaderName = HeaderName::from_static("minview-age");
/// In a URL: the most that [`AGE`] should be. A proxy that knows less asks its own origin first.
pub const MAX_AGE: &str = "max_age_ms";

/// Two clocks are taken to differ in speed by at most one part in this many.
const DRIFT: u32 = 1000;
/// Counts are rounded, so a time that is no further ahead than this contradicts nothing.
const ROUNDING: Duration = Duration::from_millis(2);

/// Milliseconds on the sender's clock. Zero is when it was asked to open the feed.
pub type Count = i64;

/// The sender's clock.
#[derive(Clone, Copy)]
pub struct SenderClock(Instant);

/// Says that the feed has told of every version made before a time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Heartbeat {
    /// When it was sent.
    pub sent: Count,
    /// That time. At a proxy it is earlier than `sent`, by the age of its own knowledge.
    pub as_of: Count,
}

/// The reader's estimate of the sender's clock. It never places a count later than it really was.
#[derive(Clone, Copy, Debug)]
pub struct ReaderClock {
    /// When a request was sent.
    asked: Instant,
    /// When the sender received it.
    received: Count,
}

impl SenderClock {
    /// Starts it, on receiving the request for a feed.
    pub fn start() -> Self {
        Self(Instant::now())
    }

    /// The last count that is not after `time`.
    pub fn count(self, time: Instant) -> Count {
        let nanoseconds = |span: Duration| span.as_nanos() as i128;
        let since = nanoseconds(time - self.0) - nanoseconds(self.0 - time);
        since.div_euclid(1_000_000) as Count
    }

    /// A heartbeat to send now.
    pub fn heartbeat(self, as_of: Instant) -> Heartbeat {
        Heartbeat {
            sent: self.count(Instant::now()),
            as_of: self.count(as_of),
        }
    }
}

impl Heartbeat {
    /// As the line of a server-sent event.
    pub fn line(self) -> String {
        let counts = format!("{} {}", self.sent, self.sent - self.as_of);
        format!("check:{} {counts}\n", checksum(counts.as_bytes()))
    }

    /// Reads the value of such a line. A released server sends none.
    pub(crate) fn read(value: &str) -> Result<Option<Self>> {
        if value.is_empty() {
            return Ok(None);
        }
        let read = || {
            let (sum, counts) = value.split_once(' ')?;
            let (sent, age) = counts.split_once(' ')?;
            let sent: Count = sent.parse().ok()?;
            let as_of = sent.checked_sub(age.parse().ok()?)?;
            (sum == checksum(counts.as_bytes())).then_some(Some(Self { sent, as_of }))
        };
        read().ok_or_else(|| garbled("a heartbeat is not as it was sent"))
    }
}

impl ReaderClock {
    /// For a feed that was asked for at this time.
    pub fn opened(asked: Instant) -> Self {
        Self { asked, received: 0 }
    }

    /// Takes in a later exchange, if that gives a closer bound than the one so far.
    pub fn learn(&mut self, asked: Instant, received: Count, now: Instant) {
        if self.place(received, now).is_none_or(|known| known < asked) {
            *self = Self { asked, received };
        }
    }

    /// The earliest that `count` can have been. `None` if that is still to come, as when this
    /// machine has been asleep.
    pub fn place(self, count: Count, now: Instant) -> Option<Instant> {
        let span = Duration::from_millis(count.abs_diff(self.received));
        let time = if count < self.received {
            self.asked.checked_sub(span + span / DRIFT)
        } else {
            self.asked.checked_add(span - span / DRIFT)
        };
        time.filter(|time| *time <= now + ROUNDING)
            .map(|time| time.min(now))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    #[test]
    fn a_late_heartbeat_counts_from_its_sending() {
        let asked = Instant::now();
        let placed = ReaderClock::opened(asked).place(5000, asked + 30 * SECOND);
        assert_eq!(placed, Some(asked + Duration::from_millis(4995)));
    }

    #[test]
    fn a_quicker_exchange_gives_a_closer_bound_and_a_slower_one_is_ignored() {
        let start = Instant::now();
        let now = start + 20 * SECOND;
        // The opening took 4 s to arrive, and a later request no time.
        let mut clock = ReaderClock::opened(start);
        clock.learn(start + 10 * SECOND, 6000, now);
        clock.learn(start + 11 * SECOND, 9000, now);
        assert_eq!(clock.place(6000, now), Some(start + 10 * SECOND));
    }

    #[test]
    fn a_count_from_the_future_is_not_believed() {
        let asked = Instant::now();
        let mut clock = ReaderClock::opened(asked);
        let now = asked + SECOND;
        assert_eq!(clock.place(60_000, now), None);
        assert_eq!(clock.place(Count::MAX, now), None);
        clock.learn(now, 60_000, now);
        assert_eq!(clock.place(60_000, now), Some(now));
    }

    #[test]
    fn a_changed_digit_is_noticed() {
        let beat = Heartbeat {
            sent: 5000,
            as_of: -20,
        };
        let line = beat.line();
        let value = line.trim_end().strip_prefix("check:").unwrap();
        assert_eq!(Heartbeat::read(value), Ok(Some(beat)));
        assert!(Heartbeat::read(&value.replace(" 5000", " 9000")).is_err());
    }
}
