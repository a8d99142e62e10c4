//! The DTD that a document must satisfy.

use std::sync::{Arc, LazyLock, Weak};

use ahash::AHashMap;
use minview_protocol::{Problem, Result};
use minview_schema::{Dtd, DtdError};
use minview_xml::Document;
use parking_lot::Mutex;

pub(crate) struct Attached {
    /// As it was sent.
    pub(crate) text: Arc<str>,
    /// The same together with the document's internal subset.
    pub(crate) whole_text: Arc<str>,
    pub(crate) dtd: Dtd,
}

/// The text that was sent, and the internal subset.
type Key = (Arc<str>, String);

/// The documents of a folder often have the same.
static IN_USE: LazyLock<Mutex<AHashMap<Key, Weak<Attached>>>> = LazyLock::new(Mutex::default);

impl Attached {
    pub(crate) fn new(text: Arc<str>, subset: &str) -> Result<Arc<Self>> {
        let key = (text.clone(), subset.trim().to_owned());
        if let Some(attached) = IN_USE.lock().get(&key).and_then(Weak::upgrade) {
            return Ok(attached);
        }
        let attached = if key.1.is_empty() {
            Self {
                dtd: Dtd::parse(&text).map_err(malformed)?,
                whole_text: text.clone(),
                text,
            }
        } else {
            let dtd = Dtd::parse_after_subset(subset, &text).map_err(malformed)?;
            Self {
                whole_text: dtd.to_string().into(),
                dtd,
                text,
            }
        };
        let attached = Arc::new(attached);
        let mut in_use = IN_USE.lock();
        in_use.retain(|_, other| other.strong_count() > 0);
        in_use.insert(key, Arc::downgrade(&attached));
        Ok(attached)
    }

    /// One that a client has just sent. A stored one is not held to the rules for declarations.
    pub(crate) fn sent(text: Arc<str>, document: &Document) -> Result<Arc<Self>> {
        let alone = Self::new(text.clone(), "");
        let attached = Self::new(text, subset_of(document))?;
        // Only the internal subset may name files that are not there, or repeat a declaration.
        if let Err(problem) = alone
            && !subset_of(document).contains("<!ENTITY %")
        {
            return Err(problem);
        }
        match attached.dtd.breach() {
            Some(error) => Err(Problem::impossible(format!(
                "no document can satisfy this DTD: {error}"
            ))
            .at(error.line, error.column)),
            None => Ok(attached),
        }
    }
}

pub(crate) fn subset_of(document: &Document) -> &str {
    document.doctype().map_or("", |doctype| &doctype.subset)
}

fn malformed(error: DtdError) -> Problem {
    Problem::malformed(&error).at(error.line, error.column)
}
