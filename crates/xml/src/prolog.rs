//! What a file has outside its nodes, and writing the file back.

use std::borrow::Cow;
use std::fmt::Write;
use std::sync::{Arc, Mutex, PoisonError, Weak};

use crate::{Decoder, Document, Encoder, Garbled, NodeId};

/// A document type declaration, as it was written.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Doctype {
    /// The name that it gives the root element.
    pub root: String,
    /// The public identifier of its external subset.
    pub public: Option<String>,
    /// The system identifier.
    pub system: Option<String>,
    /// What stands between its brackets.
    pub subset: String,
}

/// What a file has outside its nodes. No edit changes it.
#[derive(Debug, Default, PartialEq, Eq, Hash)]
pub struct Prolog {
    pub(crate) doctype: Option<Box<Doctype>>,
    /// Those that the internal subset declares: element and attribute, by qualified name, sorted.
    pub(crate) id_attributes: Vec<(String, String)>,
    /// The text in front of each node up to the root element. It has the XML declaration and the
    /// DOCTYPE.
    pub(crate) before: Vec<String>,
    /// The text behind the root element and each node after it.
    pub(crate) after: Vec<String>,
    pub(crate) is_xml_1_1: bool,
    /// Whether every line ended with a carriage return too.
    pub(crate) has_crlf: bool,
}

impl Prolog {
    /// The files of a corpus mostly start alike, so this gives a recent one that is equal, if any.
    pub(crate) fn shared(self) -> Arc<Self> {
        const PLACES: usize = 64;
        static RECENT: Mutex<[Weak<Prolog>; PLACES]> = Mutex::new([const { Weak::new() }; PLACES]);
        let place = ahash::RandomState::with_seeds(0, 0, 0, 0).hash_one(&self) as usize % PLACES;
        let mut recent = RECENT.lock().unwrap_or_else(PoisonError::into_inner);
        let equal = recent[place].upgrade().filter(|other| **other == self);
        let shared = equal.unwrap_or_else(|| self.into());
        recent[place] = Arc::downgrade(&shared);
        shared
    }
}

impl Prolog {
    /// Writes all that is needed to write the file again. What its DOCTYPE means is left out.
    pub fn encode(prolog: Option<&Self>, out: &mut Encoder) {
        out.number(prolog.is_some().into());
        let Some(prolog) = prolog else { return };
        for texts in [&prolog.before, &prolog.after] {
            out.number(texts.len() as u64);
            texts.iter().for_each(|text| out.string(text));
        }
        out.number(prolog.is_xml_1_1.into());
        out.number(prolog.has_crlf.into());
    }

    /// Reads what [`Self::encode`] wrote.
    pub fn decode(input: &mut Decoder<'_>) -> Result<Option<Arc<Self>>, Garbled> {
        if input.number()? == 0 {
            return Ok(None);
        }
        let mut texts = || -> Result<Vec<String>, Garbled> {
            (0..input.number()?)
                .map(|_| input.string().map(String::from))
                .collect()
        };
        Ok(Some(Arc::new(Self {
            before: texts()?,
            after: texts()?,
            is_xml_1_1: input.number()? != 0,
            has_crlf: input.number()? != 0,
            ..Self::default()
        })))
    }

    /// The bytes of its text.
    pub fn text_size(&self) -> usize {
        self.before.iter().chain(&self.after).map(String::len).sum()
    }
}

impl Document {
    /// Its document type declaration.
    pub fn doctype(&self) -> Option<&Doctype> {
        self.prolog.as_ref()?.doctype.as_deref()
    }

    /// Whether it may hold control characters.
    pub fn is_xml_1_1(&self) -> bool {
        self.prolog.as_ref().is_some_and(|prolog| prolog.is_xml_1_1)
    }

    /// All of its file before the root element.
    pub fn prolog(&self) -> String {
        let root_element = self.root_element();
        let nodes = self.children(NodeId::ROOT);
        let nodes: Vec<NodeId> = nodes
            .take_while(|&node| Some(node) != root_element)
            .collect();
        let texts = self
            .prolog
            .as_ref()
            .map_or(&[][..], |prolog| &prolog.before);
        let mut nodes = nodes.iter().map(|&node| self.xml(node));
        let texts = fitted(texts, nodes.len() + 1).into_iter();
        texts
            .map(|text| text.into_owned() + &nodes.next().unwrap_or_default())
            .collect()
    }

