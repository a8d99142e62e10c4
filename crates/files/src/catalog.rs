//! The system's XML catalog, which maps the identifiers of well-known DTDs to local files.

use std::fs;
use std::path::{Path, PathBuf};

use minview_xml::{Document, Kind, NodeId};

/// Catalogs may refer to each other in a circle.
const MAX_CATALOGS: usize = 256;

/// The file for these identifiers, by `XML_CATALOG_FILES` or else by the usual catalog.
pub(crate) fn look_up(public: Option<&str>, system: &str) -> Option<PathBuf> {
    let listed = std::env::var("XML_CATALOG_FILES").unwrap_or("/etc/xml/catalog".into());
    let mut waiting: Vec<PathBuf> = listed
        .split_whitespace()
        .rev()
        .filter_map(|uri| path_of(uri, Path::new("")))
        .collect();
    let public = public.map(|public| public.split_whitespace().collect::<Vec<_>>().join(" "));
    let mut seen = Vec::new();
    while let Some(file) = waiting.pop().filter(|_| seen.len() < MAX_CATALOGS) {
        if seen.contains(&file) {
            continue;
        }
        let catalog = fs::read(&file)
            .ok()
            .and_then(|bytes| Document::parse(bytes).ok());
        if let Some(catalog) = catalog.map(|document| Catalog {
            document,
            file: &file,
        }) {
            if let Some(found) = catalog.file_for(public.as_deref(), system) {
                return Some(found);
            }
            waiting.extend(
                catalog
                    .others_for(public.as_deref(), system)
                    .into_iter()
                    .rev(),
            );
        }
        seen.push(file);
    }
    None
}

/// The local path that a URI names, unless it names a server.
pub(crate) fn path_of(uri: &str, folder: &Path) -> Option<PathBuf> {
    let path = ["file://localhost", "file://", "file:"]
        .iter()
        .find_map(|start| uri.strip_prefix(start))
        .unwrap_or(uri);
    if path.contains("://") || path.starts_with("urn:") {
        return None;
    }
    let as_written = folder.join(path);
    let decoded = percent_encoding::percent_decode_str(path).decode_utf8_lossy();
    Some(if as_written.exists() {
        as_written
    } else {
        folder.join(&*decoded)
    })
}

struct Catalog<'a> {
    document: Document,
    file: &'a Path,
}

impl Catalog<'_> {
    fn file_for(&self, public: Option<&str>, system: &str) -> Option<PathBuf> {
        let exact = |kind, key, wanted: &str| {
            self.entries(kind, key)
                .find(|(_, id)| id == wanted)
                .and_then(|(entry, _)| self.path(entry, "uri"))
        };
        let rewritten = || {
            let (entry, start) = self
                .entries("rewriteSystem", "systemIdStartString")
                .filter(|(_, start)| system.starts_with(start))
                .max_by_key(|(_, start)| start.len())?;
            // The identifier is the document's to choose, and must not lead out of the catalog's
            // folder.
            let rest = Some(system[start.len()..].trim_start_matches('/'))
                .filter(|rest| !rest.contains(".."))?;
            Some(self.path(entry, "rewritePrefix")?.join(rest))
        };
        let by_suffix = || {
            self.entries("systemSuffix", "systemIdSuffix")
                .find(|(_, end)| system.ends_with(end))
                .and_then(|(entry, _)| self.path(entry, "uri"))
        };
        exact("system", "systemId", system)
            .or_else(rewritten)
            .or_else(by_suffix)
            .or_else(|| exact("public", "publicId", public?))
    }

    fn others_for(&self, public: Option<&str>, system: &str) -> Vec<PathBuf> {
        let by_system = self
            .entries("delegateSystem", "systemIdStartString")
            .filter(|(_, start)| system.starts_with(start));
        let by_public = self
            .entries("delegatePublic", "publicIdStartString")
            .filter(|(_, start)| public.is_some_and(|public| public.starts_with(start)));
        let all = by_system
            .chain(by_public)
            .chain(self.entries("nextCatalog", "catalog"));
        all.filter_map(|(entry, _)| self.path(entry, "catalog"))
            .collect()
    }

    /// The entries of one kind, each with the value of its attribute `key`.
    fn entries(
        &self,
        kind: &'static str,
        key: &'static str,
    ) -> impl Iterator<Item = (NodeId, String)> {
        let document = &self.document;
        let is_entry = move |node: &NodeId| {
            document.kind(*node) == Kind::Element && document.name(*node).local() == kind
        };
        document
            .range(NodeId::ROOT, document.end(NodeId::ROOT))
            .filter(is_entry)
            .filter_map(move |entry| Some((entry, self.attribute(entry, key)?)))
    }

    fn attribute(&self, element: NodeId, name: &str) -> Option<String> {
        let found = self
            .document
            .attributes(element)
            .find(|&node| self.document.name(node).qualified() == name);
        found.map(|node| self.document.string_value(node).into())
    }

    fn path(&self, entry: NodeId, name: &str) -> Option<PathBuf> {
        let way_up: Vec<NodeId> = [entry]
            .into_iter()
            .chain(self.document.ancestors(entry))
            .collect();
        let mut bases = way_up
            .into_iter()
            .rev()
            .filter_map(|element| self.attribute(element, "xml:base"));
        let folder = bases.try_fold(self.file.parent()?.to_owned(), |folder, base| {
            path_of(&base, &folder)
        })?;
        path_of(&self.attribute(entry, name)?, &folder)
    }
}
