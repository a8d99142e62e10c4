//! Queries indexed by what they read, so that an update visits only those that it may touch.
//!
//! A read is filed under the last element name in its pattern, and then under an attribute value
//! that it requires.

use std::sync::Arc;

use ahash::{AHashMap, AHashSet};
use minview_pattern::Node;
use minview_xpath::NameTest;

use super::Operation;
use super::touch::Touch;
use crate::Query;
use crate::reads::Read;

/// A set of queries that can say which of them an operation may change.
#[derive(Clone, Debug, Default)]
pub struct Interests {
    by_name: AHashMap<Option<NameTest>, AHashMap<Option<Key>, ByValue>>,
    /// The queries that may read anything.
    total: AHashSet<Query>,
}

/// An element and an attribute of it.
type Key = (NameTest, NameTest);
type ByValue = AHashMap<Arc<str>, Readers>;
type Readers = AHashMap<Arc<Read>, AHashSet<Query>>;

impl Interests {
    /// Adds a query.
    pub fn insert(&mut self, query: &Query) {
        if query.reads().is_total {
            self.total.insert(query.clone());
            return;
        }
        for read in &query.reads().list {
            let (name, key, value) = place_of(read);
            let readers = self
                .by_name
                .entry(name)
                .or_default()
                .entry(key)
                .or_default()
                .entry(value)
                .or_default();
            readers
                .entry(read.clone())
                .or_default()
                .insert(query.clone());
        }
    }

    /// Takes a query out.
    pub fn remove(&mut self, query: &Query) {
        self.total.remove(query);
        for read in &query.reads().list {
            let (name, key, value) = place_of(read);
            prune(&mut self.by_name, &name, |by_key| {
                prune(by_key, &key, |by_value| {
                    prune(by_value, &value, |readers| {
                        prune(readers, read, |queries| {
                            queries.remove(query) && queries.is_empty()
                        })
                    })
                })
            });
        }
    }

    /// The queries whose answers `operation` may change.
    pub fn touched_by(&self, operation: &Operation) -> AHashSet<Query> {
        let Some(touches) = operation.touches() else {
            let readers = self
                .by_name
                .values()
                .flat_map(|by_key| by_key.values())
                .flat_map(|by_value| by_value.values());
            return readers
                .flat_map(|readers| readers.values().flatten())
                .chain(&self.total)
                .cloned()
                .collect();
        };
        let mut touched: AHashSet<Query> = self
            .total
            .iter()
            .filter(|_| !touches.is_empty())
            .cloned()
            .collect();
        for touch in touches {
            let hit = self
                .near(touch)
                .into_iter()
                .flatten()
                .filter(|(read, _)| touch.hit(read).0.any());
            touched.extend(hit.flat_map(|(_, queries)| queries).cloned());
        }
        touched
    }

    fn near(&self, touch: &Touch) -> Vec<&Readers> {
        if touch.reaches_any_name() {
            return self
                .by_name
                .values()
                .flat_map(|by_key| by_key.values())
                .flat_map(|by_value| by_value.values())
                .collect();
        }
        let names: AHashSet<Option<NameTest>> = touch
            .nodes()
            .map(|node| element_name(node).cloned())
            .chain([None])
            .collect();
        let mut near = Vec::new();
        for (key, by_value) in names
            .iter()
            .filter_map(|name| self.by_name.get(name))
            .flatten()
        {
            let values = key.as_ref().and_then(|(element, attribute)| {
                let value = |node| {
                    Node::keys(node)
                        .into_iter()
                        .find(|(name, _)| *name == attribute)
                        .map(|(_, value)| value)
                };
                touch
                    .nodes()
                    .filter(|node| element_name(node) == Some(element))
                    .map(value)
                    .collect::<Option<AHashSet<_>>>()
            });
            match values {
                Some(values) => {
                    near.extend(values.into_iter().filter_map(|value| by_value.get(value)))
                }
                None => near.extend(by_value.values()),
            }
        }
        near
    }
}

fn element_name(node: &Node) -> Option<&NameTest> {
    node.label().name().filter(|_| node.label().is_element())
}

fn place_of(read: &Read) -> (Option<NameTest>, Option<Key>, Arc<str>) {
    let mut nodes = read.pattern.nodes.iter().rev();
    let name = nodes.clone().find_map(element_name).cloned();
    let keyed = nodes.find_map(|node| Some((element_name(node)?, *node.keys().first()?)));
    match keyed {
        Some((element, (attribute, value))) => (
            name,
            Some((element.clone(), attribute.clone())),
            value.clone(),
        ),
        None => (name, None, Arc::default()),
    }
}

/// Drops the entry if `take` leaves it empty, and says whether that leaves the map empty.
fn prune<K: Eq + std::hash::Hash, V>(
    map: &mut AHashMap<K, V>,
    key: &K,
    take: impl FnOnce(&mut V) -> bool,
) -> bool {
    map.get_mut(key).is_some_and(take) && map.remove(key).is_some() && map.is_empty()
}
