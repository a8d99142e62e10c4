//! The document store: reading, navigating, serialising and editing XML.
//!
//! A [`Document`] is immutable. It is either whole, as at the origin, or an *excerpt* that holds
//! some subtrees at their true places, as at the proxy. A [`PathSet`] names nodes in a way that is
//! the same in both. Nothing here recurses on the depth of a document.

mod align;
mod codec;
mod diff;
mod edit;
mod escape;
mod excerpt;
mod gather;
mod names;
mod paths;
mod prolog;
mod read;
mod store;

pub use align::{Hunk, align, align_by_identity};
pub use codec::{Decoder, Encoder, Garbled};
pub use diff::{Action, Change, Diff, Revision};
pub use edit::{Content, Edit, EditError, Footprint, Placement, Site, Target};
#[doc(hidden)]
pub use escape::write_declaration;
pub use escape::{escape_attribute, escape_text, needs_xml_1_1};
pub use excerpt::{Slices, Unparsed};
pub use names::{
    Name, NameFilter, XML_NAMESPACE, is_name_char, is_name_start, is_ncname, is_space, is_xml_char,
};
pub use paths::{Bookmarks, Marks, PathSet, PathStep};
pub use prolog::{Doctype, Prolog};
pub use read::{Outside, ReadError, ReadLimit, ReadOptions, decode_text};
pub use store::{Document, Hop, Kind, NodeId, Reach, ValueProbe};

/// The former name of [`PathStep`].
#[deprecated(note = "it is `PathStep` now")]
pub type Place = PathStep;
