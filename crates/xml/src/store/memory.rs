//! How much memory a document takes, and keeping that in proportion to its nodes.

use std::sync::Arc;

use ahash::AHashSet;

use super::tables::Piece;
use super::{Builder, Document, Flag, NodeId, Relabel};

/// So many names are not worth a copy of the document.
const FEW_NAMES: usize = 256;

impl Document {
    /// About how many bytes of memory it takes, without its [index](Self::index_size).
    pub fn memory_size(&self) -> usize {
        self.tables_size() + self.pieces.iter().map(Piece::memory_size).sum::<usize>()
    }

    /// About how many bytes dropping this version would free, with its index, while `other` stays.
    /// Versions of a document share all that the edits between them have left alone.
    pub fn memory_size_beside(&self, other: &Self) -> usize {
        let is_same = |(own, other): &(&Piece, &Piece)| Arc::ptr_eq(&own.chunk, &other.chunk);
        let (own, others) = (&self.pieces[..], &other.pieces[..]);
        let start = own.iter().zip(others).take_while(is_same).count();
        let (own, others) = (&own[start..], &others[start..]);
        let from_the_end = own.iter().rev().zip(others.iter().rev());
        let end = from_the_end.take_while(is_same).count();

        let shared: AHashSet<_> = others[..others.len() - end]
            .iter()
            .map(|piece| Arc::as_ptr(&piece.chunk))
            .collect();
        let chunks: usize = own[..own.len() - end]
            .iter()
            .filter(|piece| !shared.contains(&Arc::as_ptr(&piece.chunk)))
            .map(Piece::memory_size)
            .sum();
        self.tables_size() + chunks + self.index_size_beside(other)
    }

    /// The same document. Edits only add names, so one that has seen more than twice as many as it
    /// has nodes is copied, with just those that it uses.
    pub(crate) fn without_dead_names(self) -> Self {
        let names = self.names.own_count();
        let records = || self.pieces.iter().map(Piece::records).sum::<usize>();
        if names <= FEW_NAMES || names <= 2 * records() {
            return self;
        }
        let mut out = Builder::new(Flag(!self.is_whole(NodeId::ROOT)));
        let mut labels = Relabel::default();
        for member in self.members(NodeId::ROOT) {
            out.copy_subtree(&self, member, &mut labels);
        }
        Self {
            prolog: self.prolog,
            attached_ids: self.attached_ids,
            declares_namespaces: self.declares_namespaces,
            index: self.index.map(|_| Default::default()),
            ..out.finish()
        }
    }

    /// What each version has for itself.
    fn tables_size(&self) -> usize {
        size_of::<Self>()
            + size_of_val(&self.pieces[..])
            + size_of_val(&self.runs[..])
            + size_of_val(&self.open_ends[..])
    }
}

#[cfg(test)]
mod tests {
    use super::FEW_NAMES;
    use crate::{Document, Edit, Name, NodeId};

    #[test]
    fn ever_new_names_do_not_pile_up() {
        let file =
            |name: &str| format!("<?xml version='1.0'?>\n<!--c--><r k=\"v\"><{name}/>t</r>\n");
        let mut document = Document::parse(file("a")).unwrap().indexed();
        for number in 0..10_000 {
            let name = format!("n{number}");
            let edit = Edit::Rename(Name::new(&name, ""));
            let target = document.children(document.root_element().unwrap()).next();
            document = document.edited(&document.aim(&[target.unwrap()], &edit).unwrap(), &edit);
            assert!(document.names.own_count() <= FEW_NAMES);
            assert_eq!(document.to_file(), file(&name));
        }
        assert!(document.is_indexed() && document.is_whole(NodeId::ROOT));
    }

    #[test]
    fn a_version_counts_only_what_the_next_does_not_share() {
        let rows = "<i>some text</i>".repeat(1000);
        let old = Document::parse(format!("<r>{rows}</r>")).unwrap().indexed();
        let row = old.children(old.root_element().unwrap()).nth(500).unwrap();
        let new = old.edited(&old.aim(&[row], &Edit::Delete).unwrap(), &Edit::Delete);
        let own = old.memory_size_beside(&new) - old.memory_size_beside(&old);
        assert!((1..2000).contains(&own), "{own}");

        let unrelated = Document::parse("<r/>").unwrap();
        assert_eq!(
            old.memory_size_beside(&unrelated),
            old.memory_size() + old.index_size()
        );
    }
}
