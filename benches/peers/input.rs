//! The documents and queries of a run.

use std::path::{Path, PathBuf};

use minview_loadgen::auction;
use minview_xml::{Document, Kind};
use tempfile::TempDir;

/// An element with this many child elements is a collection.
const MANY: usize = 40;

pub(crate) struct Input {
    pub(crate) document: PathBuf,
    /// Each with its name.
    pub(crate) queries: Vec<(String, String)>,
    pub(crate) folder: TempDir,
}

impl Input {
    pub(crate) fn new(document: Option<&Path>, queries: Option<&Path>) -> Self {
        let read = |path: &Path| {
            std::fs::read_to_string(path)
                .unwrap_or_else(|error| panic!("{}: {error}", path.display()))
        };
        let folder = tempfile::tempdir().unwrap();
        let text = queries.map_or(include_str!("queries.tsv").into(), read);
        let own = folder.path().join("document.xml");
        std::fs::write(
            &own,
            document.map_or_else(|| auction::generate(11_000_000, 1), read),
        )
        .unwrap();
        let queries = text.lines().filter_map(|line| line.split_once('\t'));
        Self {
            document: own,
            queries: queries
                .map(|(name, query)| (name.into(), query.into()))
                .collect(),
            folder,
        }
    }

    /// The document with the content of each top-most collection ten times over.
    pub(crate) fn tenfold(&self) -> PathBuf {
        let document = Document::parse(std::fs::read(&self.document).unwrap()).unwrap();
        let mut xml = String::new();
        let path = self.folder.path().join("tenfold.xml");
        write_tenfold(&document, document.root_element().unwrap(), &mut xml);
        std::fs::write(&path, xml).unwrap();
        path
    }
}

fn write_tenfold(document: &Document, node: minview_xml::NodeId, out: &mut String) {
    let xml = document.xml(node);
    let content = || document.children(node);
    let elements = content()
        .filter(|&child| document.kind(child) == Kind::Element)
        .count();
    let Some((start, end)) = xml.find('>').zip(xml.rfind("</")).filter(|_| elements > 0) else {
        return *out += &xml;
    };
    *out += &xml[..=start];
    if elements >= MANY {
        *out += &xml[start + 1..end].repeat(10);
    } else {
        content().for_each(|child| write_tenfold(document, child, out));
    }
    *out += &xml[end..];
}

/// The generated site at 10 MB and at 100 MB.
pub(crate) fn sites() -> [String; 2] {
    [10_000_000, 100_000_000].map(|size| auction::generate(size, 1))
}
