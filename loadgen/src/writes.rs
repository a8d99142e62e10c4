//! Small updates that suit any document, as each takes its new content from a like element
//! elsewhere in it.

use anyhow::Result;
use fastrand::Rng;
use minview_protocol::wire::{Op, Position};
use minview_xml::{Document, Kind, NodeId};

use crate::mirror::Mirror;

/// The largest subtree that is copied or deleted.
const MAX_SUBTREE: usize = 2000;
const TRIES: usize = 1000;
/// The kinds of update, as the API names them.
pub(crate) const KINDS: [&str; 6] = [
    "insert",
    "delete",
    "replace",
    "rename",
    "set",
    "set-attribute",
];

/// An endless, seeded series of updates to one document.
pub struct Writes {
    pub(crate) mirror: Mirror,
    rng: Rng,
    is_bidding: bool,
}

impl Writes {
    /// All six kinds, anywhere.
    pub fn random(xml: &[u8], seed: u64) -> Result<Self> {
        Ok(Self {
            mirror: Mirror::new(xml)?,
            rng: Rng::with_seed(seed),
            is_bidding: false,
        })
    }

    /// New prices for the first auctions of a generated site.
    pub fn bids(xml: &[u8]) -> Result<Self> {
        Ok(Self {
            is_bidding: true,
            ..Self::random(xml, 0)?
        })
    }

    /// An update that is possible now, or `None` if the document offers none.
    pub fn next_op(&mut self) -> Option<Op> {
        if self.is_bidding {
            let target = format!(
                "/site/open_auctions/open_auction[{}]/current",
                self.rng.u8(1..4)
            );
            return Some(Op::Set {
                target,
                value: self.rng.u16(..1000).to_string(),
            });
        }
        let elements = self.mirror.nodes("/*//*");
        let first = self.rng.usize(..KINDS.len());
        let mut kinds =
            (first..first + KINDS.len()).flat_map(|kind| [KINDS[kind % KINDS.len()]; TRIES]);
        kinds.find_map(|kind| {
            self.op(kind, &elements)
                .filter(|op| self.mirror.updated(op).is_some())
        })
    }

    /// Takes note that the server has made an update.
    pub fn apply(&mut self, op: &Op) {
        self.mirror = self
            .mirror
            .updated(op)
            .unwrap_or_else(|| self.mirror.clone());
    }

    fn op(&mut self, kind: &str, elements: &[NodeId]) -> Option<Op> {
        let document = &*self.mirror.0;
        let rng = &mut self.rng;
        let element = *rng.choice(elements)?;
        let name = document.name(element);
        let mut others = (0..TRIES)
            .filter_map(|_| rng.choice(elements))
            .copied()
            .filter(|&other| other != element);
        let is_leaf = |node| {
            document
                .children(node)
                .all(|child| document.kind(child) == Kind::Text)
        };
        let has_id = |node| {
            document
                .range(node, document.end(node))
                .any(|inner| id_of(document, inner).is_some())
        };
        let can_move = |node| document.stored_size(node) <= MAX_SUBTREE && !has_id(node);
        let mut twin = || others.find(|&other| document.name(other) == name);
        let target = || path_to(document, element);
        let is_repeated = || like_siblings(document, element).nth(1).is_some() && can_move(element);
        Some(match kind {
            "insert" if is_repeated() => {
                let xml = document.xml(twin().filter(|&twin| can_move(twin))?);
                Op::Insert {
                    target: target(),
                    xml,
                    position: Some(Position::After),
                }
            }
            "delete" if is_repeated() => Op::Delete { target: target() },
            "replace" if can_move(element) => Op::Replace {
                xml: document.xml(twin().filter(|&twin| can_move(twin))?),
                target: target(),
            },
            "rename" if name.uri().is_empty() => {
                // Among mixed content, one name most often does as well as another.
                let in_text = |node| {
                    document
                        .following_siblings(node)
                        .next()
                        .is_some_and(|next| is_words(document, next))
                };
                let parent_name = |node| document.parent(node).map(|parent| document.name(parent));
                let fits = |&other: &NodeId| {
                    in_text(other)
                        && document.name(other) != name
                        && parent_name(other) == parent_name(element)
                };
                let other = in_text(element).then(|| others.find(fits))??;
                Op::Rename {
                    target: target(),
                    name: document.name(other).local().into(),
                }
            }
            "set" if is_leaf(element) && document.children(element).next().is_some() => Op::Set {
                value: document.string_value(twin()?).into(),
                target: target(),
            },
            "set-attribute" => {
                let is_free =
                    |name: &minview_xml::Name| name.uri().is_empty() && name.local() != "id";
                let attributes: Vec<NodeId> = document
                    .attributes(twin()?)
                    .filter(|&own| is_free(document.name(own)))
                    .collect();
                let attribute = self.rng.choice(attributes)?;
                let name = document.name(attribute).local().into();
                let value = document.string_value(attribute).into();
                Op::SetAttribute {
                    target: target(),
                    name,
                    value,
                }
            }
            _ => return None,
        })
    }
}

