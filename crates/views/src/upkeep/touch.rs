//! The irrelevance test: what an operation changes, as patterns, intersected with what a query
//! reads.
//!
//! The patterns have the names that the footprint gives, and the conditions that the statement
//! gives. Conditions on surviving nodes are those from before the edit. That is sound because a
//! read's predicates have reads of their own, and if those are untouched the predicates have not
//! changed.
//!
//! Deleting `/shop/item[@id = '7']` takes away `/shop/item[@id = '7']` and
//! `/shop/item[@id = '7']//node()`. No node can match one of those and
//! `/shop/item[@id = '8']/name`, as an element has one `id`. So that read is not hit.

use minview_pattern::{Edge, Label, Node, Pattern};
use minview_xml::{
    Content, Document, Edit, Kind, Name, NodeId, PathSet, Placement, Revision, Site, Target,
};
use minview_xpath::{Comparison, Expr, NameTest, Test};

use super::Operation;
use crate::reads::{Read, Usage};

/// An operation whose targets have more different paths of names than this may change anything.
const MAX_SITES: usize = 64;
/// Content with more nodes than this is described by its names alone.
const MAX_CONTENT_NODES: usize = 48;

/// The changes under the nodes of one pattern.
#[derive(Debug)]
pub(crate) struct Touch {
    /// The way down to the lowest node that survives.
    pub(crate) ancestors: Vec<Node>,
    /// The whole way down to each sort of node that goes. A target that goes is first.
    pub(super) gone: Vec<Vec<Node>>,
    /// The same for those that come, or have a new name.
    new: Vec<Vec<Node>>,
    /// Whether the string values of the ancestors may change.
    changes_text: bool,
    /// Whether a namespace declaration may be added, which shows in the XML of all below.
    declares: bool,
    /// Whether the siblings of the target move.
    moves_siblings: bool,
    /// The places, where a footprint gives them.
    pub(crate) paths: PathSet,
}

/// How a touch bears on one read.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Hit {
    pub(crate) gone: bool,
    pub(crate) new: bool,
    /// A node that is read stays, with other content.
    pub(crate) inside: bool,
}

impl Hit {
    pub(crate) fn any(self) -> bool {
        self != Self::default()
    }
}

impl Touch {
    /// How it bears on a read. For one in a predicate, also the depth of the subtree where answers
    /// may differ.
    pub(crate) fn hit(&self, read: &Read) -> (Hit, Option<usize>) {
        let nodes = &read.pattern.nodes;
        let hit = self.hit_below(nodes, read.usage, 0);
        let Some(anchor) = read.anchor.filter(|_| hit.any() && !self.paths.is_empty()) else {
            return (hit, None);
        };
        let is_anchor = |&depth: &usize| {
            Node::spine_overlap(&nodes[..anchor], &self.ancestors[..depth]).same
                && self.hit_below(&nodes[anchor..], read.usage, depth).any()
        };
        // With no such ancestor, the node being tested comes or goes as a whole, and that is
        // another read's concern.
        (0..=self.ancestors.len())
            .find(is_anchor)
            .map_or((Hit::default(), None), |depth| (hit, Some(depth)))
    }

    /// Whether nodes that `read` matches may get other paths.
    pub(crate) fn may_move(&self, read: &Read) -> bool {
        self.moves_siblings && Node::spine_overlap(&self.ancestors, &read.pattern.nodes).above
    }

    /// Every pattern node that it has.
    pub(super) fn nodes(&self) -> impl Iterator<Item = &Node> {
        let tails = self
            .gone
            .iter()
            .chain(&self.new)
            .flat_map(|spine| &spine[self.ancestors.len()..]);
        self.ancestors.iter().chain(tails)
    }

    /// Whether it can bear on a read that has a name which it lacks.
    pub(super) fn reaches_any_name(&self) -> bool {
        self.declares
            || self.paths.is_empty()
            || self
                .nodes()
                .any(|node| node.label().name().is_none() && node.label().meets(&Label::ELEMENT))
    }

