//! Making a version of what a source holds now.

use std::sync::Arc;

use minview_protocol::client::Upload;
use minview_protocol::{DocumentName, Problem, Result};
use minview_xml::Document;
use sha2::{Digest as _, Sha256};
use tokio::runtime::Handle;

use crate::documents::{Documents, Turn};
use crate::store::Digest;

const XHTML: &str = "http://www.w3.org/1999/xhtml";

/// What came of the bytes that a source had last. The same bytes need not be parsed again.
#[derive(Default)]
pub(super) struct Latest(Option<(Digest, Result<()>)>);

/// The followed document that some bytes are for.
#[derive(Clone, Copy)]
pub(super) struct Target<'a> {
    pub(super) documents: &'a Arc<Documents>,
    pub(super) name: &'a DocumentName,
    /// The source's path, or its last part.
    pub(super) file_name: &'a str,
}

/// New bytes of a source, staged but not committed.
pub(super) struct Offer {
    turn: Turn,
    digest: Digest,
    /// Whether they make a version. Otherwise only their digest is new.
    is_version: bool,
}

impl Latest {
    /// `None` if the next bytes must be tried, whatever they are.
    pub(super) fn outcome(&self) -> Option<Result<()>> {
        self.0.as_ref().map(|(_, outcome)| outcome.clone())
    }

    /// Stages what the source has now, unless the document is made of just these bytes. The offer
    /// then goes to [`commit`]. It parses, so call it on a blocking thread.
    pub(super) fn offer(&mut self, target: Target<'_>, upload: &Upload) -> Result<Option<Offer>> {
        let Target {
            documents, name, ..
        } = target;
        let digest = digest_of(upload);
        if let Some((_, outcome)) = self.0.as_ref().filter(|(known, _)| *known == digest) {
            return outcome.clone().map(|()| None);
        }
        self.0 = None;
        let is_stored = |head| documents.store.is_made_of(name, head, &digest);
        if documents.head(name).is_some_and(is_stored) {
            self.0 = Some((digest, Ok(())));
            return Ok(None);
        }
        let document = read(target, upload)
            .inspect_err(|problem| self.0 = Some((digest, Err(problem.clone()))))?;
        let mut turn = Handle::current().block_on(Turn::take_to_put(documents, name));
        turn.source = Some(digest);
        let is_version = document.is_some();
        if let Some(document) = document {
            turn.put(document, None)?;
        }
        Ok(Some(Offer {
            turn,
            digest,
            is_version,
        }))
    }
}

/// Commits offers together, and gives the outcome of each. It waits for the disk.
///
/// A full disk or an attached DTD may refuse bytes now and take them later, so only a success is
/// remembered.
pub(super) fn commit(offers: Vec<(&mut Latest, Offer)>) -> Vec<Result<()>> {
    let (mut turns, rest): (Vec<_>, Vec<_>) = offers
        .into_iter()
        .map(|(latest, offer)| (offer.turn, (latest, offer.digest, offer.is_version)))
        .unzip();
    let outcomes = Turn::commit_together(&mut turns).into_iter().zip(rest);
    outcomes
        .map(|(outcome, (latest, digest, is_version))| {
            if is_version {
                outcome?;
            }
            *latest = Latest(Some((digest, Ok(()))));
            Ok(())
        })
        .collect()
}

fn digest_of(upload: &Upload) -> Digest {
    let charset = upload.charset.as_deref().unwrap_or_default();
    let mut hasher = Sha256::new();
    hasher.update([charset, "\0"].concat());
    hasher.update(&upload.bytes);
    hasher.finalize().into()
}

/// `None` if it is the document that is stored.
fn read(target: Target<'_>, upload: &Upload) -> Result<Option<Document>> {
    let document = target.documents.parse(target.name, upload)?;
    let old = target.documents.state(target.name).ok();
    let old = old.map(|state| state.document);
    let may_be_page = match &old {
        Some(old) => page_namespace(old).is_some(),
        None => {
            page_namespace(&document) == Some(XHTML)
                || target.file_name.trim_end_matches(".gz").ends_with("html")
        }
    };
    if page_namespace(&document).is_some() && !may_be_page {
        return Err(Problem::impossible(
            "it is an HTML page, perhaps for signing in or for an error",
        ));
    }
    let is_same =
        old.is_some_and(|old| old.has_prolog_of(&document) && old.has_nodes_of(&document));
    Ok((!is_same).then_some(document))
}

/// That of its root element, if that is `html`.
fn page_namespace(document: &Document) -> Option<&str> {
    let name = document.name(document.root_element()?);
    name.local()
        .eq_ignore_ascii_case("html")
        .then(|| name.uri())
}
