//! Views indexed by their patterns, so that a lookup tries only a few that may contain the query.
//!
//! Each pattern is filed under one token that it requires, a constant if it has one. That finds the
//! view of one key among any number. Under a token, patterns of one [shape](crate::shape) stand
//! together in the order of their ranges. That finds the ranges next to a query's own.

use std::collections::BTreeMap;
use std::ops::Bound;

use minview_pattern::{Pattern, Range, Token};

use crate::Query;
use crate::shape::{digest, shape_of};

/// Up to this many patterns of one shape are all tried. Of more, only the likeliest are.
const FEW: usize = 16;
/// How many patterns of one shape are looked through for the likeliest, where no range tells.
const MAX_SKIMMED: usize = 512;
/// How many ranges of each width are tried.
const NEAREST: usize = 2;
/// The token of patterns that require none.
const NO_TOKEN: u64 = 0;

#[derive(Clone, Debug, Default)]
pub(crate) struct Providers(BTreeMap<Place, Provider>);

/// Where a pattern is filed. A clash of hashes only costs a test, or a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Place {
    token: u64,
    shape: u32,
    /// The binary exponent of its range's width. Among ranges that are about as wide, those that
    /// hold a number are the last to start before it.
    width: u16,
    /// The ends of that range, as [`in_order`] gives them.
    low: u64,
    high: u64,
    /// Tells apart patterns that are the same in all else.
    identity: u64,
}

#[derive(Clone, Debug)]
struct Provider {
    view: Query,
    pattern: usize,
    /// A bit for each required token, to pass over most that are filed under a common one.
    signature: u64,
}

impl Place {
    const FIRST: Self = Self {
        token: 0,
        shape: 0,
        width: 0,
        low: 0,
        high: 0,
        identity: 0,
    };

    /// The place of a view's pattern, but for its token.
    fn of(view: &Query, index: usize, pattern: &Pattern) -> Self {
        let place = Self {
            shape: shape_of(&pattern.to_expr()) as u32,
            identity: digest((view, index)),
            ..Self::FIRST
        };
        first_range(pattern).map_or(place, |Range { low, high, .. }| Self {
            width: 1 + ((high - low).to_bits() >> 52) as u16,
            low: in_order(low),
            high: in_order(high),
            ..place
        })
    }

    /// The last place that has its token, shape and width, and starts at `low` or before.
    fn up_to(self, low: u64) -> Self {
        Self {
            low,
            high: u64::MAX,
            identity: u64::MAX,
            ..self
        }
    }

    /// The last place that has its token and shape.
    fn end_of_shape(self) -> Self {
        Self {
            width: u16::MAX,
            ..self.up_to(u64::MAX)
        }
    }
}

impl Provider {
    fn offer(&self) -> Option<(&Query, &Pattern)> {
        Some((&self.view, self.view.patterns()?.get(self.pattern)?))
    }
}

impl Providers {
    pub(crate) fn insert(&mut self, view: &Query) {
        for (index, pattern) in view.passing_patterns().iter().enumerate() {
            let tokens = pattern.required_tokens();
            let crowd = |token: &&Token| {
                let filed = self.under(digest(token)).take(FEW).count();
                (!token.is_constant(), filed)
            };
            let place = Place {
                token: tokens
                    .iter()
                    .rev()
                    .min_by_key(crowd)
                    .map_or(NO_TOKEN, digest),
                ..Place::of(view, index, pattern)
            };
            let provider = Provider {
                view: view.clone(),
                pattern: index,
                signature: signature(&tokens),
            };
            self.0.insert(place, provider);
        }
    }

    pub(crate) fn remove(&mut self, view: &Query) {
        for (index, pattern) in view.passing_patterns().iter().enumerate() {
            let place = Place::of(view, index, pattern);
            for token in pattern
                .required_tokens()
                .iter()
                .map(digest)
                .chain([NO_TOKEN])
            {
                self.0.remove(&Place { token, ..place });
            }
        }
    }

