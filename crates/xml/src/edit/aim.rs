//! Checking an edit against its targets, and finding the places where it acts.

use ahash::AHashSet;

use std::borrow::Cow;

use super::{Content, Edit, EditError, Footprint, Placement};
use crate::names::{Name, is_control, is_space};
use crate::paths::{Members, PathSet, Position};
use crate::read::first_forbidden;
use crate::store::{Document, Kind, MAX_ATTRIBUTES, NodeId, Role};

/// Past this many, the names inside the targets are not listed.
const MAX_NAMES_INSIDE: usize = 32;

type Checked = Result<(), String>;

impl Document {
    /// Checks that `edit` can be made to each of `targets`, which are in document order.
    ///
    /// An excerpt must hold the targets' attributes and last children, and all attributes beside a
    /// renamed one.
    pub fn aim(&self, targets: &[NodeId], edit: &Edit) -> Result<Footprint, EditError> {
        check_value(self, edit).map_err(EditError)?;
        for (index, &target) in targets.iter().enumerate() {
            self.check(target, &targets[..index], edit)
                .map_err(|cause| EditError(format!("{}: {cause}", self.describe(target))))?;
        }
        let sites = match edit {
            Edit::Insert(Placement::First, _) => self.paths_to(targets, |_| Position::text(0)),
            Edit::Insert(Placement::Last, _) => {
                self.paths_to(targets, |parent| Members::of(self, parent).last_text())
            }
            Edit::SetAttribute(name, _) => {
                self.paths_to(targets, |owner| self.place_of(owner, name))
            }
            Edit::Delete | Edit::Replace(_) => self.paths(targets).topmost(),
            Edit::Insert(..) | Edit::Rename(_) | Edit::Set(_) => self.paths(targets),
        };
        let inside = if matches!(edit, Edit::Insert(..) | Edit::SetAttribute(..)) {
            Some(Vec::new())
        } else {
            self.names_inside(targets)
        };
        Ok(Footprint {
            shells: self.excerpt(&PathSet::default(), &sites.owners()),
            sites,
            inside,
        })
    }

    fn check(&self, target: NodeId, earlier: &[NodeId], edit: &Edit) -> Checked {
        let kind = self.kind(target);
        let parent = self.parent(target).unwrap_or(NodeId::ROOT);
        let is_child = !matches!(kind, Kind::Root | Kind::Attribute | Kind::Namespace);
        let is_root_element = kind == Kind::Element && parent == NodeId::ROOT;
        match (edit, kind) {
            (
                Edit::Insert(Placement::First | Placement::Last, content),
                Kind::Root | Kind::Element,
            ) => check_content(content, target, false),
            (Edit::Insert(Placement::First | Placement::Last, _), _) => {
                Err("only an element can take children".into())
            }
            (Edit::Insert(_, content), _) if is_child => check_content(content, parent, false),
            (Edit::Insert(..), _) => Err("it can have no siblings".into()),
            (Edit::Replace(content), _) if is_child => {
                check_content(content, parent, is_root_element)
            }
            (_, Kind::Root | Kind::Namespace) => {
                Err("the root and namespace nodes cannot be changed".into())
            }
            (Edit::Replace(_), _) => {
                Err("an attribute cannot be replaced by content; use `set`".into())
            }
            (Edit::Delete, _) if is_root_element => {
                Err("a document must keep its root element".into())
            }
            (Edit::Rename(name), Kind::Element) => self.check_prefix(target, name),
            (Edit::Rename(name), Kind::Attribute) => {
                let is_taken = self
                    .attribute_named(parent, name)
                    .is_some_and(|other| other != target)
                    || self
                        .attributes(parent)
                        .any(|other| other < target && earlier.binary_search(&other).is_ok());
                if is_taken {
                    return Err(format!(
                        "its element would have two attributes `{}`",
                        name.qualified()
                    ));
                }
                self.check_attribute(parent, name)
            }
            (Edit::Rename(_), _) => Err("only elements and attributes can be renamed".into()),
            (Edit::SetAttribute(name, _), Kind::Element) => self.check_attribute(target, name),
            (Edit::SetAttribute(..), _) => Err("only an element can take attributes".into()),
            (Edit::Set(value), Kind::Comment)
                if value.contains("--") || value.ends_with('-') || value.contains('\r') =>
            {
                Err("a comment cannot hold `--` or a carriage return, or end in `-`".into())
            }
            (Edit::Set(value), Kind::Instruction)
                if value.contains("?>") || value.contains('\r') =>
            {
                Err("a processing instruction cannot hold `?>` or a carriage return".into())
            }
            (Edit::Delete | Edit::Set(_), _) => Ok(()),
        }
    }

