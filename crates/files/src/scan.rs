//! Finding the XML files of a folder.

use std::collections::BTreeMap;
use std::fs::{self, Metadata};
use std::io::{ErrorKind, Result};
use std::path::{Path, PathBuf};

use walkdir::{DirEntry, WalkDir};

/// Each may have `.gz` after it. A copy that an editor or a download leaves ends otherwise.
const EXTENSIONS: [&str; 24] = [
    "atom", "dita", "ditamap", "gml", "gpx", "kml", "mei", "nxml", "opml", "osm", "pom", "rdf",
    "resx", "rss", "svg", "tei", "tmx", "wsdl", "xhtml", "xlf", "xliff", "xml", "xsd", "xsl",
];

/// The XML files of a folder, at any depth.
pub struct Scan {
    /// By the path below the folder, with `/` between its parts and without `.gz`.
    pub files: BTreeMap<String, (PathBuf, Metadata)>,
    /// What could not be listed, by the same kind of path, and why.
    pub errors: Vec<(String, String)>,
    /// Of the folder itself.
    pub folder: Metadata,
    /// How many files were passed over for their extensions.
    pub others: usize,
}

/// A link is followed only if it stays inside the folder.
pub fn scan(folder: &Path) -> Result<Scan> {
    let root = fs::canonicalize(folder)?;
    fs::read_dir(&root)?;
    let mut scan = Scan {
        files: BTreeMap::new(),
        errors: Vec::new(),
        folder: fs::metadata(&root)?,
        others: 0,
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
                scan.others += usize::from(!is_xml(name));
                // A file wins over its own archive.
                if is_xml(name) && (name == spelled || !scan.files.contains_key(name)) {
                    scan.files.insert(name.into(), (path, metadata));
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
