//! Making a version of what a source holds now.

use std::sync::{Arc, LazyLock};

use minview_protocol::client::Upload;
use minview_protocol::{Conditions, DocumentName, Problem, Result, blocking};
use minview_xml::Document;

use crate::documents::Documents;

const XHTML: &str = "http://www.w3.org/1999/xhtml";

static HASHER: LazyLock<ahash::RandomState> = LazyLock::new(ahash::RandomState::new);

/// What came of the bytes that a source had last. The same bytes need not be parsed again.
#[derive(Default)]
pub(super) struct Latest(Option<(u64, Result<()>)>);

impl Latest {
    /// `None` if the next bytes must be tried, whatever they are.
    pub(super) fn outcome(&self) -> Option<Result<()>> {
        self.0.as_ref().map(|(_, outcome)| outcome.clone())
    }

    /// `file_name` is the last part of the source's path.
    pub(super) async fn offer(
        &mut self,
        documents: &Arc<Documents>,
        name: &DocumentName,
        upload: Upload,
        file_name: &str,
    ) -> Result<()> {
        let bytes = upload.bytes.clone();
        let hash = blocking(move || Ok(HASHER.hash_one(&bytes[..]))).await?;
        if let Some((_, outcome)) = self.0.as_ref().filter(|(known, _)| *known == hash) {
            return outcome.clone();
        }
        self.0 = None;
        let document = match read(documents, name, upload, file_name).await {
            Ok(document) => document,
            Err(problem) => return self.0.insert((hash, Err(problem))).1.clone(),
        };
        // A full disk or an attached DTD may refuse it now and take it later, so that is not
        // remembered.
        if let Some(document) = document {
            documents
                .put(name, document, None, Conditions::default())
                .await?;
        }
        self.0 = Some((hash, Ok(())));
        Ok(())
    }
}

/// `None` if it is the document that is stored.
async fn read(
    documents: &Documents,
    name: &DocumentName,
    upload: Upload,
    file_name: &str,
) -> Result<Option<Document>> {
    let document = documents.read(name, upload).await?;
    let old = documents.state(name).ok().map(|state| state.document);
    let may_be_page = match &old {
        Some(old) => page_namespace(old).is_some(),
        None => {
            page_namespace(&document) == Some(XHTML)
                || file_name.trim_end_matches(".gz").ends_with("html")
        }
    };
    if page_namespace(&document).is_some() && !may_be_page {
        return Err(Problem::impossible(
            "it is an HTML page, perhaps for signing in or for an error",
        ));
    }
    blocking(move || {
        let is_same =
            old.is_some_and(|old| old.has_prolog_of(&document) && old.has_nodes_of(&document));
        Ok((!is_same).then_some(document))
    })
    .await
}

/// That of its root element, if that is `html`.
fn page_namespace(document: &Document) -> Option<&str> {
    let name = document.name(document.root_element()?);
    name.local()
        .eq_ignore_ascii_case("html")
        .then(|| name.uri())
}
