//! Views indexed by their patterns, so that a lookup tries only those that may contain the query.

use ahash::AHashMap;
use minview_pattern::{Pattern, Token};

use crate::Query;

/// Each pattern is filed under the token, of those that it requires, that had the fewest patterns
/// at the time.
#[derive(Clone, Debug, Default)]
pub(crate) struct Providers {
    by_token: AHashMap<Option<Token>, Vec<Provider>>,
}

#[derive(Clone, Debug)]
struct Provider {
    view: Query,
    pattern: usize,
    /// A bit for each required token, to pass over most that are filed under a common one.
    signature: u128,
}

impl Providers {
    pub(crate) fn insert(&mut self, view: &Query) {
        for (index, pattern) in view.patterns().into_iter().flatten().enumerate() {
            let tokens = pattern.required_tokens();
            let signature = self.signature(&tokens);
            let rarest = tokens
                .into_iter()
                .rev()
                .map(Some)
                .min_by_key(|token| self.by_token.get(token).map_or(0, Vec::len));
            self.by_token
                .entry(rarest.flatten())
                .or_default()
                .push(Provider {
                    view: view.clone(),
                    pattern: index,
                    signature,
                });
        }
    }

    pub(crate) fn remove(&mut self, view: &Query) {
        let tokens = view
            .patterns()
            .into_iter()
            .flatten()
            .flat_map(Pattern::required_tokens);
        for token in tokens.map(Some).chain([None]) {
            let Some(providers) = self.by_token.get_mut(&token) else {
                continue;
            };
            providers.retain(|provider| provider.view != *view);
            if providers.is_empty() {
                self.by_token.remove(&token);
            }
        }
    }

    /// The views, each with one of its patterns, that may contain `pattern` or a cut of it.
    pub(crate) fn candidates<'a>(
        &'a self,
        pattern: &Pattern,
    ) -> impl Iterator<Item = (&'a Query, &'a Pattern)> + use<'a> {
        let tokens = pattern.offered_tokens();
        let offered = self.signature(&tokens);
        let mut lists: Vec<&[Provider]> = tokens
            .into_iter()
            .map(Some)
            .chain([None])
            .filter_map(|token| Some(&self.by_token.get(&token)?[..]))
            .collect();
        lists.sort_unstable_by_key(|list| (list.len(), list.as_ptr()));
        lists.dedup_by_key(|list| list.as_ptr());
        let fitting = lists
            .into_iter()
            .flatten()
            .filter(move |provider| provider.signature & !offered == 0);
        fitting.filter_map(|provider| {
            Some((&provider.view, &provider.view.patterns()?[provider.pattern]))
        })
    }

    fn signature(&self, tokens: &[Token]) -> u128 {
        tokens.iter().fold(0, |bits, token| {
            bits | 1 << (self.by_token.hasher().hash_one(token) % 128)
        })
    }
}