    fn hit_below(&self, nodes: &[Node], usage: Usage, depth: usize) -> Hit {
        let is_among = |spines: &[Vec<Node>]| {
            let ends_meet = |spine: &&Vec<Node>| {
                spine
                    .last()
                    .zip(nodes.last())
                    .is_some_and(|(a, b)| a.label().meets(b.label()))
            };
            spines
                .iter()
                .filter(ends_meet)
                .any(|spine| Node::spine_overlap(nodes, &spine[depth..]).same)
        };
        let around = || Node::spine_overlap(nodes, &self.ancestors[depth..]);
        let is_leaf = self
            .ancestors
            .last()
            .is_some_and(|last| !last.label().is_element());
        let inside = match usage {
            Usage::Presence => false,
            Usage::Value => {
                around().same && (self.changes_text || is_leaf)
                    || self.changes_text && around().above
            }
            Usage::Copy => around().same || around().above || self.declares && around().below,
        };
        Hit {
            gone: is_among(&self.gone),
            new: is_among(&self.new),
            inside,
        }
    }

    pub(super) fn all_of(operation: &Operation) -> Option<Vec<Self>> {
        let Operation {
            target,
            edit,
            footprint,
            names_inside,
            ..
        } = operation;
        // The conditions hold of the nodes that a position picks out too.
        let patterns = Pattern::of(target).or_else(|| {
            if let Expr::Filter(all, _) = target {
                Pattern::of(all)
            } else {
                None
            }
        });
        let Some(footprint) = footprint else {
            let spines = patterns?.into_iter().flat_map(with_parent_on_spine);
            return Some(
                spines
                    .map(|spine| {
                        Self::new(
                            spine,
                            edit,
                            names_inside.as_deref(),
                            true,
                            PathSet::default(),
                        )
                    })
                    .collect(),
            );
        };
        let statement = patterns.as_deref().and_then(|patterns| {
            if let [only] = patterns {
                Some(&only.nodes[..])
            } else {
                None
            }
        });
        let touch = |site: Site<'_>| {
            let spine = spine_of(&site, edit, statement.unwrap_or_default());
            Self::new(
                spine,
                edit,
                footprint.names_inside(),
                site.changes_text,
                site.paths,
            )
        };
        Some(
            footprint
                .sites(edit, MAX_SITES)?
                .into_iter()
                .map(touch)
                .collect(),
        )
    }

    /// Below each of a revision's elements, nodes of its names may come and go, and so may all that
    /// have no name.
    pub(super) fn of_revision(revision: &Revision) -> Option<Vec<Self>> {
        let label = |name: &Name| match name.local().strip_prefix('@') {
            Some(local) => named(&Name::new(local, name.uri()), true),
            None => named(name, false),
        };
        let mut labels = match &revision.names {
            Some(names) => names.iter().map(label).collect(),
            None => vec![Label::ELEMENT, Label::ATTRIBUTE],
        };
        labels.extend([
            TEXT,
            Label::child(Test::Comment),
            Label::child(Test::Instruction(None)),
        ]);
        let touch = |site: Site<'_>| {
            let ancestors = spine_of(&site, &Edit::Delete, &[]);
            let below = |label: &Label| {
                [
                    &ancestors[..],
                    &[Node::new(Edge::Descendant, label.clone(), Vec::new())],
                ]
                .concat()
            };
            Self {
                gone: Vec::new(),
                new: labels.iter().map(below).collect(),
                changes_text: true,
                declares: false,
                moves_siblings: true,
                ancestors,
                paths: PathSet::default(),
            }
        };
        Some(revision.sites(MAX_SITES)?.into_iter().map(touch).collect())
    }

    /// `spine` leads to the target. `inside` has the names of the elements in it.
    fn new(
        mut spine: Vec<Node>,
        edit: &Edit,
        inside: Option<&[Name]>,
        joins_text: bool,
        paths: PathSet,
    ) -> Self {
        let acts_on_members = acts_on_members(edit)
            || matches!(edit, Edit::Set(_))
                && spine
                    .last()
                    .is_some_and(|last| *last.label().test() != Test::Text);
        let target = if acts_on_members { None } else { spine.pop() };
        let label = target
            .as_ref()
            .or(spine.last())
            .map_or(&Label::ELEMENT, Node::label)
            .clone();
        let below = if label.meets(&Label::ELEMENT) {
            contents(inside, edit)
        } else {
            Vec::new()
        };
        let with_contents = |top: Node| {
            below
                .iter()
                .map(move |node| vec![top.clone(), node.clone()])
                .collect::<Vec<_>>()
        };
        let subtree = |top: Node| [vec![vec![top.clone()]], with_contents(top)].concat();
        let mut gone = Vec::new();
        let mut new = edit.content().map_or_else(Vec::new, added);
        match (edit, target) {
            (Edit::Delete | Edit::Replace(_), Some(target)) => gone = subtree(target),
            (Edit::Rename(name), Some(target)) => {
                new = [child(named(name, label.is_attribute())), target]
                    .into_iter()
                    .flat_map(subtree)
                    .collect();
            }
            (Edit::SetAttribute(name, _), _) => new.push(vec![child(named(name, true))]),
            (Edit::Set(_), None) => gone = below.iter().map(|node| vec![node.clone()]).collect(),
            _ => {}
        }
        let has_words =
            |content: &Content| !content.document().string_value(NodeId::ROOT).is_empty();
        let may_have_text = label.meets(&Label::ELEMENT) || label.meets(&TEXT);
        let (changes_text, joins_text) = match edit {
            Edit::Rename(_) | Edit::SetAttribute(..) => (false, false),
            Edit::Set(_) => (may_have_text, may_have_text),
            Edit::Insert(_, content) => (has_words(content), joins_text && has_words(content)),
            Edit::Delete | Edit::Replace(_) => (
                may_have_text || edit.content().is_some_and(has_words),
                joins_text && !label.is_attribute(),
            ),
        };
        new.extend(joins_text.then(|| vec![child(TEXT)]));
        let whole = |tails: Vec<Vec<Node>>| {
            tails
                .into_iter()
                .map(|tail| [&spine[..], &tail].concat())
                .collect()
        };
        Self {
            gone: whole(gone),
            new: whole(new),
            changes_text,
            declares: matches!(edit, Edit::Rename(name) | Edit::SetAttribute(name, _) if name.needs_declaration()),
            moves_siblings: matches!(edit, Edit::Insert(..) | Edit::Delete | Edit::Replace(_)),
            ancestors: spine,
            paths,
        }
    }
}

