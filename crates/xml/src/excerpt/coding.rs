//! An excerpt on the wire: the names of its shells, then the text of its copies.
//!
//! Both ends know the paths of the copies and shells, and of what the receiver holds already. Each
//! subtree that it holds is cut out of the text.

use std::borrow::Cow;

use ahash::AHashMap;

use super::Layout;
use crate::codec::{Decoder, Encoder, Garbled};
use crate::paths::{PathNode, PathSet};
use crate::read::{ReadOptions, Reader};
use crate::store::{Document, Flag, MAX_ATTRIBUTES, NodeId, Role};

/// Neither is an XML character.
pub(super) const END_OF_COPY: char = '\0';
pub(super) const HOLE: char = '\u{1}';

/// A shell's start tag: its qualified name, and the prefix and URI of each declaration.
type StartTag<'a> = (&'a str, Vec<(&'a str, &'a str)>);

impl Document {
    /// Writes what [`Self::excerpt`] would hold, less the subtrees at `held`. If this document
    /// lacks a node at `whole`, the decoder will refuse what is written.
    pub fn encode_excerpt(
        &self,
        whole: &PathSet,
        shells: &PathSet,
        held: &PathSet,
        out: &mut Encoder,
    ) {
        let layout = Layout::new(whole, shells);
        let holes = self.holes(&layout.tops, held).unwrap_or_default();
        let mut holes = &holes[..];
        let mut tags: AHashMap<StartTag<'_>, u64> = AHashMap::new();
        let mut copies = String::new();
        for (entry, (_, node)) in layout.entries().zip(self.locate(&layout.all)) {
            if let Some(node) =
                node.filter(|node| entry.selected && node.namespace_index().is_none())
            {
                let inside;
                (inside, holes) =
                    holes.split_at(holes.partition_point(|&hole| hole < self.end(node)));
                self.write_with_holes(node, inside, HOLE, &mut copies);
                copies.push(END_OF_COPY);
            } else if entry.position.is_child() {
                let Some(node) = node.filter(|&node| self.role(node) == Role::Element) else {
                    out.number(0);
                    continue;
                };
                let tag = (
                    self.name(node).qualified(),
                    self.declarations(node).collect(),
                );
                let new = tags.len() as u64 + 1;
                out.number(tags.get(&tag).copied().unwrap_or(new));
                if !tags.contains_key(&tag) {
                    out.string(tag.0);
                    out.number(tag.1.len() as u64);
                    tag.1
                        .iter()
                        .flat_map(|&(prefix, uri)| [prefix, uri])
                        .for_each(|text| out.string(text));
                    tags.insert(tag, new);
                }
            }
        }
        out.string(&copies);
    }

    /// Reads what [`Self::encode_excerpt`] wrote for the same three sets. `self` supplies the
    /// subtrees at `held`.
    pub fn decode_excerpt(
        &self,
        whole: &PathSet,
        shells: &PathSet,
        held: &PathSet,
        input: &mut Decoder<'_>,
    ) -> Result<Self, Garbled> {
        let layout = Layout::new(whole, shells);
        let tags = decode_tags(layout.shell_count(), input)?;
        layout.build(tags, &self.fill_holes(input.string()?, &layout.tops, held)?)
    }

    fn holes(&self, tops: &PathSet, held: &PathSet) -> Option<Vec<NodeId>> {
        let mut holes = self.resolve(&tops.overlap(held))?;
        holes.retain(|hole| hole.namespace_index().is_none());
        Some(holes)
    }

    fn fill_holes<'a>(
        &self,
        copies: &'a str,
        tops: &PathSet,
        held: &PathSet,
    ) -> Result<Cow<'a, str>, Garbled> {
        const BAD: Garbled = Garbled("the holes in the copies are not the subtrees held");
        let mut parts = copies.split(HOLE);
        let mut filled = Cow::from(parts.next().unwrap_or_default());
        for hole in self.holes(tops, held).ok_or(BAD)? {
            self.write_with_holes(hole, &[], HOLE, filled.to_mut());
            filled.to_mut().push_str(parts.next().ok_or(BAD)?);
        }
        if parts.next().is_none() {
            Ok(filled)
        } else {
            Err(BAD)
        }
    }
}

