//! Finding nodes by their paths in the text of copies, without making nodes.
//!
//! The text is as a store writes it: one space before each attribute, double quotes, and no CDATA
//! sections. So it is enough to go from one `<` to the next.

use std::borrow::Cow;
use std::ops::Range;

use memchr::{memchr, memmem};

use super::coding::END_OF_COPY;
use crate::escape::escape_attribute;
use crate::paths::{PathNode, PathSet, Position};

/// Where a node's XML lies in the text.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Span {
    start: u32,
    end: u32,
}

/// The places of the entries of a set of paths.
#[derive(Default)]
pub(super) struct Found {
    /// One for each entry. Those of shells are empty.
    pub(super) spans: Vec<Span>,
    /// The declarations that each selected entry inherits, by the first of a run of entries.
    inherited: Vec<(usize, String)>,
}

pub(super) struct Skimmer<'a> {
    text: &'a str,
    /// The next byte to read.
    at: usize,
    entries: Vec<PathNode>,
    /// It has a span for each entry that has been reached.
    found: Found,
    /// The open elements of the current copy.
    open: Vec<Open>,
    /// The prefix and the escaped URI of each declaration on an open element or shell.
    scope: Vec<(&'a str, Cow<'a, str>)>,
}

struct Open {
    name: Range<usize>,
    /// Its entry, if it is on one of the paths.
    entry: Option<usize>,
    /// How many of its children, other than text, have begun.
    children: u32,
    /// How many declarations were in scope before it.
    scope: usize,
}

impl Span {
    pub(super) fn range(self) -> Range<usize> {
        self.start as usize..self.end as usize
    }
}

impl Found {
    pub(super) fn inherited_by(&self, entry: usize) -> &str {
        let runs = &self.inherited[..self.inherited.partition_point(|(first, _)| *first <= entry)];
        runs.last().map_or("", |(_, declarations)| declarations)
    }
}

impl<'a> Skimmer<'a> {
    /// `text` has a copy of each top-most node of `paths`, and is shorter than 4 GiB.
    pub(super) fn new(text: &'a str, paths: &PathSet) -> Self {
        Self {
            text,
            at: 0,
            entries: paths.entries().collect(),
            found: Found::default(),
            open: Vec::new(),
            scope: Vec::new(),
        }
    }