const TEXT: Label = Label::child(Test::Text);

/// Whether the target stays and gains a member, whatever sort of node it is.
fn acts_on_members(edit: &Edit) -> bool {
    matches!(
        edit,
        Edit::Insert(Placement::First | Placement::Last, _) | Edit::SetAttribute(..)
    )
}

fn child(label: Label) -> Node {
    Node::new(Edge::Child, label, Vec::new())
}

pub(crate) fn named(name: &Name, is_attribute: bool) -> Label {
    let test = Test::Name(NameTest {
        uri: name.uri().into(),
        local: Some(name.local().into()),
    });
    is_attribute
        .then(|| Label::attribute(test.clone()))
        .flatten()
        .unwrap_or(Label::child(test))
}

/// A pattern node for an element, with the attributes that it is seen to have.
pub(crate) fn described(document: &Document, element: NodeId) -> Node {
    let key = |attribute| {
        let path = Expr::relative(vec![named(document.name(attribute), true).step()]);
        path.compare(
            Comparison::Equal,
            Expr::string(&document.string_value(attribute)),
        )
    };
    Node::new(
        Edge::Child,
        named(document.name(element), false),
        document.attributes(element).map(key).collect(),
    )
}

/// The way down to the target of a site, with the statement's conditions where it is sure which
/// node they were on.
fn spine_of(site: &Site<'_>, edit: &Edit, statement: &[Node]) -> Vec<Node> {
    let target = match site.target {
        _ if acts_on_members(edit) => None,
        Target::Element(name) => Some(named(name, false)),
        Target::Attribute => Some(
            statement
                .last()
                .map(Node::label)
                .filter(|label| label.is_attribute())
                .cloned()
                .unwrap_or(Label::ATTRIBUTE),
        ),
        Target::Text => Some(TEXT),
        Target::Other => Some(Label::CHILD),
    };
    let mut spine: Vec<Node> = site
        .ancestors
        .iter()
        .map(|name| named(name, false))
        .chain(target)
        .map(child)
        .collect();
    let is_deep = |node: &Node| node.edge == Edge::Descendant;
    let front = statement
        .iter()
        .position(is_deep)
        .unwrap_or(statement.len());
    let back = statement
        .iter()
        .rposition(is_deep)
        .unwrap_or(statement.len());
    let adopt = |(node, stated): (&mut Node, &Node)| {
        let holds =
            |predicate: &&Expr| node.label() == stated.label() || !predicate.is_positional();
        *node = node.with_predicates(stated.predicates().iter().filter(holds).cloned().collect());
    };
    spine.iter_mut().zip(&statement[..front]).for_each(adopt);
    spine
        .iter_mut()
        .rev()
        .zip(statement[back..].iter().rev())
        .for_each(adopt);
    spine
}

