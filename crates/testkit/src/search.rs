//! Running a property on many seeds, and shrinking the case that it fails on.
//!
//! What shrinks is the list of choices that made the case, so every generator shrinks without code
//! of its own.

use std::cell::Cell;
use std::panic::{self, AssertUnwindSafe};
use std::sync::{Once, mpsc};

use crate::Rng;

/// How often a failing property is run again.
const MAX_TRIES: usize = 20_000;

thread_local! {
    static IS_QUIET: Cell<bool> = const { Cell::new(false) };
}

/// A source of choices for each of `count` seeds, for a test that starts servers and so cannot be
/// run again quickly. `MINVIEW_TEST_SEEDS` multiplies the count, for a longer search.
pub fn seeds(count: u64) -> impl Iterator<Item = (u64, Rng)> {
    let factor: u64 = std::env::var("MINVIEW_TEST_SEEDS")
        .ok()
        .and_then(|factor| factor.parse().ok())
        .unwrap_or(1);
    (0..count * factor).map(|seed| (seed, Rng::with_seed(seed)))
}

/// Runs `property` for each of the [`seeds`].
///
/// # Panics
/// As `property` does, on the least case found that fails.
pub fn for_seeds(count: u64, mut property: impl FnMut(u64, Rng)) {
    for (seed, rng) in seeds(count) {
        if !fails(|| property(seed, rng)) {
            continue;
        }
        let mut failing_choices = |rng: Rng| {
            let (record, choices) = mpsc::channel();
            fails(|| property(seed, rng.recording(record)))
                .then(|| choices.try_iter().collect::<Vec<u64>>())
        };
        if let Some(choices) = failing_choices(Rng::with_seed(seed)) {
            let least = shrink(choices, |choices| failing_choices(Rng::playing(choices)));
            property(seed, Rng::playing(least));
        }
        property(seed, Rng::with_seed(seed));
        panic!("seed {seed} fails only at times");
    }
}

/// `attempt` gives the choices that were really made, if the property still fails.
fn shrink(mut least: Vec<u64>, mut attempt: impl FnMut(Vec<u64>) -> Option<Vec<u64>>) -> Vec<u64> {
    let mut tries = 0;
    loop {
        let before = least.clone();
        for length in [256, 64].into_iter().chain((1..=32).rev()) {
            let mut start = 0;
            while start < least.len() && tries < MAX_TRIES {
                let candidates = simpler(&least, start, length);
                tries += candidates.len();
                let is_less = |made: &Vec<u64>| (made.len(), made) < (least.len(), &least);
                match candidates
                    .into_iter()
                    .find_map(|choices| attempt(choices).filter(is_less))
                {
                    Some(made) => least = made,
                    None => start += length.div_ceil(32),
                }
            }
        }
        if least == before {
            return least;
        }
    }
}

/// `choices` with one run of them left out, made plain, or lowered.
fn simpler(choices: &[u64], start: usize, length: usize) -> Vec<Vec<u64>> {
    let run = start..choices.len().min(start + length);
    let with = |new: Vec<u64>| [&choices[..run.start], &new, &choices[run.end..]].concat();
    let mapped =
        |lower: fn(u64) -> u64| with(choices[run.clone()].iter().copied().map(lower).collect());
    let mut candidates = vec![with(Vec::new()), mapped(|_| 0)];
    if length == 1 {
        candidates.extend([
            mapped(|choice| choice / 2),
            mapped(|choice| choice.saturating_sub(1)),
        ]);
    }
    // The choice before a run may be the count of things like it.
    for less in [1, 2]
        .into_iter()
        .filter(|&less| start > 0 && choices[start - 1] >= less)
    {
        candidates.push_mut(with(Vec::new()))[start - 1] -= less;
    }
    candidates.retain(|candidate| candidate != choices);
    candidates
}

/// Whether `work` panics. Nothing is printed of that.
fn fails(work: impl FnOnce()) -> bool {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let print = panic::take_hook();
        panic::set_hook(Box::new(move |panic| {
            if !IS_QUIET.get() {
                print(panic);
            }
        }));
    });
    let was_quiet = IS_QUIET.replace(true);
    let outcome = panic::catch_unwind(AssertUnwindSafe(work));
    IS_QUIET.set(was_quiet);
    outcome.is_err()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Dialect, Queries, rich_document};

    #[test]
    fn a_failing_case_shrinks_to_a_small_one() {
        let mut failures = Vec::new();
        let has_failed = fails(|| {
            for_seeds(100, |_, mut rng| {
                let case = rich_document(&mut rng, 4)
                    + &Queries::new(&mut rng, Dialect::Full).set(6).concat();
                if case.contains("xml:lang") && case.contains("not(") {
                    failures.push(case);
                    panic!("the property is false");
                }
            });
        });
        let [first, .., last] = &failures[..] else {
            panic!("nothing was shrunk")
        };
        assert!(
            has_failed && first.len() > 300 && last.len() < 100,
            "{first}\n{last}"
        );
    }
}
