//! Telling whether a document in BaseX has changed.
//!
//! BaseX can say only that a database has. That is the mark of a database's only document. The mark
//! of a document among others is a digest of its XML, so a write to a neighbour leaves its views
//! and its tags alone. BaseX works that out again only when the database has changed.

use std::collections::BTreeMap;
use std::sync::Arc;

use minview_protocol::DocumentName;

use super::location::Location;
use super::xquery::literal;
use crate::journal::Mark;

const MAX_KNOWN: u64 = 100_000;

/// For each name, the database's state and the document's mark when it was last read.
pub(super) struct Marks(moka::sync::Cache<DocumentName, (String, Mark)>);

/// A database as it was last listed.
#[derive(Default)]
pub(super) struct Listing {
    /// As [`Location::folder_state`] gives it.
    pub(super) state: String,
    /// By their digests. Each has the marks of some documents by their paths.
    pub(super) groups: BTreeMap<String, Arc<BTreeMap<String, Mark>>>,
}

impl Listing {
    pub(super) fn mark(&self, path: &str) -> Option<&Mark> {
        self.groups.values().find_map(|group| group.get(path))
    }
}

impl Marks {
    pub(super) fn new() -> Self {
        Self(moka::sync::Cache::new(MAX_KNOWN))
    }

    /// XQuery for the item that [`Self::read`] takes: the digest if there is one, `|`, and the
    /// state. It needs `$d`.
    pub(super) fn query(&self, name: &DocumentName, location: &Location) -> String {
        let state = location.database_state();
        if !location.has_path() {
            return format!("concat('|',{state})");
        }
        let digest = document_digest();
        let known = self
            .0
            .get(name)
            .and_then(|(state, mark)| literal(&state).zip(literal(&mark)));
        let digest = known.map_or(digest.clone(), |(state, mark)| {
            format!("if($s={state})then {mark} else {digest}")
        });
        format!("(let $s:={state} return concat({digest},'|',$s))")
    }

    /// XQuery for the mark alone. It needs `$d`.
    pub(super) fn mark_query(&self, name: &DocumentName, location: &Location) -> String {
        let part = if location.has_path() {
            "before"
        } else {
            "after"
        };
        format!("substring-{part}({},'|')", self.query(name, location))
    }

    pub(super) fn read(&self, name: &DocumentName, item: &str) -> Mark {
        let (digest, state) = item.split_once('|').unwrap_or(("", item));
        let mark = Mark::from(if digest.is_empty() { state } else { digest });
        self.0.insert(name.clone(), (state.into(), mark.clone()));
        mark
    }

    /// `db` for `db/path.xml`, and the other way round.
    pub(super) fn other_name(&self, name: &DocumentName) -> Option<DocumentName> {
        if let Some((database, _)) = name.as_str().split_once('/') {
            return database.parse().ok();
        }
        let (state, _) = self.0.get(name)?;
        format!("{name}/{}", state.split_once(" /")?.1).parse().ok()
    }
}

/// XQuery for a digest of a string, in 16 characters.
pub(super) fn digest(text: &str) -> String {
    format!("substring(crypto:hmac({text},'minview','sha256','base64'),1,16)")
}

/// XQuery for the mark of `$d` among other documents.
pub(super) fn document_digest() -> String {
    digest("serialize($d,map{'indent':false()})")
}
