//! One version of a document, with its DTD.

use std::sync::{Arc, LazyLock};

use crate::attached::Attached;
use minview_link::feed::Attachment;
use minview_protocol::{Problem, Result, Stamp};
use minview_schema::{Identifiers, Invalid};
use minview_xml::Document;

#[derive(Clone)]
pub(crate) struct State {
    pub(crate) stamp: Stamp,
    pub(crate) document: Arc<Document>,
    pub(crate) dtd: Option<Arc<Attached>>,
}

/// All documents without a DTD share this.
pub(crate) static NO_IDENTIFIERS: LazyLock<Arc<Identifiers>> = LazyLock::new(Arc::default);

impl State {
    pub(crate) fn new(stamp: Stamp, document: &Document, dtd: Option<Arc<Attached>>) -> Self {
        let ids = dtd
            .as_ref()
            .map_or_else(Vec::new, |attached| attached.dtd.id_attributes());
        Self {
            stamp,
            document: document.with_id_attributes(ids).into(),
            dtd,
        }
    }

    /// Checks the whole document against its DTD.
    pub(crate) fn validate(&self) -> Result<Arc<Identifiers>> {
        let Some(attached) = &self.dtd else {
            return Ok(NO_IDENTIFIERS.clone());
        };
        let identifiers = attached.dtd.validate(&self.document).map_err(invalid)?;
        Ok(identifiers.into())
    }

    /// XML asks that the root of a valid document be the one that its DOCTYPE names.
    pub(crate) fn check_root(&self) -> Result<()> {
        match self
            .document
            .doctype()
            .filter(|doctype| self.dtd.is_some() && doctype.root != root_name(&self.document))
        {
            Some(doctype) => Err(invalid(Invalid {
                path: "/*".into(),
                message: format!("its DOCTYPE names the root `{}`", doctype.root),
            })),
            None => Ok(()),
        }
    }

    pub(crate) fn attachment(&self) -> Option<Attachment> {
        self.dtd.as_ref().map(|attached| Attachment {
            text: attached.whole_text.clone(),
            root: root_name(&self.document).into(),
        })
    }
}

pub(crate) fn root_name(document: &Document) -> &str {
    document
        .root_element()
        .map_or("", |root| document.name(root).qualified())
}

pub(crate) fn invalid(invalid: Invalid) -> Problem {
    let mut problem =
        Problem::impossible(format!("the document would not satisfy its DTD: {invalid}"));
    problem.path = Some(invalid.path);
    problem
}
