//! The labels of one document's names.

use std::sync::{Arc, LazyLock};

use ahash::AHashMap;

use super::vocabulary::{CAPACITY, Vocabulary};
use super::{Label, Labels, Name, NameFilter};

static NO_NAME: LazyLock<Name> = LazyLock::new(|| Name::new("", ""));

/// What the labels of one document stand for. It may know names that the document does not use.
///
/// A namespace declaration is interned as the name `prefix` in the namespace that it declares.
#[derive(Clone)]
pub(crate) struct Names {
    shared: Arc<Vocabulary>,
    own: Option<Arc<OwnNames>>,
}

/// The names that the vocabulary had no room for. Their labels start at its capacity.
#[derive(Clone, Default)]
struct OwnNames {
    names: Vec<Name>,
    by_local: AHashMap<Box<str>, Vec<Label>>,
    labels: AHashMap<Name, Label>,
}

impl Names {
    pub(crate) fn new() -> Self {
        Self {
            shared: Vocabulary::current(),
            own: None,
        }
    }

    #[inline]
    pub(crate) fn get(&self, label: Label) -> &Name {
        self.shared
            .get(label)
            .unwrap_or_else(|| self.get_own(label))
    }

    fn get_own(&self, label: Label) -> &Name {
        let find = || {
            let index = (label as usize).checked_sub(CAPACITY)?;
            self.own.as_ref()?.names.get(index)
        };
        find().unwrap_or_else(|| &NO_NAME)
    }

    pub(crate) fn intern(&mut self, qualified: &str, uri: &str) -> Label {
        if let Some(label) = self.shared.intern(qualified, uri) {
            return label;
        }
        let name = Name::new(qualified, uri);
        let own = self.own.get_or_insert_default();
        match own.labels.get(&name) {
            Some(&label) => label,
            None => Arc::make_mut(own).add(name),
        }
    }

    /// How many names it keeps for itself, beside those that it shares.
    pub(crate) fn own_count(&self) -> usize {
        self.own.as_ref().map_or(0, |own| own.names.len())
    }

    /// Whether `label` stands for the same name in both.
    pub(crate) fn agrees_on(&self, other: &Self, label: Label) -> bool {
        (label as usize) < CAPACITY && Arc::ptr_eq(&self.shared, &other.shared)
    }

    pub(crate) fn filter(&self, uri: &str, local: Option<&str>) -> NameFilter {
        let own = self.own.as_deref();
        let mut labels: Vec<Label> = match local {
            Some(local) => {
                let shared = self.shared.with_local(local).map(|(label, _)| label);
                let own = own.and_then(|own| own.by_local.get(local));
                shared.chain(own.into_iter().flatten().copied()).collect()
            }
            None => {
                let shared = self.shared.all().map(|(label, _)| label);
                let own = (CAPACITY as Label..).take(self.own_count());
                shared.chain(own).collect()
            }
        };
        labels.retain(|&label| self.get(label).uri() == uri);
        labels.sort_unstable();
        NameFilter(match labels[..] {
            [] => Labels::None,
            [label] => Labels::One(label),
            [.., last] => {
                let mut wanted = vec![false; last as usize + 1];
                for label in labels {
                    wanted[label as usize] = true;
                }
                Labels::Several(wanted)
            }
        })
    }
}

impl OwnNames {
    fn add(&mut self, name: Name) -> Label {
        let label = (CAPACITY + self.names.len()) as Label;
        self.by_local
            .entry(name.local().into())
            .or_default()
            .push(label);
        self.labels.insert(name.clone(), label);
        self.names.push(name);
        label
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn on(vocabulary: &Arc<Vocabulary>) -> Names {
        Names {
            shared: vocabulary.clone(),
            own: None,
        }
    }

    #[test]
    fn documents_share_labels_and_keep_what_does_not_fit() {
        let vocabulary = Arc::new(Vocabulary::new());
        let mut first = on(&vocabulary);
        let mut second = on(&vocabulary);
        assert_eq!(first.intern("p:a", "u"), second.intern("p:a", "u"));
        assert!(first.own.is_none());

        let names: Vec<String> = (0..2 * CAPACITY).map(|n| format!("n{n}")).collect();
        let labels: Vec<Label> = names.iter().map(|name| first.intern(name, "u")).collect();
        for (name, &label) in names.iter().zip(&labels) {
            assert_eq!(first.intern(name, "u"), label);
            assert_eq!(first.get(label).qualified(), name);
            assert_eq!(first.filter("u", Some(name)).0, Labels::One(label));
        }
        let late = second.intern("q:a", "u");
        assert!(!second.agrees_on(&first, late));
        let filter = second.filter("u", Some("a"));
        assert!(filter.passes(late) && filter.passes(second.intern("p:a", "u")));
        assert!(!filter.passes(labels[0]));
        assert!(second.filter("u", None).passes(late));
        assert_eq!(second.filter("v", None).0, Labels::None);
    }

    #[test]
    fn threads_that_add_the_same_names_get_the_same_labels() {
        let vocabulary = Arc::new(Vocabulary::new());
        let intern_all = || {
            let mut names = on(&vocabulary);
            let labels = (0..1000).map(|n| names.intern(&format!("n{n}"), ""));
            labels.collect::<Vec<_>>()
        };
        let all = std::thread::scope(|scope| {
            [(); 4]
                .map(|()| scope.spawn(intern_all))
                .map(|thread| thread.join().unwrap())
        });
        assert!(all.iter().all(|labels| *labels == all[0]));
        assert_eq!(vocabulary.all().count(), 1001);
    }
}
