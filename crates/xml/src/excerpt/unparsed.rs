//! Copies that are kept as the text they came in, and parsed only when their nodes are needed.

use std::sync::Arc;

use super::coding::{END_OF_COPY, HOLE, decode_tags};
use super::skim::{Found, Skimmer, Span, differs};
use crate::codec::{Decoder, Encoder, Garbled};
use crate::paths::PathSet;
use crate::store::Document;

/// What [`Document::encode_excerpt`] wrote for the top-most nodes of some sets.
#[derive(Debug)]
pub struct Unparsed {
    /// The number of sets, their paths, and the names of the shells, all as they are coded.
    head: Box<[u8]>,
    text: Arc<str>,
}

/// The XML of some nodes, as parts of one text.
#[derive(Debug)]
pub struct Slices {
    text: Arc<str>,
    spans: Box<[Span]>,
    /// The declarations that each node inherits, by the index of the first of a run of nodes.
    inherited: Box<[(usize, Arc<str>)]>,
}

impl Unparsed {
    /// Reads the copies of `sets`, where none had to be left out as held, and finds the nodes of
    /// each set in them.
    ///
    /// It checks that all tags nest and match, and that each path leads to a node. If anything is
    /// amiss or unusual it gives `None`, and [`Document::decode_excerpt`] will tell which.
    pub fn skim(sets: &[&PathSet], input: &mut Decoder<'_>) -> Option<(Self, Vec<Slices>)> {
        let all = PathSet::union_of(sets.iter().copied());
        let shells = all
            .topmost()
            .entries()
            .filter(|entry| !entry.selected && entry.depth > 0)
            .count();
        let start = input.rest();
        let (tags, tag_of_shell) = decode_tags(shells, input).ok()?;
        let coded_tags = &start[..start.len() - input.rest().len()];
        let text = input.string().ok()?;
        if u32::try_from(text.len()).is_err()
            || memchr::memchr(HOLE as u8, text.as_bytes()).is_some()
            || !text.is_empty() && !text.ends_with(END_OF_COPY)
        {
            return None;
        }
        let shells = tag_of_shell
            .into_iter()
            .map(|tag| Some(&tags.get(tag?)?.1[..]));
        let found = Skimmer::new(text, &all).run(shells)?;
        let mut head = Encoder::default();
        head.number(sets.len() as u64);
        sets.iter().for_each(|set| set.encode(&mut head));
        let unparsed = Self {
            head: [&head.into_bytes(), coded_tags].concat().into(),
            text: text.into(),
        };
        let slices = sets
            .iter()
            .map(|set| Slices::of(set, &all, &found, &unparsed.text))
            .collect();
        Some((unparsed, slices))
    }

    /// The excerpt of the copies, and the sets that they were skimmed for.
    pub fn parse(&self) -> Result<(Document, Vec<PathSet>), Garbled> {
        let mut head = Decoder::new(&self.head);
        let sets = (0..head.number()?).map(|_| PathSet::decode(&mut head));
        let sets: Vec<PathSet> = sets.collect::<Result<_, _>>()?;
        let layout = super::Layout::new(&PathSet::union_of(&sets), &PathSet::default());
        let tags = decode_tags(layout.shell_count(), &mut head)?;
        Ok((layout.build(tags, &self.text)?, sets))
    }

    /// Whether it has no copies.
    pub fn is_empty(&self) -> bool {
        self.text.is_empty()
    }

    /// Whether a node in the copies, or above them, may have this local name.
    pub fn may_have(&self, name: &str) -> bool {
        self.text.contains(name) || memchr::memmem::find(&self.head, name.as_bytes()).is_some()
    }

    /// About how many bytes of memory it takes.
    pub fn memory_size(&self) -> usize {
        size_of::<Self>() + self.head.len() + self.text.len()
    }
}

impl Slices {
    /// `found` has the place of each entry of `all`, which includes `set`.
    fn of(set: &PathSet, all: &PathSet, found: &Found, text: &Arc<str>) -> Self {
        let entries = all.zip(set).enumerate();
        let own = entries.filter(|(_, (_, [_, selected]))| *selected == Some(true));
        let mut spans = Vec::new();
        let mut inherited: Vec<(usize, Arc<str>)> = Vec::new();
        for (entry, _) in own {
            let declarations = found.inherited_by(entry);
            if differs(inherited.last().map(|(_, last)| &**last), declarations) {
                inherited.push((spans.len(), declarations.into()));
            }
            spans.push(found.spans[entry]);
        }
        Self {
            text: text.clone(),
            spans: spans.into(),
            inherited: inherited.into(),
        }
    }

    /// How many nodes there are.
    pub fn len(&self) -> usize {
        self.spans.len()
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.spans.is_empty()
    }

    /// Gives `write` what [`Document::write_xml`] would for one of the nodes.
    pub fn write_xml(&self, index: usize, mut write: impl FnMut(&str)) {
        let xml = &self.text[self.spans[index].range()];
        let runs = &self.inherited[..self.inherited.partition_point(|(first, _)| *first <= index)];
        match runs
            .last()
            .filter(|(_, declarations)| !declarations.is_empty())
        {
            Some((_, declarations)) => {
                let (name, rest) = xml.split_at(xml.find([' ', '/', '>']).unwrap_or(xml.len()));
                [name, declarations, rest].into_iter().for_each(write);
            }
            None => write(xml),
        }
    }

    /// The length of all their XML, without inherited declarations.
    pub fn text_size(&self) -> usize {
        self.spans.iter().map(|span| span.range().len()).sum()
    }

    /// About how many bytes of memory it takes beside the text, which it shares.
    pub fn memory_size(&self) -> usize {
        let runs = self
            .inherited
            .iter()
            .map(|run| size_of_val(run) + run.1.len());
        size_of::<Self>() + size_of_val(&*self.spans) + runs.sum::<usize>()
    }
}
