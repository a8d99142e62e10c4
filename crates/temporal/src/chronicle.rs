//! Writing the versions of a document as one temporal document, whose times are their numbers.
//!
//! An element that outlasts versions is written once. The intervals are attributes in a namespace
//! of their own. So are three elements: `history` around all, `nodes` around text and comments that
//! come or go, and `attributes` for each list of attributes that an element has had.

use minview_xml::{Document, Kind, NodeId, align, needs_xml_1_1};

use crate::time::Error;
use crate::vocabulary::{ATTRIBUTES, NAMESPACE};
use crate::write::{attributes, write_attribute, write_declaration};

/// How far ahead an old node of the same name is looked for.
const MAX_SKIPPED: usize = 8;

/// The versions so far.
pub struct Chronicle {
    /// The first stands for the root node.
    items: Vec<Item>,
    last: Option<u64>,
    prefixes: ahash::AHashSet<String>,
    hasher: ahash::RandomState,
}

#[derive(Default)]
struct Item {
    /// An element's name and declarations, or the XML of another node.
    text: String,
    is_element: bool,
    first: u64,
    /// `None` while it is there.
    last: Option<u64>,
    /// Of all its XML at the latest version.
    hash: u64,
    /// Each list, with the version at which it came.
    attributes: Vec<(u64, String)>,
    children: Vec<usize>,
}

/// One version, with a hash of each node's XML.
struct Version {
    number: u64,
    document: Document,
    hashes: ahash::AHashMap<NodeId, u64>,
}

impl Default for Chronicle {
    fn default() -> Self {
        Self {
            items: vec![Item::default()],
            last: None,
            prefixes: Default::default(),
            hasher: Default::default(),
        }
    }
}

impl Chronicle {
    /// Adds the next version. At any that are left out, there was no document.
    pub fn add(&mut self, number: u64, document: Document) -> Result<(), Error> {
        let version = self.read(number, document)?;
        match self.last.replace(number) {
            None => self.items[0].first = number,
            Some(last) if number <= last => {
                return Err(Error("the versions are not in order".into()));
            }
            Some(last) if number > last + 1 => self
                .live_children(0)
                .into_iter()
                .for_each(|child| self.items[child].last = Some(last)),
            Some(_) => {}
        }
        let mut waiting = vec![(0, NodeId::ROOT)];
        while let Some((item, node)) = waiting.pop() {
            self.merge(item, node, &version, &mut waiting);
        }
        Ok(())
    }

    /// The temporal document.
    pub fn to_xml(&self) -> String {
        let unused = (1..)
            .map(|length| "t".repeat(length))
            .find(|prefix| !self.prefixes.contains(prefix));
        let t = unused.unwrap_or_default();
        let interval = |first: Option<u64>, last: Option<u64>| {
            let part = |name, version: Option<u64>| {
                version
                    .map(|version| format!(" {t}:{name}=\"{version}\""))
                    .unwrap_or_default()
            };
            part("from", first) + &part("to", last)
        };
        let mut xml = format!(
            "<{t}:history xmlns:{t}=\"{NAMESPACE}\"{}>",
            interval(Some(self.items[0].first), self.last)
        );
        // Each is an item with the start of its parent, or else an end tag.
        let mut tasks: Vec<Result<(usize, u64), &str>> = self.items[0]
            .children
            .iter()
            .rev()
            .map(|&child| Ok((child, self.items[0].first)))
            .collect();
        while let Some(task) = tasks.pop() {
            let (item, outer) = match task {
                Ok((index, outer)) => (&self.items[index], outer),
                Err(name) => {
                    xml.extend(["</", name, ">"]);
                    continue;
                }
            };
            let own = interval(Some(item.first).filter(|first| *first != outer), item.last);
            match &item.attributes[..] {
                _ if !item.is_element && own.is_empty() => xml.push_str(&item.text),
                _ if !item.is_element => {
                    xml += &format!("<{t}:nodes{own}>{}</{t}:nodes>", item.text)
                }
                [(_, only)] => xml += &format!("<{}{own}{only}>", item.text),
                lists => {
                    xml += &format!("<{}{own}>", item.text);
                    for (index, (first, list)) in lists.iter().enumerate() {
                        let last = lists.get(index + 1).map(|(next, _)| next - 1);
                        xml +=
                            &format!("<{t}:{ATTRIBUTES}{}{list}/>", interval(Some(*first), last));
                    }
                }
            }
            if item.is_element {
                tasks.push(Err(item.text.split(' ').next().unwrap_or_default()));
                tasks.extend(
                    item.children
                        .iter()
                        .rev()
                        .map(|&child| Ok((child, item.first))),
                );
            }
        }
        let declaration = if needs_xml_1_1(&xml) {
            "<?xml version=\"1.1\"?>"
        } else {
            ""
        };
        format!("{declaration}{xml}</{t}:history>")
    }

