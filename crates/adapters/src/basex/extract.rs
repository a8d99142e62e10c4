//! The query that gives views with their paths and copies, and reading its items.

use std::io::{Read, Write};
use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine};
use minview_protocol::Result;
use minview_views::extract::Selection;
use minview_xml::{Document, PathSet};
use minview_xpath::{Answer, Type};

use super::reply::{garbled, text_of};
use super::session::failure;
use super::tree::{Tree, to_json};

/// A longer tree of places is sent compressed.
const MAX_PLAIN_JSON: usize = 512;

/// What comes back besides paths.
#[derive(Clone, Copy)]
pub(super) enum Copies<'a> {
    None,
    /// Shells for elements, and copies of other nodes.
    Shells,
    /// Copies of the selected nodes, without these subtrees of this excerpt.
    Without(&'a PathSet, &'a Arc<Document>),
}

pub(super) struct Extraction {
    /// Each as XQuery, with its type.
    views: Vec<(String, Type)>,
    /// The arguments of `local:extract` after the views.
    arguments: String,
    /// What supplies the subtrees that the copies leave out. `None` if only paths come.
    known: Option<Arc<Document>>,
}

/// Which items of a reply are compressed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Packing {
    Nothing,
    Paths,
    All,
}

/// What one query gave.
pub(super) struct Extracted {
    pub(super) selections: Vec<Selection>,
    pub(super) excerpt: Option<Document>,
}

impl Extraction {
    pub(super) fn new(views: Vec<(String, Type)>, copies: Copies<'_>) -> Self {
        let (arguments, known) = match copies {
            Copies::None => ("false(),(),'p'".into(), None),
            Copies::Shells => (
                "false(),(),'s'".into(),
                Some(Document::empty_excerpt().into()),
            ),
            Copies::Without(held, excerpt) => (
                format!("true(),{},'s'", nodes_at(held)),
                Some(excerpt.clone()),
            ),
        };
        Self {
            views,
            arguments,
            known,
        }
    }

    /// One for a batch, whose query gives the held nodes of each document as `$held`.
    pub(super) fn in_batch(views: Vec<(String, Type)>, excerpt: Arc<Document>) -> Self {
        Self {
            views,
            arguments: "true(),$held,'s'".into(),
            known: Some(excerpt),
        }
    }

    /// An item for each scalar, then one for the paths of all nodes and one for their copies. It
    /// needs `$d`.
    pub(super) fn query(&self, packing: Packing) -> String {
        let mut items = Vec::new();
        let mut nodes = Vec::new();
        for (text, value_type) in &self.views {
            match value_type {
                Type::Nodes => nodes.push(text.as_str()),
                // Printed, a double can lose digits.
                Type::Number => {
                    items.push(format!("string(xs:hexBinary(bin:pack-double({text})))"))
                }
                Type::String | Type::Boolean => {
                    items.push(format!("bin:encode-string(string({text}))"))
                }
            }
        }
        if !nodes.is_empty() {
            let function = |is_packed| {
                if is_packed {
                    "local:gzip"
                } else {
                    "bin:encode-string"
                }
            };
            let paths = function(packing != Packing::Nothing);
            let copies = function(packing == Packing::All);
            items.push(format!(
                "let $x:=local:extract($d,[{}],{})return({paths}($x[1]),{copies}($x[2]))",
                nodes.join(","),
                self.arguments
            ));
        }
        format!("({})", items.join(","))
    }

    /// Reads the items of [`Self::query`]. It blocks.
    pub(super) fn read(
        &self,
        mut items: impl Iterator<Item = Vec<u8>>,
        packing: Packing,
        limit: u64,
    ) -> Result<Extracted> {
        let mut next = || items.next().ok_or_else(|| garbled("an item is missing"));
        let types = || self.views.iter().map(|(_, value_type)| *value_type);
        let mut scalars = Vec::new();
        for value_type in types().filter(|value_type| *value_type != Type::Nodes) {
            scalars.push(scalar(value_type, text_of(next()?)?)?);
        }
        let mut paths = Vec::new();
        let mut excerpt = None;
        if scalars.len() < self.views.len() {
            let lines = if packing == Packing::Nothing {
                text_of(next()?)?
            } else {
                unzip(&next()?, limit)?
            };
            let copies = if packing == Packing::All {
                unzip(&next()?, limit)?
            } else {
                text_of(next()?)?
            };
            let tree = Tree::parse(&lines).map_err(garbled)?;
            paths = tree
                .selections(self.views.len() - scalars.len())
                .map_err(garbled)?;
            excerpt = self
                .known
                .as_ref()
                .map(|known| tree.excerpt(&copies, known))
                .transpose()
                .map_err(garbled)?;
        }
        let mut paths = paths.into_iter().map(Selection::Paths);
        let mut scalars = scalars.into_iter().map(Selection::Data);
        let select = |value_type| {
            if value_type == Type::Nodes {
                paths.next()
            } else {
                scalars.next()
            }
        };
        Ok(Extracted {
            selections: types().filter_map(select).collect(),
            excerpt,
        })
    }
}

/// XQuery for the tops of these subtrees.
pub(super) fn nodes_at(paths: &PathSet) -> String {
    if paths.is_empty() {
        return "()".into();
    }
    format!("local:at($d,{})", parsed(&to_json(paths)))
}

/// XQuery for the value of some JSON.
pub(super) fn parsed(json: &str) -> String {
    let quoted = || format!("'{}'", json.replace('&', "&amp;").replace('\'', "''"));
    let mut zipper = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::default());
    let zipped = (json.len() > MAX_PLAIN_JSON)
        .then(|| {
            zipper
                .write_all(json.as_bytes())
                .and_then(|()| zipper.finish())
                .ok()
        })
        .flatten();
    let text = zipped.map_or_else(quoted, |zipped| {
        format!(
            "archive:extract-text(xs:base64Binary('{}'))",
            BASE64_STANDARD.encode(zipped)
        )
    });
    format!("parse-json({text})")
}

fn scalar(value_type: Type, text: String) -> Result<Answer> {
    Ok(match value_type {
        Type::Number => Answer::Number(f64::from_bits(
            u64::from_str_radix(&text, 16).map_err(garbled)?,
        )),
        Type::Boolean => Answer::Boolean(text.parse().map_err(garbled)?),
        Type::String | Type::Nodes => Answer::String(text.into()),
    })
}

pub(super) fn unzip(bytes: &[u8], limit: u64) -> Result<String> {
    text_of(unzip_bytes(bytes, limit)?)
}

pub(super) fn unzip_bytes(bytes: &[u8], limit: u64) -> Result<Vec<u8>> {
    let mut text = Vec::new();
    flate2::read::GzDecoder::new(bytes)
        .take(limit.saturating_add(1))
        .read_to_end(&mut text)
        .map_err(garbled)?;
    if text.len() as u64 > limit {
        Err(failure(std::io::ErrorKind::FileTooLarge.into()))
    } else {
        Ok(text)
    }
}
