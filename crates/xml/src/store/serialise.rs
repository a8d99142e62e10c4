//! Nodes as text: their XML, which is a slice of what is stored, and their string values.

use crate::write_declaration;
use std::borrow::Cow;

use super::chunk::{FAR, Role};
use super::{Document, NodeId};
use crate::escape::unescape;

impl Document {
    /// The node as XML. An element declares the namespaces in scope, and an attribute is
    /// `name="value"`.
    pub fn xml(&self, node: NodeId) -> String {
        let mut xml = String::new();
        self.write_xml(node, |part| xml.push_str(part));
        xml
    }

    /// Gives [`Self::xml`] to `write` in parts, without copying it.
    pub fn write_xml(&self, node: NodeId, mut write: impl FnMut(&str)) {
        let mut declarations = String::new();
        if let Some((prefix, uri)) = self.namespace(node) {
            write_declaration(prefix, uri, &mut declarations);
            return write(&declarations);
        }
        let mut parts = self.stored(node);
        if self.declares_namespaces && self.role(node) == Role::Element {
            for (prefix, uri) in self.namespaces(node) {
                if prefix != "xml" && self.declarations(node).all(|(own, _)| own != prefix) {
                    declarations.push(' ');
                    write_declaration(prefix, uri, &mut declarations);
                }
            }
            let (name, rest) = parts
                .next()
                .unwrap_or_default()
                .split_at(1 + self.name(node).qualified().len());
            [name, &declarations, rest].into_iter().for_each(&mut write);
        }
        parts.for_each(write);
    }

    /// The XML of some nodes as the document has it, without the declarations that they inherit.
    pub fn xml_in_place(&self, nodes: &[NodeId]) -> String {
        nodes.iter().flat_map(|&node| self.stored(node)).collect()
    }

    /// The length of the node's XML without inherited namespace declarations.
    pub fn stored_size(&self, node: NodeId) -> usize {
        if node.namespace_index().is_some() {
            0
        } else {
            self.stored(node).map(str::len).sum()
        }
    }

    /// XPath's string value.
    #[inline]
    pub fn string_value(&self, node: NodeId) -> Cow<'_, str> {
        if let Some((_, uri)) = self.namespace(node) {
            return uri.into();
        }
        let name_length = || self.name(node).qualified().len();
        let inner = |before: usize, after: usize| {
            let xml = self.leaf_xml(node);
            &xml[before..xml.len() - after]
        };
        match self.role(node) {
            Role::Text => self.plain(node, self.leaf_xml(node)),
            Role::Attribute => self.plain(node, inner(name_length() + 2, 1)),
            Role::Comment => inner(4, 3).into(),
            Role::Instruction => inner(2 + name_length(), 2).trim_start_matches(' ').into(),
            _ => self.text_inside(node),
        }
    }

    #[inline]
    fn plain<'a>(&self, node: NodeId, stored: &'a str) -> Cow<'a, str> {
        if self.tag(node).is_flagged() {
            unescape(stored)
        } else {
            stored.into()
        }
    }

    fn text_inside(&self, node: NodeId) -> Cow<'_, str> {
        let first = self.next(node);
        let end = self.end(node);
        if first < end && self.role(first) == Role::Text && self.next(first) == end {
            return self.plain(first, self.leaf_xml(first));
        }
        let mut all = String::with_capacity(self.stored_size(node).min(1 << 16));
        let texts = self.scan(node, end, |tag| tag.role() == Role::Text);
        texts.for_each(|text| all.push_str(&self.plain(text, self.leaf_xml(text))));
        all.into()
    }

    /// The stored text of a record that has nothing inside it.
    #[inline]
    pub(super) fn leaf_xml(&self, node: NodeId) -> &str {
        let chunk = &self.pieces[node.chunk()].chunk;
        let span = chunk.spans.get(node.index());
        &chunk.text[span.start as usize..span.stop as usize]
    }

    pub(crate) fn stored(&self, node: NodeId) -> impl Iterator<Item = &str> {
        self.between(self.start_offset(node), self.stop_offset(node))
    }

    /// The stored text of `top`, with `mark` in place of each of `holes`, which lie apart inside
    /// it.
    pub(crate) fn write_with_holes(
        &self,
        top: NodeId,
        holes: &[NodeId],
        mark: char,
        out: &mut String,
    ) {
        let mut from = self.start_offset(top);
        for &hole in holes {
            out.extend(self.between(from, self.start_offset(hole)));
            out.push(mark);
            from = self.stop_offset(hole);
        }
        out.extend(self.between(from, self.stop_offset(top)));
    }

    fn start_offset(&self, node: NodeId) -> (usize, usize) {
        (
            node.chunk(),
            self.pieces[node.chunk()]
                .chunk
                .spans
                .get(node.index())
                .start as usize,
        )
    }

    fn stop_offset(&self, node: NodeId) -> (usize, usize) {
        let chunk = &self.pieces[node.chunk()].chunk;
        let link = chunk.links[node.index()].end;
        if link & FAR == 0 {
            return (node.chunk(), chunk.spans.get(node.index()).stop as usize);
        }
        let end = self.far_end(node, link);
        (end.chunk as usize, end.mark.offset as usize)
    }

    fn between(&self, from: (usize, usize), to: (usize, usize)) -> impl Iterator<Item = &str> {
        (from.0..=to.0).map(move |chunk| {
            let text = &self.pieces[chunk].chunk.text;
            &text[if chunk == from.0 { from.1 } else { 0 }..if chunk == to.0 {
                to.1
            } else {
                text.len()
            }]
        })
    }
}
