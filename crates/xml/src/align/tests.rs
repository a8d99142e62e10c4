use minview_testkit::{Rng, for_seeds, pick};

use super::*;

fn cost(hunk: &Hunk) -> usize {
    1 + hunk.new.len()
}

/// The cost of the alignment, which must turn `old` into `new`.
fn checked_cost(old: &[u64], new: &[u64]) -> usize {
    let hunks = align(old, new, cost);
    let mut made: Vec<u64> = Vec::new();
    let mut done = 0;
    for hunk in &hunks {
        made.extend(&old[done..hunk.old.start]);
        assert_eq!(made.len(), hunk.new.start);
        made.extend(&new[hunk.new.clone()]);
        done = hunk.old.end;
    }
    made.extend(&old[done..]);
    assert!(made == new);
    hunks.iter().map(cost).sum()
}

#[test]
fn any_two_lists_are_aligned() {
    for_seeds(3000, |_, mut rng| {
        let kinds = pick(&mut rng, &[1, 2, 5, 100]);
        let most = pick(&mut rng, &[4, 40, 700]);
        let [old, new] = [(); 2].map(|()| {
            (0..rng.usize(..most))
                .map(|_| rng.u64(..kinds))
                .collect::<Vec<_>>()
        });
        checked_cost(&old, &new);
    });
}

/// Removes and adds items all along, and a few blocks. It gives the result and the cost of just
/// those edits.
fn edited(old: &[u64], rng: &mut Rng, mut item: impl FnMut(&mut Rng) -> u64) -> (Vec<u64>, usize) {
    let [removals, insertions, blocks] =
        [[0.0, 0.01, 0.1], [0.0, 0.01, 0.05], [0.0, 0.0, 1e-4]].map(|of| pick(rng, &of));
    let mut new = Vec::new();
    let mut true_cost = 0;
    let mut rest = old.iter();
    while let Some(&next) = rest.next() {
        if rng.f64() < blocks {
            rest.nth(3000);
            true_cost += 1;
        } else if rng.f64() < removals {
            true_cost += 1;
        } else if rng.f64() < insertions {
            new.extend([item(rng), next]);
            true_cost += 2;
        } else {
            new.push(next);
        }
    }
    (new, true_cost)
}

#[test]
fn hunks_cost_about_as_much_as_the_edits_that_were_made() {
    for_seeds(40, |seed, mut rng| {
        let kinds = pick(&mut rng, &[1, 2, 10, 1000, u64::MAX]);
        let is_periodic = rng.bool();
        let old: Vec<u64> = (0..40_000)
            .map(|index| {
                if is_periodic {
                    index % kinds
                } else {
                    rng.u64(..kinds)
                }
            })
            .collect();
        let (new, true_cost) = edited(&old, &mut rng, |rng| rng.u64(..kinds));
        let found = checked_cost(&old, &new);
        // Among few kinds of item, blocks and dense edits together can hide the best way.
        let slack = if kinds > 1000 { 0 } else { true_cost };
        assert!(
            found <= true_cost + slack,
            "seed {seed}, {kinds} kinds: {found} for {true_cost}"
        );
    });
}

#[test]
fn one_item_that_moves_past_many_alike_is_one_removal_and_one_insertion() {
    let alike = vec![0; 100_000];
    assert_eq!(
        checked_cost(&[&[1], &alike[..]].concat(), &[&alike[..], &[1]].concat()),
        3
    );
}