pub(crate) fn kind_of(op: &Op) -> usize {
    match op {
        Op::Insert { .. } => 0,
        Op::Delete { .. } => 1,
        Op::Replace { .. } => 2,
        Op::Rename { .. } => 3,
        Op::Set { .. } => 4,
        Op::SetAttribute { .. } => 5,
    }
}

/// A path as a person would write it: by `id` where there is one, and else by position.
fn path_to(document: &Document, element: NodeId) -> String {
    let step = |node: NodeId| {
        let name = document.name(node);
        let position = |among: &dyn Fn(NodeId) -> bool| {
            1 + document
                .preceding_siblings(node)
                .filter(|&other| among(other))
                .count()
        };
        let is_element = |other| document.kind(other) == Kind::Element;
        match id_of(document, node).filter(|id| !id.contains('\'')) {
            _ if !name.uri().is_empty() => format!("/*[{}]", position(&is_element)),
            Some(id) => format!("/{}[@id = '{id}']", name.local()),
            None if like_siblings(document, node).nth(1).is_none() => format!("/{}", name.local()),
            None => {
                format!(
                    "/{}[{}]",
                    name.local(),
                    position(&|other| is_element(other) && document.name(other) == name)
                )
            }
        }
    };
    let chain = std::iter::once(element)
        .chain(document.ancestors(element))
        .filter(|&node| node != NodeId::ROOT);
    chain
        .map(step)
        .collect::<Vec<_>>()
        .into_iter()
        .rev()
        .collect()
}

/// The children of an element's parent that have its name.
fn like_siblings(document: &Document, element: NodeId) -> impl Iterator<Item = NodeId> {
    let siblings = document
        .parent(element)
        .into_iter()
        .flat_map(|parent| document.children(parent));
    siblings.filter(move |&other| {
        document.kind(other) == Kind::Element && document.name(other) == document.name(element)
    })
}

fn id_of(document: &Document, node: NodeId) -> Option<String> {
    let id = document
        .attributes(node)
        .find(|&attribute| document.name(attribute).qualified() == "id")?;
    Some(document.string_value(id).into())
}

fn is_words(document: &Document, node: NodeId) -> bool {
    document.kind(node) == Kind::Text && !document.string_value(node).trim().is_empty()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::auction;

    #[test]
    fn updates_are_of_every_kind_and_keep_the_site_valid() {
        let mut writes = Writes::random(auction::generate(50_000, 1).as_bytes(), 1).unwrap();
        let mut counts = [0; 6];
        for _ in 0..200 {
            let op = writes.next_op().unwrap();
            assert_eq!(writes.mirror.nodes(op.target()).len(), 1, "{op:?}");
            counts[kind_of(&op)] += 1;
            writes.apply(&op);
        }
        assert!(counts.iter().all(|&count| count > 15), "{counts:?}");
        minview_schema::Dtd::parse(auction::DTD)
            .unwrap()
            .validate(&writes.mirror.0)
            .unwrap();
    }

    #[test]
    fn a_bare_root_offers_no_update() {
        assert_eq!(Writes::random(b"<r/>", 1).unwrap().next_op(), None);
    }
}
