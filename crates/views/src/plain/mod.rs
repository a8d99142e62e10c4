//! Minimal views for a plain origin, which gives copies of elements and nothing else.
//!
//! This follows Tajima and Fukui, "Answering XPath Queries over Networks by Sending Minimal Views".
//! Queries that may overlap form a group, whose one view selects their top-most answers. Rules find
//! all other answers inside the copies. Where a rule depends on what lay around a copy, `count()`
//! probes find out which copies it applies to.

mod claim;
mod direct;
mod estimate;
mod exam;
mod fetch;
mod grouping;
mod link;
mod member;
mod probes;
mod results;
mod rules;
mod scalar;
mod simple;
mod values;
mod view;

pub use estimate::fetch_estimate;
pub use exam::examine;
use futures_util::future::try_join_all;
use grouping::Group;
use link::Link;
pub use link::{Dialect, PlainOrigin};
use member::Member;
use minview_xpath::Expr;
pub use results::{Explained, Fetched};
pub use simple::fetch_simple_paths;
use values::Attributes;

use crate::Order;

/// With more attributes of the same elements, copies of those are the better buy.
const MAX_ATTRIBUTE_LISTS: usize = 4;

/// What can be decided about a query set before the origin is asked anything.
pub struct MinimalViews<'a> {
    queries: &'a [Expr],
    groups: Vec<Group>,
    /// The queries that no view covers.
    direct: Vec<usize>,
}

/// The former name of [`MinimalViews`].
#[deprecated(note = "it is `MinimalViews` now")]
pub type Plan<'a> = MinimalViews<'a>;

impl<'a> MinimalViews<'a> {
    /// Plans `queries` together.
    pub fn new(queries: &'a [Expr]) -> Self {
        Self::of_some(queries, 0..queries.len(), grouping::together)
    }

    fn of_some(
        queries: &'a [Expr],
        indexes: impl IntoIterator<Item = usize>,
        group: fn(Vec<Member>, &mut Vec<usize>) -> Vec<Group>,
    ) -> Self {
        let mut members = Vec::new();
        let mut direct = Vec::new();
        for index in indexes {
            match Member::new(index, &queries[index]) {
                Some(member) => members.push(member),
                None => direct.push(index),
            }
        }
        Self {
            queries,
            groups: group(members, &mut direct),
            direct,
        }
    }

    /// The views, and how each answer is rebuilt.
    pub fn explain(&self) -> Vec<Explained> {
        let direct = self
            .direct
            .iter()
            .map(|&index| direct::explain(index, &self.queries[index]));
        let explain = |group: &Group| {
            let mut explained = group.explain();
            let lists = self.only_attributes(group).into_iter().flatten();
            explained
                .rebuilds
                .extend(lists.map(|(index, list)| (index, list.explain())));
            explained
        };
        self.groups.iter().map(explain).chain(direct).collect()
    }

    /// The queries of a group, if they all select attributes.
    fn only_attributes(&self, group: &Group) -> Option<Vec<(usize, Attributes<'a>)>> {
        let list = |&index: &usize| Some((index, Attributes::of(&self.queries[index])?));
        let is_few = group.queries.len() <= MAX_ATTRIBUTE_LISTS;
        is_few.then(|| group.queries.iter().map(list).collect())?
    }

    /// The answers of a group by the values of its attributes, if that is the cheaper way.
    async fn by_values<O: PlainOrigin>(
        &self,
        link: Link<'_, O>,
        group: &Group,
    ) -> Result<Option<Fetched>, O::Error> {
        let Some(lists) = self.only_attributes(group) else {
            return Ok(None);
        };
        let mut answers = Vec::new();
        for (index, list) in &lists {
            match list.fetch(link, lists.len()).await? {
                Some(answer) => answers.push((*index, answer, Order::Document)),
                None => return Ok(None),
            }
        }
        Ok(Some(Fetched {
            answers,
            nests: false,
        }))
    }

    /// Asks `origin` for the views and rebuilds every answer.
    pub async fn fetch<O: PlainOrigin>(
        mut self,
        origin: &O,
        order: Order,
    ) -> Result<Vec<Fetched>, O::Error> {
        let link = Link::new(origin, Dialect::Xpath1);
        let queries = self.queries;
        let listed =
            try_join_all(self.groups.iter().map(|group| self.by_values(link, group))).await?;
        let mut is_listed = listed.iter().map(Option::is_some);
        self.groups.retain(|_| is_listed.next() == Some(false));
        let mut all: Vec<Fetched> = listed.into_iter().flatten().collect();
        let mut plans = vec![self];
        // A query that a group cannot serve is tried alone, and then as it stands. Each round takes
        // some down a stage.
        while !plans.is_empty() {
            let groups = plans.iter().flat_map(|plan| &plan.groups);
            let direct = plans
                .iter()
                .flat_map(|plan| &plan.direct)
                .map(|&index| direct::fetch(link, index, &queries[index]));
            let views = try_join_all(groups.clone().map(|group| fetch::fetch(link, group, order)));
            let (views, direct) = futures_util::try_join!(views, try_join_all(direct))?;
            all.extend(direct);
            let mut next = Vec::new();
            for (group, outcome) in groups.zip(views) {
                match outcome {
                    Ok(fetched) => all.push(fetched),
                    Err(unserved) if group.queries.len() == 1 => next.push(Self {
                        queries,
                        groups: Vec::new(),
                        direct: unserved,
                    }),
                    Err(unserved) => {
                        let rest = group
                            .queries
                            .iter()
                            .copied()
                            .filter(|index| !unserved.contains(index));
                        next.push(Self::of_some(queries, rest, grouping::together));
                        next.push(Self::of_some(queries, unserved, grouping::apart));
                    }
                }
            }
            plans = next;
        }
        Ok(all)
    }
}