    fn read(&mut self, number: u64, document: Document) -> Result<Version, Error> {
        let mut hashes = ahash::AHashMap::new();
        let nodes: Vec<NodeId> = document
            .range(NodeId::ROOT, document.end(NodeId::ROOT))
            .filter(|&node| node != NodeId::ROOT)
            .collect();
        for node in nodes.into_iter().rev() {
            for (prefix, uri) in document.declarations(node) {
                if uri == NAMESPACE {
                    return Err(Error(format!("version {number} is a history itself")));
                }
                self.prefixes.insert(prefix.into());
            }
            let children: Vec<u64> = document
                .children(node)
                .map(|child| hashes[&child])
                .collect();
            hashes.insert(
                node,
                self.hasher.hash_one((
                    own_text(&document, node),
                    attribute_list(&document, node),
                    children,
                )),
            );
        }
        Ok(Version {
            number,
            document,
            hashes,
        })
    }

    fn live_children(&self, item: usize) -> Vec<usize> {
        self.items[item]
            .children
            .iter()
            .copied()
            .filter(|&child| self.items[child].last.is_none())
            .collect()
    }

    /// Makes the children of `item` those of `node`. Each that differs inside is added to
    /// `waiting`.
    fn merge(
        &mut self,
        item: usize,
        node: NodeId,
        version: &Version,
        waiting: &mut Vec<(usize, NodeId)>,
    ) {
        let Version {
            number,
            document,
            hashes,
        } = version;
        let old = self.live_children(item);
        let new: Vec<NodeId> = document.children(node).collect();
        let old_hashes: Vec<u64> = old.iter().map(|&child| self.items[child].hash).collect();
        let new_hashes: Vec<u64> = new.iter().map(|child| hashes[child]).collect();
        // Each new item, with the old one that it goes in front of.
        let mut added = Vec::new();
        for hunk in align(&old_hashes, &new_hashes, |hunk| {
            hunk.old.len() + hunk.new.len()
        }) {
            let mut next = hunk.old.start;
            for &child in &new[hunk.new.clone()] {
                let text = own_text(document, child);
                let is_element = document.kind(child) == Kind::Element;
                let is_same = |&rank: &usize| {
                    self.items[old[rank]].is_element == is_element
                        && self.items[old[rank]].text == text
                };
                let index = match (next..hunk.old.end).take(MAX_SKIPPED).find(is_same) {
                    Some(rank) => {
                        old[next..rank]
                            .iter()
                            .for_each(|&gone| self.items[gone].last = Some(number - 1));
                        next = rank + 1;
                        old[rank]
                    }
                    None => {
                        added.push((self.items.len(), old.get(next).copied()));
                        self.items.push(Item {
                            text,
                            is_element,
                            first: *number,
                            ..Item::default()
                        });
                        self.items.len() - 1
                    }
                };
                let own = &mut self.items[index];
                own.hash = hashes[&child];
                let list = attribute_list(document, child);
                if own.attributes.last().is_none_or(|(_, last)| *last != list) {
                    own.attributes.push((*number, list));
                }
                waiting.extend(is_element.then_some((index, child)));
            }
            old[next..hunk.old.end]
                .iter()
                .for_each(|&gone| self.items[gone].last = Some(number - 1));
        }
        let mut added = added.into_iter().peekable();
        let mut children = Vec::new();
        for child in std::mem::take(&mut self.items[item].children) {
            children.extend(
                std::iter::from_fn(|| added.next_if(|(_, before)| *before == Some(child)))
                    .map(|(new, _)| new),
            );
            children.push(child);
        }
        children.extend(added.map(|(new, _)| new));
        self.items[item].children = children;
    }
}

fn own_text(document: &Document, node: NodeId) -> String {
    if document.kind(node) != Kind::Element {
        return document.xml(node);
    }
    let mut text = document.name(node).qualified().to_owned();
    document
        .declarations(node)
        .for_each(|(prefix, uri)| write_declaration(prefix, uri, &mut text));
    text
}

fn attribute_list(document: &Document, node: NodeId) -> String {
    let mut list = String::new();
    attributes(document, node)
        .iter()
        .for_each(|(name, value)| write_attribute(name, value, &mut list));
    list
}