/// The same nodes, by spines whose last edge is a child edge.
fn with_parent_on_spine(Pattern { mut nodes }: Pattern) -> Vec<Vec<Node>> {
    let Some(mut last) = nodes.pop_if(|last| last.edge == Edge::Descendant) else {
        return vec![nodes];
    };
    last.edge = Edge::Child;
    let between = Node::new(Edge::Descendant, Label::ELEMENT, Vec::new());
    vec![
        [&nodes[..], &[between, last.clone()]].concat(),
        [&nodes[..], &[last]].concat(),
    ]
}

/// Every sort of node that may lie inside an element whose elements have the `names`.
fn contents(names: Option<&[Name]>, edit: &Edit) -> Vec<Node> {
    let elements = names.map_or(vec![Label::ELEMENT], |names| {
        // Targets inside a target get the new name too.
        names
            .iter()
            .chain(if let Edit::Rename(name) = edit {
                Some(name)
            } else {
                None
            })
            .map(|name| named(name, false))
            .collect()
    });
    let others = [
        TEXT,
        Label::ATTRIBUTE,
        Label::child(Test::Comment),
        Label::child(Test::Instruction(None)),
    ];
    elements
        .into_iter()
        .chain(others)
        .map(|label| Node::new(Edge::Descendant, label, Vec::new()))
        .collect()
}

/// The way down to each node of the content.
fn added(content: &Content) -> Vec<Vec<Node>> {
    let document = content.document();
    let label = |node| match document.kind(node) {
        Kind::Element | Kind::Attribute => {
            named(document.name(node), document.kind(node) == Kind::Attribute)
        }
        Kind::Comment => Label::child(Test::Comment),
        Kind::Instruction => Label::child(Test::Instruction(None)),
        _ => TEXT,
    };
    let all = content
        .tops()
        .flat_map(|top| document.range(top, document.end(top)));
    let all: Vec<NodeId> = all
        .flat_map(|node| [node].into_iter().chain(document.attributes(node)))
        .collect();
    if all.len() > MAX_CONTENT_NODES {
        let labels: ahash::AHashSet<Label> = all.into_iter().map(label).collect();
        return labels
            .into_iter()
            .map(|label| vec![Node::new(Edge::Descendant, label, Vec::new())])
            .collect();
    }
    let mut spines: Vec<Vec<Node>> = Vec::new();
    for &node in &all {
        let parent = document
            .parent(node)
            .and_then(|parent| all.binary_search(&parent).ok());
        let last = if document.kind(node) == Kind::Element {
            described(document, node)
        } else {
            child(label(node))
        };
        spines.push([parent.map_or(&[][..], |parent| &spines[parent]), &[last]].concat());
    }
    spines
}