    /// What its file has outside its nodes, if anything.
    pub fn outside_nodes(&self) -> Option<&Arc<Prolog>> {
        self.prolog.as_ref()
    }

    /// The same nodes, in a file that has this around them.
    pub fn with_prolog(&self, prolog: Option<Arc<Prolog>>) -> Self {
        let mut document = self.clone();
        document.prolog = prolog;
        document
    }

    /// Some of its XML as an XML 1.1 file has to spell it.
    pub fn spelled_for_1_1(xml: &str) -> String {
        spelled_for_1_1(xml)
    }

    /// The whole document as a UTF-8 file. All that stood outside the root element is as it was.
    pub fn to_file(&self) -> String {
        let mut file = String::with_capacity(self.text_size());
        self.write_file(|part| file.push_str(part));
        file
    }

    /// Gives [`Self::to_file`] to `write` in parts.
    pub fn write_file(&self, mut write: impl FnMut(&str)) {
        if self.has_crlf() {
            self.write_file_with_lf(|text| write(&text.replace('\n', "\r\n")))
        } else {
            self.write_file_with_lf(write)
        }
    }

    /// Whether each line of its file ends with a carriage return too.
    pub fn has_crlf(&self) -> bool {
        self.prolog.as_ref().is_some_and(|prolog| prolog.has_crlf)
    }

    /// [`Self::write_file`] without those carriage returns. Unless the document is XML 1.1, that
    /// copies none of its text.
    pub fn write_file_with_lf(&self, mut write: impl FnMut(&str)) {
        let Some(prolog) = &self.prolog else {
            return self.write_xml(NodeId::ROOT, write);
        };
        let nodes: Vec<NodeId> = self.children(NodeId::ROOT).collect();
        let root = nodes
            .iter()
            .position(|&node| Some(node) == self.root_element())
            .unwrap_or(0);
        let before = fitted(&prolog.before, root + 1);
        let after = fitted(&prolog.after, nodes.len() - root);
        for (index, &node) in nodes.iter().enumerate() {
            before.get(index).inspect(|text| write(text));
            if prolog.is_xml_1_1 && index == root {
                write(&spelled_for_1_1(&self.xml(node)));
            } else {
                self.write_xml(node, &mut write);
            }
            index
                .checked_sub(root)
                .inspect(|&index| write(&after[index]));
        }
    }
}

/// The texts around `count` nodes, though updates may have added or removed some.
fn fitted(texts: &[String], count: usize) -> Vec<Cow<'_, str>> {
    let mut fitted: Vec<Cow<'_, str>> = texts.iter().take(count).map(Cow::from).collect();
    let line_break = if texts.iter().any(|text| text.contains('\n')) {
        "\n"
    } else {
        ""
    };
    fitted.resize(count, line_break.into());
    let doctype = texts
        .iter()
        .skip(count)
        .find(|text| !text.trim().is_empty());
    if let Some((last, doctype)) = fitted.last_mut().zip(doctype) {
        last.to_mut().push_str(doctype.trim_start());
    }
    fitted
}

/// XML 1.1 takes some characters for line ends, and forbids others, unless they are references.
fn spelled_for_1_1(xml: &str) -> String {
    let is_restricted = |c| matches!(c, '\u{7F}'..='\u{9F}' | '\u{2028}');
    let mut spelled = String::with_capacity(xml.len());
    let mut rest = xml;
    while let Some(first) = rest.chars().next() {
        // A comment or an instruction can have no references.
        let end = [("<!--", "-->"), ("<?", "?>")]
            .into_iter()
            .find(|(start, _)| rest.starts_with(start));
        let end = end.and_then(|(start, end)| Some(start.len() + rest[start.len()..].find(end)?));
        let length = end.unwrap_or(first.len_utf8());
        if is_restricted(first) {
            let _a_string_takes_all = write!(spelled, "&#{};", u32::from(first));
        } else {
            spelled.push_str(&rest[..length]);
        }
        rest = &rest[length..];
    }
    spelled
}