    /// The views, each with one of its patterns, that may contain `pattern` or a cut of it. The
    /// number of views of any one shape adds nothing to the work.
    pub(crate) fn candidates<'a>(&'a self, pattern: &Pattern) -> Vec<(&'a Query, &'a Pattern)> {
        let mut tokens = pattern.offered_tokens();
        let offered = signature(&tokens);
        // A view that shares a constant with the query is likely to have the fewest nodes.
        tokens.reverse();
        tokens.sort_by_key(|token| !token.is_constant());
        let mut seen = ahash::AHashSet::new();
        let tokens = tokens.iter().map(digest).chain([NO_TOKEN]);
        let mut found = Vec::new();
        for token in tokens.filter(|token| seen.insert(*token)) {
            let mut next = self.under(token).next();
            while let Some((&first, _)) = next {
                let fits = |provider: &&Provider| provider.signature & !offered == 0;
                let likeliest = self.likeliest(first, pattern).into_iter().filter(fits);
                found.extend(likeliest.take(4 * FEW).filter_map(Provider::offer));
                next = self
                    .after(first.end_of_shape())
                    .filter(|(place, _)| place.token == token);
            }
        }
        found
    }

    /// Those with the token and shape of `first` that are worth trying for `pattern`.
    fn likeliest(&self, first: Place, pattern: &Pattern) -> Vec<&Provider> {
        let all = || {
            self.0
                .range(first..=first.end_of_shape())
                .map(|(_, provider)| provider)
        };
        let range = all()
            .nth(FEW)
            .and_then(Provider::offer)
            .and_then(|(_, own)| first_range(own));
        let Some(Range { subject, .. }) = range else {
            return all().take(MAX_SKIMMED).collect();
        };
        let ranges = pattern.ranges();
        let Some(asked) = ranges.iter().find(|range| range.subject == subject) else {
            return all().take(FEW).collect();
        };
        let mut found = Vec::new();
        let mut next = Some(first);
        while let Some(start) = next.filter(|start| *start <= first.end_of_shape()) {
            let last = start.up_to(in_order(asked.low));
            if start <= last {
                let nearest = self.0.range(start..=last).rev().take(NEAREST);
                found.extend(nearest.map(|(_, provider)| provider));
            }
            next = self.after(start.up_to(u64::MAX)).map(|(place, _)| *place);
        }
        found
    }

    fn under(&self, token: u64) -> impl Iterator<Item = (&Place, &Provider)> {
        let first = Place {
            token,
            ..Place::FIRST
        };
        let later = self.0.range(first..);
        later.take_while(move |(place, _)| place.token == token)
    }

    fn after(&self, place: Place) -> Option<(&Place, &Provider)> {
        self.0
            .range((Bound::Excluded(place), Bound::Unbounded))
            .next()
    }
}

fn first_range(pattern: &Pattern) -> Option<Range<'_>> {
    pattern.ranges().into_iter().find(Range::is_wide)
}

/// A whole number that sorts as `number` does.
fn in_order(number: f64) -> u64 {
    // Adding zero makes the two zeros one.
    let bits = (number + 0.0).to_bits();
    if number < 0.0 { !bits } else { bits | 1 << 63 }
}

fn signature(tokens: &[Token]) -> u64 {
    tokens
        .iter()
        .fold(0, |bits, token| bits | 1 << (digest(token) % 64))
}

#[cfg(test)]
mod tests {
    use minview_testkit::parse_query;

    use super::*;

    /// The candidates for `query` among 20,000 views of one family.
    fn candidates(member: fn(usize) -> String, query: &str) -> Vec<String> {
        let mut providers = Providers::default();
        (0..20_000).for_each(|k| providers.insert(&parse_query(&member(k)).into()));
        let pattern = Pattern::of(&parse_query(query)).unwrap().remove(0);
        let found = providers.candidates(&pattern);
        found.iter().map(|(view, _)| view.to_string()).collect()
    }

    #[test]
    fn a_member_is_found_among_a_few_candidates_however_large_its_family() {
        type Member = fn(usize) -> String;
        let families: [(Member, &str); 6] = [
            (|k| format!("/r/i[@id = 'i{k}']"), "/r/i[@id = 'i7000']/n"),
            (
                |k| format!("/r/i[contains(n, 'w{k}')]"),
                "/r/i[contains(n, 'w7000')]/n",
            ),
            (|k| format!("/r/i[{k}]"), "/r/i[7000]/n"),
            (
                |k| format!("//i[@t >= {k} and @t < {}]", k + 1),
                "//i[@t = 7000.5]",
            ),
            (
                |k| format!("//i[@c = 'x'][substring(@t, 2) > {k}]"),
                "//i[@c = 'x'][substring(@t, 2) > 7000.5]",
            ),
            (
                |k| format!("//i[@a = 'a{}'][@b = 'b{}']", k / 100, k % 100),
                "//i[@a = 'a70'][@b = 'b0']/n",
            ),
        ];
        for (member, query) in families {
            let found = candidates(member, query);
            assert!(found.contains(&member(7000)), "{query}: {found:?}");
            assert!(
                found.len() <= 8 * FEW,
                "{query}: {} candidates",
                found.len()
            );
        }
    }

    #[test]
    fn a_wide_range_is_found_behind_many_narrow_ones() {
        let member = |k| {
            format!(
                "//i[@t >= {k} and @t < {}]",
                if k == 3 { 50_000 } else { k + 1 }
            )
        };
        assert!(candidates(member, "//i[@t > 7000 and @t < 9000]").contains(&member(3)));
    }

    #[test]
    fn a_view_that_can_fail_leaves_nothing_either() {
        let view: Query = parse_query("/r/i[matches(n, @pattern)]").into();
        let mut providers = Providers::default();
        providers.insert(&view);
        assert!(view.patterns().is_none());
        providers.remove(&view);
        assert!(providers.0.is_empty());
    }

    #[test]
    fn a_view_that_is_removed_leaves_nothing() {
        let views =
            ["/r/i[@a = '1'] | //b[@t < 3]", "/*", "/r/i"].map(|view| parse_query(view).into());
        let mut providers = Providers::default();
        views.iter().for_each(|view| providers.insert(view));
        views.iter().for_each(|view| providers.remove(view));
        assert!(providers.0.is_empty());
    }
}
