//! Finding the XML files of a folder.

use std::collections::BTreeMap;
use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use minview_protocol::Result;
use walkdir::{DirEntry, WalkDir};

use super::file::{Signature, unreadable};

/// Each may have `.gz` after it. A copy that an editor or a download leaves ends otherwise.
const EXTENSIONS: [&str; 24] = [
    "atom", "dita", "ditamap", "gml", "gpx", "kml", "mei", "nxml", "opml", "osm", "pom", "rdf",
    "resx", "rss", "svg", "tei", "tmx", "wsdl", "xhtml", "xlf", "xliff", "xml", "xsd", "xsl",
];

pub(super) struct Scan {
    /// By the path below the folder, with `/` between its parts and without `.gz`.
    pub(super) files: BTreeMap<String, (PathBuf, Signature)>,
    /// What could not be listed, by the same kind of path, and why.
    pub(super) errors: Vec<(String, String)>,
    pub(super) folder: Signature,
}

/// A link is followed only if it stays inside the folder.
pub(super) fn scan(folder: &Path) -> Result<Scan> {
    let root = fs::canonicalize(folder).map_err(unreadable)?;
    fs::read_dir(&root).map_err(unreadable)?;
    let mut scan = Scan {
        files: BTreeMap::new(),
        errors: Vec::new(),
        folder: Signature::of(&fs::metadata(&root).map_err(unreadable)?),
    };
    let below = |path: &Path| {
        let parts = path.strip_prefix(&root).unwrap_or(path).iter();
        parts
            .map(|part| part.to_string_lossy())
            .collect::<Vec<_>>()
            .join("/")
    };
    let is_inside = |entry: &DirEntry| {
        !entry.path_is_symlink()
            || fs::canonicalize(entry.path()).is_ok_and(|target| target.starts_with(&root))
    };
    let walk = WalkDir::new(&root)
        .min_depth(1)
        .follow_links(true)
        .into_iter();
    for entry in walk.filter_entry(|entry| !is_temporary(entry) && is_inside(entry)) {
        match entry.and_then(|entry| Ok((entry.metadata()?, entry.into_path()))) {
            Ok((metadata, path)) if metadata.is_file() => {
                let spelled = below(&path);
                let name = spelled.strip_suffix(".gz").unwrap_or(&spelled);
                // A file wins over its own archive.
                if is_xml(name) && (name == spelled || !scan.files.contains_key(name)) {
                    scan.files
                        .insert(name.into(), (path, Signature::of(&metadata)));
                }
            }
            Ok(_) => {}
            Err(error) => {
                // A loop or a link to nothing holds no file.
                let cause = error
                    .io_error()
                    .filter(|cause| cause.kind() != ErrorKind::NotFound);
                scan.errors.extend(cause.map(|cause| {
                    (
                        error.path().map(below).unwrap_or_default(),
                        cause.to_string(),
                    )
                }));
            }
        }
    }
    Ok(scan)
}

/// That covers the `..data` of a Kubernetes volume, whose files are reached by the links beside it.
fn is_temporary(entry: &DirEntry) -> bool {
    entry
        .file_name()
        .to_string_lossy()
        .starts_with(['.', '#', '~'])
}

fn is_xml(name: &str) -> bool {
    let extension = name.rsplit_once('.').map_or("", |(_, extension)| extension);
    EXTENSIONS
        .iter()
        .any(|known| known.eq_ignore_ascii_case(extension))
}
