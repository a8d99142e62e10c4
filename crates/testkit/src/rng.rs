//! Random choices that can be recorded, and played back in a simpler form.
//!
//! A choice is kept as its distance from the *plainest* one. For [`Rng::u8`], which rolls for a
//! rare feature, that is the highest. For all else, such as counts and options, it is the lowest.
//! So a list of zeros makes the least case.

use std::ops::{Bound, RangeBounds};
use std::sync::mpsc::Sender;

/// A source of choices.
pub struct Rng {
    source: Source,
    record: Option<Sender<u64>>,
}

enum Source {
    Seeded(fastrand::Rng),
    /// Past its end, every choice is the plainest.
    Playback(std::vec::IntoIter<u64>),
}

impl Rng {
    /// The same seed gives the same choices.
    pub fn with_seed(seed: u64) -> Self {
        Self {
            source: Source::Seeded(fastrand::Rng::with_seed(seed)),
            record: None,
        }
    }

    pub(crate) fn playing(choices: Vec<u64>) -> Self {
        Self {
            source: Source::Playback(choices.into_iter()),
            record: None,
        }
    }

    pub(crate) fn recording(self, record: Sender<u64>) -> Self {
        Self {
            record: Some(record),
            ..self
        }
    }

    /// A roll of a die.
    pub fn u8(&mut self, range: impl RangeBounds<u8>) -> u8 {
        let (least, most) = ends(&range, |&end| end.into(), u8::MAX.into());
        (most - self.up_to(most - least)) as u8
    }

    /// A count or an index.
    pub fn usize(&mut self, range: impl RangeBounds<usize>) -> usize {
        let (least, most) = ends(&range, |&end| end as u64, usize::MAX as u64);
        self.u64(least..=most) as usize
    }

    /// A number.
    pub fn u64(&mut self, range: impl RangeBounds<u64>) -> u64 {
        let (least, most) = ends(&range, |&end| end, u64::MAX);
        least + self.up_to(most - least)
    }

    /// From 0 up to 1.
    pub fn f64(&mut self) -> f64 {
        self.up_to(u32::MAX.into()) as f64 / (f64::from(u32::MAX) + 1.0)
    }

    /// Either.
    pub fn bool(&mut self) -> bool {
        self.up_to(1) == 1
    }

    fn up_to(&mut self, most: u64) -> u64 {
        let choice = match &mut self.source {
            Source::Seeded(rng) => rng.u64(..=most),
            Source::Playback(choices) => choices.next().unwrap_or(0).min(most),
        };
        if let Some(record) = &self.record {
            let _the_search_is_over = record.send(choice);
        }
        choice
    }
}

/// One of `options`.
pub fn pick<T: Copy>(rng: &mut Rng, options: &[T]) -> T {
    options[rng.usize(..options.len())]
}

fn ends<T>(range: &impl RangeBounds<T>, widen: impl Fn(&T) -> u64, greatest: u64) -> (u64, u64) {
    let least = match range.start_bound() {
        Bound::Included(start) => widen(start),
        Bound::Excluded(start) => widen(start) + 1,
        Bound::Unbounded => 0,
    };
    let most = match range.end_bound() {
        Bound::Included(end) => widen(end),
        Bound::Excluded(end) => widen(end) - 1,
        Bound::Unbounded => greatest,
    };
    (least, most)
}