impl Layout {
    pub(super) fn shell_count(&self) -> usize {
        let shells = self
            .entries()
            .filter(|entry| !entry.selected && entry.position.is_child());
        shells.count()
    }

    /// The excerpt with these shells, and the copies in `text`.
    pub(super) fn build(
        &self,
        (tags, tag_of_shell): Tags<'_>,
        text: &str,
    ) -> Result<Document, Garbled> {
        const BAD_COPY: Garbled = Garbled("a copy is not the XML that its path calls for");
        let mut tag_of_shell = tag_of_shell.into_iter();
        let mut copies = text.split_terminator(END_OF_COPY);

        let mut reader = Reader::new(
            Flag(self.tops != PathSet::root()),
            ReadOptions::default(),
            0,
        );
        // For each open shell, how many attributes and how many children are written or in gaps.
        let mut passed = vec![[0; 2]];
        let mut copied = 0;
        for PathNode {
            depth,
            position,
            selected,
        } in self
            .entries()
            .filter(|e| e.depth == 0 || !e.position.is_namespace())
        {
            let tag = if !selected && position.is_child() {
                tag_of_shell.next().flatten()
            } else {
                None
            };
            if !selected && tag.is_none() {
                continue;
            }
            if depth > 0 {
                while passed.len() > depth as usize {
                    passed.pop();
                    reader.close();
                }
                let counts = passed
                    .get_mut(depth as usize - 1)
                    .ok_or(Garbled("a path leads through a leaf"))?;
                let (count, gap) = match position.is_attribute() {
                    true if depth == 1 => return Err(BAD_COPY),
                    true => (&mut counts[0], Role::AttributeGap),
                    false => (&mut counts[1], Role::Gap),
                };
                reader.out.gap(gap, position.rank() - *count);
                *count = position.rank() + u32::from(!position.is_text());
            }
            if let Some(tag) = tag {
                reader
                    .open_shell(tags[tag].0, &tags[tag].1)
                    .map_err(|_| Garbled("a name is not sound"))?;
                passed.push([0; 2]);
                continue;
            }
            let copy = copies.next().ok_or(BAD_COPY)?;
            if position.is_attribute() {
                reader.lone_attribute(copy)
            } else {
                reader.fragment(copy)
            }
            .map_err(|_| BAD_COPY)?;
            copied += 1;
        }
        let excerpt = reader.out.finish();
        let found = excerpt.held();
        let fits = copies.next().is_none()
            && found.len() == copied
            && found.outside(&self.tops).is_empty();
        if fits { Ok(excerpt) } else { Err(BAD_COPY) }
    }
}

/// The distinct start tags, and for each shell its index among them, or `None` where the node is no
/// element.
type Tags<'a> = (Vec<StartTag<'a>>, Vec<Option<usize>>);

pub(super) fn decode_tags<'a>(shells: usize, input: &mut Decoder<'a>) -> Result<Tags<'a>, Garbled> {
    let mut tags = Vec::new();
    let mut tag_of_shell = Vec::new();
    for _ in 0..shells {
        let index = (input.number()? as usize).checked_sub(1);
        if index == Some(tags.len()) {
            let name = input.string()?;
            let count = input.number()?;
            if count >= MAX_ATTRIBUTES as u64 {
                return Err(Garbled("an element has too many declarations"));
            }
            let declarations = (0..count).map(|_| Ok((input.string()?, input.string()?)));
            tags.push((name, declarations.collect::<Result<_, _>>()?));
        } else if index > Some(tags.len()) {
            return Err(Garbled("a name is used before it is given"));
        }
        tag_of_shell.push(index);
    }
    Ok((tags, tag_of_shell))
}
