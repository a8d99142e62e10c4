//! Keeping views fresh.
//!
//! The three outcomes are those of "Maintaining XPath Views in Loosely Coupled Systems" by Sawires,
//! Tatemura, Po, Agrawal, El Abbadi and Candan. A view is left alone if the update [touches](touch)
//! nothing that it reads. Otherwise it is [repaired](repair) in the subtrees where its answer may
//! differ, and only what that leaves open is fetched.
//!
//! For the view `/shop/item[@price > 10]`:
//!
//! | operation | outcome | why |
//! | --- | --- | --- |
//! | Delete `/shop/note` | Irrelevant | It meets neither `item` nor `@price`. |
//! | Set `@price` of a held item to 5 | Patched | The item's copy has all that the predicate reads, so it is dropped. |
//! | Insert `<item price="20"/>` | Patched | The feed brought the whole item. |
//! | Set `@price` of another item to 20 | Refreshed | It is an answer now, and only the origin has its content. |
//!
//! **Why it is sound.** An answer depends only on what the query [reads](crate::reads). A read in a
//! predicate can change answers only under the node being tested, so outside those subtrees the
//! view is as it was. Inside them, a node counts as decided only if all that decides it is held.
//! Every other subtree is marked stale, and is fetched before it is used.
//!
//! With only a statement, it is [run on the copies](copies) where that can be shown to be right.
//!
//! The paper treats additions in section 3.1, deletions in 3.2 and modifications in 3.3. Here all
//! three are one case.

pub(crate) mod conditions;
pub(crate) mod copies;
pub(crate) mod counts;
mod interests;
pub(crate) mod repair;
pub(crate) mod touch;
mod within;

use std::sync::OnceLock;

pub use interests::Interests;
use minview_xml::{Edit, Footprint, Name, PathSet, Revision};
use minview_xpath::{Axis, Expr, NameTest, Step, Test};
use touch::Touch;

use crate::Query;

/// One operation of an update, as a proxy learns of it.
#[derive(Debug)]
pub struct Operation {
    pub(crate) target: Expr,
    pub(crate) edit: Edit,
    pub(crate) footprint: Option<Footprint>,
    names_inside: Option<Vec<Name>>,
    /// How many nodes it selected, if a notice says so.
    pub(crate) matched: Option<usize>,
    touches: OnceLock<Option<Vec<Touch>>>,
    /// For a revision, the elements in which any node may have changed or moved.
    pub(crate) revised: Option<PathSet>,
}

/// What an update meant for a view.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Upkeep {
    /// It touched nothing that the view reads.
    Irrelevant,
    /// The view was brought up to date from what is held.
    Patched,
    /// The origin must be asked about the subtrees where the answer may differ.
    Refreshed,
}

/// How a view stands to a write that is known from a notice, which comes after it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Timing {
    /// The view lacks this write, and has all that were made before it.
    Before,
    /// It may have this write already, and no other is in doubt.
    Either,
    /// Nothing is known.
    Unknown,
}

impl Operation {
    /// An operation whose places are known.
    pub fn new(target: Expr, edit: Edit, footprint: Footprint) -> Self {
        Self {
            footprint: Some(footprint),
            ..Self::stated(target, edit, None)
        }
    }

    /// One of which only the statement is known, and perhaps the names that elements inside its
    /// targets may have. A view that it may touch is dropped.
    pub fn stated(target: Expr, edit: Edit, names_inside: Option<Vec<Name>>) -> Self {
        Self {
            target,
            edit,
            footprint: None,
            matched: None,
            names_inside,
            touches: OnceLock::new(),
            revised: None,
        }
    }

    /// The same, where it is known to have selected `matched` nodes.
    pub fn with_matched(self, matched: Option<usize>) -> Self {
        let touches = if matched == Some(0) {
            Some(Vec::new()).into()
        } else {
            self.touches
        };
        Self {
            matched,
            touches,
            ..self
        }
    }

    /// A change of which only the outline is known. A view that it may touch is dropped.
    pub fn revising(revision: &Revision) -> Self {
        Self {
            touches: Touch::of_revision(revision).into(),
            revised: Some(revision.paths().clone()),
            ..Self::stated(Expr::absolute(Vec::new()), Edit::Delete, None)
        }
    }

    /// Where it acted and what it did there, if its places are known.
    pub fn placed_edit(&self) -> Option<(&Footprint, &Edit)> {
        Some((self.footprint.as_ref()?, &self.edit))
    }

    /// Something that `query` reads and this may change, in XPath.
    pub fn touched_read(&self, query: &Query) -> Option<String> {
        let Some(touches) = self.touches().filter(|_| !query.reads().is_total) else {
            return Some("anything".into());
        };
        let read = query
            .reads()
            .list
            .iter()
            .find(|read| touches.iter().any(|touch| touch.hit(read).0.any()))?;
        Some(read.pattern.to_string())
    }

    /// The edit, for an excerpt. One that lacks an attribute which is set can hold it afterwards if
    /// told its name.
    pub(crate) fn edit_of_excerpt(&self) -> Edit {
        if let (Edit::Set(value), Expr::Path(path)) = (&self.edit, &self.target)
            && let Some(Step {
                axis: Axis::Attribute,
                test:
                    Test::Name(NameTest {
                        uri,
                        local: Some(local),
                    }),
                ..
            }) = path.steps.last()
            && uri.is_empty()
        {
            return Edit::SetAttribute(Name::new(local, ""), value.clone());
        }
        self.edit.clone()
    }

    /// What it may change. `None` is anything.
    pub(crate) fn touches(&self) -> Option<&[Touch]> {
        self.touches.get_or_init(|| Touch::all_of(self)).as_deref()
    }
}