    /// `shells` gives the declarations of each element above the copies.
    pub(super) fn run<'s>(
        mut self,
        mut shells: impl Iterator<Item = Option<&'s [(&'a str, &'a str)]>>,
    ) -> Option<Found>
    where
        'a: 's,
    {
        // For the root and each open shell, how many declarations are in scope inside it.
        let mut scopes: Vec<usize> = Vec::new();
        while let Some(&PathNode {
            depth,
            position,
            selected,
        }) = self.entries.get(self.found.spans.len())
        {
            scopes.truncate(depth as usize);
            self.scope.truncate(scopes.last().copied().unwrap_or(0));
            if selected {
                (depth > 0).then_some(())?;
                self.copy(position)?;
                continue;
            }
            for &(prefix, uri) in if depth > 0 { shells.next()?? } else { &[] } {
                let mut escaped = String::new();
                escape_attribute(uri, &mut escaped);
                self.scope.push((prefix, escaped.into()));
            }
            scopes.push(self.scope.len());
            self.found.spans.push(Span::default());
        }
        (self.at == self.text.len()).then_some(self.found)
    }

    /// Passes the copy of the next entry, which is at `position`.
    fn copy(&mut self, position: Position) -> Option<()> {
        let (start, all) = (self.at, self.text);
        let end = start + memchr(END_OF_COPY as u8, &all.as_bytes()[start..])?;
        let entry = Some(self.reach());
        // Nothing that is begun in one copy may end in another.
        self.text = &all[..end];
        if position.is_child() {
            self.child(entry)?;
            while !self.open.is_empty() {
                self.content()?;
            }
        } else if position.is_attribute() {
            self.attribute()?;
            self.end_leaf(entry);
        } else if position.is_text() && start < end && !self.text[start..].contains('<') {
            self.at = end;
            self.end_leaf(entry);
        }
        self.text = all;
        (start < end && self.at == end).then(|| self.at += 1)
    }

    /// Passes any text in the innermost open element, and the tag after that.
    fn content(&mut self) -> Option<()> {
        let children = self.open.last()?.children;
        let length = match self.rest() {
            [b'<', ..] => 0,
            rest => memchr(b'<', rest)?,
        };
        if length > 0 {
            let entry = self.reach_if(Position::text(children));
            self.at += length;
            self.end_leaf(entry);
        }
        if let Some(rest) = self.rest().strip_prefix(b"</") {
            let Open { name, .. } = self.open.last()?;
            let after = rest
                .strip_prefix(&self.text.as_bytes()[name.clone()])?
                .strip_prefix(b">")?;
            self.at = self.text.len() - after.len();
            return self.close();
        }
        let entry = self.reach_if(Position::child(children));
        self.open.last_mut()?.children += 1;
        self.child(entry)
    }

    /// Passes a comment, an instruction, or the start tag of an element.
    fn child(&mut self, entry: Option<usize>) -> Option<()> {
        let end: &[u8] = match self.rest() {
            [b'<', b'!', b'-', b'-', ..] => b"-->",
            [b'<', b'?', ..] => b"?>",
            [b'<', b'!', ..] => return None,
            [b'<', ..] => return self.start_tag(entry),
            _ => return None,
        };
        // The end cannot share a character with the start, as in `<!-->`.
        self.at += 2 * (end.len() - 1);
        self.at += memmem::find(self.rest(), end)? + end.len();
        self.end_leaf(entry);
        Some(())
    }

    fn start_tag(&mut self, entry: Option<usize>) -> Option<()> {
        self.at += 1;
        let name = self.name()?;
        let scope = self.scope.len();
        self.open.push(Open {
            name,
            entry,
            children: 0,
            scope,
        });
        let mut attributes = 0;
        while let [b' ', rest @ ..] = self.rest() {
            self.at += 1;
            if rest.starts_with(b"xmlns=") || rest.starts_with(b"xmlns:") {
                let (name, uri) = self.attribute()?;
                let prefix = self.text[name].get("xmlns:".len()..).unwrap_or_default();
                self.scope.push((prefix, self.text[uri].into()));
                continue;
            }
            if attributes == 0 {
                self.note_inherited(entry, scope);
            }
            let entry = self.reach_if(Position::attribute(attributes));
            self.attribute()?;
            self.end_leaf(entry);
            attributes += 1;
        }
        if attributes == 0 {
            self.note_inherited(entry, scope);
        }
        let is_empty = self.rest().starts_with(b"/>");
        self.at += usize::from(is_empty);
        self.rest().starts_with(b">").then(|| self.at += 1)?;
        if is_empty { self.close() } else { Some(()) }
    }

    /// Passes `name="value"`, and gives the places of the two.
    fn attribute(&mut self) -> Option<(Range<usize>, Range<usize>)> {
        let name = self.name()?;
        let length = memchr(b'"', self.rest().strip_prefix(b"=\"")?)?;
        let start = self.at + 2;
        self.at = start + length + 1;
        Some((name, start..start + length))
    }

    fn name(&mut self) -> Option<Range<usize>> {
        let is_end = |byte: &u8| matches!(byte, 0..=b' ' | b'"' | b'&' | b'/' | b'<'..=b'>');
        let length = self
            .rest()
            .iter()
            .position(is_end)
            .filter(|&length| length > 0)?;
        self.at += length;
        Some(self.at - length..self.at)
    }

    fn close(&mut self) -> Option<()> {
        let Open { entry, scope, .. } = self.open.pop()?;
        self.scope.truncate(scope);
        if let Some(entry) = entry {
            self.found.spans[entry].end = self.at as u32;
            // An entry that is left inside it names a node which is not there.
            let next = self.entries.get(self.found.spans.len());
            next.is_none_or(|next| next.depth <= self.entries[entry].depth)
                .then_some(())?;
        }
        Some(())
    }

    /// Takes the next entry to start here, and gives its index.
    fn reach(&mut self) -> usize {
        let start = self.at as u32;
        self.found.spans.push(Span { start, end: start });
        self.found.spans.len() - 1
    }

    /// The same, if that entry is at `position` in the innermost open element.
    fn reach_if(&mut self, position: Position) -> Option<usize> {
        let parent = self.entries[self.open.last()?.entry?];
        let next = self.entries.get(self.found.spans.len())?;
        (next.depth == parent.depth + 1 && next.position == position).then(|| self.reach())
    }

    fn end_leaf(&mut self, entry: Option<usize>) {
        if let Some(entry) = entry {
            self.found.spans[entry].end = self.at as u32;
            // A path that leads through a leaf is never reached, and so fails the whole.
            self.set_inherited(entry, String::new());
        }
    }

    /// Notes what an element inherits. Its own declarations are those in scope from `own` on.
    fn note_inherited(&mut self, entry: Option<usize>, own: usize) {
        let Some(entry) = entry.filter(|&entry| self.entries[entry].selected) else {
            return;
        };
        let (outer, own) = self.scope.split_at(own);
        let mut inherited: Vec<_> = outer.iter().rev().collect();
        // The sort is stable, so the innermost declaration of each prefix is the one kept.
        inherited.sort_by_key(|(prefix, _)| *prefix);
        inherited.dedup_by_key(|(prefix, _)| *prefix);
        let mut declarations = String::new();
        for (prefix, uri) in inherited {
            if !uri.is_empty() && *prefix != "xml" && own.iter().all(|(other, _)| other != prefix) {
                let colon = if prefix.is_empty() { "" } else { ":" };
                declarations.extend([" xmlns", colon, prefix, "=\"", uri, "\""]);
            }
        }
        self.set_inherited(entry, declarations);
    }

    fn set_inherited(&mut self, entry: usize, declarations: String) {
        let runs = &mut self.found.inherited;
        if differs(runs.last().map(|(_, last)| &**last), &declarations) {
            runs.push((entry, declarations));
        }
    }

    fn rest(&self) -> &'a [u8] {
        self.text.as_bytes().get(self.at..).unwrap_or_default()
    }
}

/// Whether `declarations` start a new run after `last`. Mostly both are empty, and the C library
/// takes a slow path to compare strings that point to no memory.
pub(super) fn differs(last: Option<&str>, declarations: &str) -> bool {
    let last = last.unwrap_or_default();
    last.len() != declarations.len() || !last.is_empty() && last != declarations
}
