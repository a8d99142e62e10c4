//! Edits. One is first *aimed* at nodes of the whole document, which checks it and gives its
//! [`Footprint`]. With that it can be carried out on the document and on any excerpt of it, to the
//! same effect.

mod aim;
mod apply;
mod content;
mod footprint;
#[cfg(test)]
mod tests;

pub use content::Content;
pub use footprint::{Footprint, Site, Target};

use crate::names::Name;
use crate::paths::Position;

/// What is done to each node that is aimed at.
#[derive(Clone, Debug)]
pub enum Edit {
    /// Adds the content as children or siblings.
    Insert(Placement, Content),
    /// Removes the node.
    Delete,
    /// Puts the content in the node's place.
    Replace(Content),
    /// Renames an element or attribute.
    Rename(Name),
    /// Sets the value. An element's children give way to that text.
    Set(String),
    /// Sets or adds an attribute of an element.
    SetAttribute(Name, String),
}

/// Where inserted content goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Placement {
    First,
    Last,
    Before,
    After,
}

/// Why an edit is impossible.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct EditError(String);

impl Edit {
    /// The nodes that it adds, other than the text of a value.
    pub fn content(&self) -> Option<&Content> {
        if let Self::Insert(_, content) | Self::Replace(content) = self {
            Some(content)
        } else {
            None
        }
    }

    /// About how many bytes it may add for each target.
    pub fn size(&self) -> usize {
        let of_name = |name: &Name| name.qualified().len() + name.uri().len();
        match self {
            Self::Insert(_, content) | Self::Replace(content) => content.document().text_size(),
            Self::Delete => 0,
            Self::Rename(name) => of_name(name),
            Self::Set(value) => value.len(),
            Self::SetAttribute(name, value) => of_name(name) + value.len(),
        }
    }

    /// What it does to the list of members that a site is in. `None` leaves the list as it is.
    pub(crate) fn splice(&self, site: Position) -> Option<Splice> {
        let (width, has_text) = self
            .content()
            .map_or((0, false), |content| (content.width(), content.has_text()));
        let (cut, removes) = match self {
            Self::Insert(Placement::First | Placement::Before, _) => (Side::Before, false),
            Self::Insert(Placement::Last | Placement::After, _) => (Side::After, false),
            Self::Delete | Self::Replace(_) => (Side::Before, true),
            Self::Set(_) if site.is_text() => (Side::Before, true),
            Self::Set(_) | Self::Rename(_) | Self::SetAttribute(..) => return None,
        };
        let joins_text = has_text || removes && (site.is_text() || site.is_child() && width == 0);
        Some(Splice {
            side: cut,
            removes,
            width,
            joins_text,
        })
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Side {
    Before,
    After,
}

#[derive(Clone, Copy)]
pub(crate) struct Splice {
    /// Where new nodes go.
    pub(crate) side: Side,
    /// Whether the node at the site goes.
    pub(crate) removes: bool,
    /// How many nodes other than text come in.
    pub(crate) width: u32,
    /// Whether text at the site may appear, go, or merge with its neighbours.
    pub(crate) joins_text: bool,
}
