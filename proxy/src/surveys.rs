//! Fetching views for many documents, where most of them may have no answer.
//!
//! One [survey](minview_link::survey) of the whole pattern serves all batches of a request. Only the
//! documents that it does not show to be blank are then asked for by name.

use std::sync::Arc;
use std::time::Duration;

use ahash::AHashMap;
use minview_adapters::{GivesViews, Wanted};
use minview_link::survey::blank_supply;
use minview_protocol::{DocumentName, NamePattern, Result, Stamp, blocking};
use minview_views::{Query, Supply};
use tokio::sync::OnceCell;

/// Naming fewer documents than this costs no more than a survey.
const LEAST_DOCUMENTS: usize = 128;
/// A survey stays true of the states that it names, but only the request that made it will use it.
const KEPT_FOR: Duration = Duration::from_secs(10);
const MAX_KEPT: u64 = 8;

/// The state at which each document is known to be blank.
type Blank = AHashMap<DocumentName, Stamp>;

pub(crate) struct Surveys(moka::sync::Cache<(NamePattern, Vec<Query>), Arc<OnceCell<Blank>>>);

impl Default for Surveys {
    fn default() -> Self {
        let builder = moka::sync::Cache::builder()
            .max_capacity(MAX_KEPT)
            .eviction_policy(moka::policy::EvictionPolicy::lru());
        Self(builder.time_to_idle(KEPT_FOR).build())
    }
}

impl Surveys {
    /// The same as [`GivesViews::fetch_each`], for documents of `pattern`. `states` gives all its
    /// documents as the proxy has them now, in the order of their names.
    pub(crate) async fn fetch_each(
        &self,
        origin: &dyn GivesViews,
        pattern: &NamePattern,
        states: impl FnOnce() -> Vec<(DocumentName, Stamp)>,
        wanted: Vec<Wanted>,
    ) -> Result<Vec<Option<Supply>>> {
        // Most documents lack the same views, so the one in the middle is likely among them.
        let typical = wanted.get(wanted.len() / 2).into_iter();
        let views: Vec<Query> = typical.flat_map(|one| one.plan.wanted()).cloned().collect();
        let wants_those = |one: &Wanted| one.plan.wanted().all(|view| views.contains(view));
        let key = (pattern.clone(), views.clone());
        let is_worth_it = wanted.iter().filter(|one| wants_those(one)).count() >= LEAST_DOCUMENTS;
        if !is_worth_it && !self.0.contains_key(&key) {
            return origin.fetch_each(wanted).await;
        }
        let survey = async || {
            let Some(survey) = origin.survey(pattern, &views).await? else {
                return Ok(Blank::new());
            };
            let states = states();
            blocking(move || Ok(survey.blank_among(states).into_iter().collect())).await
        };
        let shared = self.0.get_with(key, Arc::default);
        let blank = shared.get_or_try_init(survey).await?;

        let mut supplies = Vec::with_capacity(wanted.len());
        let mut others = Vec::new();
        for one in wanted {
            let is_blank = blank.get(&one.name) == Some(&one.at) && wants_those(&one);
            supplies.push(is_blank.then(|| blank_supply(&one.plan)));
            others.extend((!is_blank).then_some(one));
        }
        if !others.is_empty() {
            let gaps = supplies.iter_mut().filter(|supply| supply.is_none());
            gaps.zip(origin.fetch_each(others).await?)
                .for_each(|(gap, supply)| *gap = supply);
        }
        Ok(supplies)
    }
}