    fn check_attribute(&self, owner: NodeId, name: &Name) -> Checked {
        if name.qualified() == "xmlns" {
            return Err("`xmlns` is not an attribute's name".into());
        }
        self.check_prefix(owner, name)
    }

    fn check_prefix(&self, element: NodeId, name: &Name) -> Checked {
        let start_tag = self
            .members(element)
            .take_while(|&member| self.role(member).is_in_start_tag());
        if start_tag.count() + 2 >= MAX_ATTRIBUTES {
            return Err(format!(
                "an element must have fewer than {MAX_ATTRIBUTES} attributes"
            ));
        }
        match self
            .bound_uri(element, name.prefix())
            .filter(|&uri| uri != name.uri() && !name.prefix().is_empty())
        {
            Some(uri) => Err(format!(
                "the prefix `{}` stands for `{uri}` here; choose another",
                name.prefix()
            )),
            None => Ok(()),
        }
    }

    fn attribute_named(&self, owner: NodeId, name: &Name) -> Option<NodeId> {
        self.attributes(owner).find(|&old| {
            (self.name(old).local(), self.name(old).uri()) == (name.local(), name.uri())
        })
    }

    fn place_of(&self, owner: NodeId, name: &Name) -> Position {
        let old = self.attribute_named(owner, name);
        Position::attribute(
            self.attributes(owner)
                .take_while(|&attribute| Some(attribute) != old)
                .count() as u32,
        )
    }

    fn names_inside(&self, targets: &[NodeId]) -> Option<Vec<Name>> {
        let mut names = AHashSet::new();
        let mut done = NodeId::ROOT;
        for &target in targets {
            if target < done {
                continue;
            }
            done = self.end(target);
            let inside = self
                .range(target, done)
                .filter(|&node| node != target && self.role(node) == Role::Element);
            names.extend(inside.map(|element| self.name(element)));
            if names.len() > MAX_NAMES_INSIDE || !self.is_whole(target) {
                return None;
            }
        }
        let mut names: Vec<Name> = names.into_iter().cloned().collect();
        names.sort_unstable_by(|a, b| a.qualified().cmp(b.qualified()));
        Some(names)
    }
}

fn check_value(document: &Document, edit: &Edit) -> Checked {
    let texts = |content: &Content| {
        let source = content.document();
        let nodes = source.records(NodeId::ROOT, source.end(NodeId::ROOT));
        let valued =
            nodes.filter(|&node| matches!(source.role(node), Role::Text | Role::Attribute));
        valued
            .map(|node| source.string_value(node))
            .collect::<String>()
    };
    let mut value = match (edit, edit.content()) {
        (Edit::Set(value) | Edit::SetAttribute(_, value), _) => Cow::from(value),
        (_, Some(content))
            if content
                .document()
                .stored(NodeId::ROOT)
                .any(crate::needs_xml_1_1) =>
        {
            texts(content).into()
        }
        _ => return Ok(()),
    };
    if document.is_xml_1_1() {
        value.to_mut().retain(|c| !is_control(c));
    }
    match first_forbidden(&value) {
        Some((_, c)) => Err(format!(
            "XML does not allow the character U+{:04X}",
            u32::from(c)
        )),
        None => Ok(()),
    }
}

fn check_content(content: &Content, parent: NodeId, takes_root_element: bool) -> Checked {
    let source = content.document();
    let is_words =
        |top| source.kind(top) == Kind::Text && !source.string_value(top).chars().all(is_space);
    if parent == NodeId::ROOT
        && (content.count(Role::Element) != usize::from(takes_root_element)
            || content.tops().any(is_words))
    {
        return Err("a document must have one root element, and no text beside it".into());
    }
    Ok(())
}
