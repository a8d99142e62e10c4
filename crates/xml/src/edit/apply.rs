//! Carrying out an edit, on a document or an excerpt.

use super::{Edit, Footprint, Side};
use crate::names::{Name, is_space};
use crate::paths::{Bookmarks, PathSet, Position};
use crate::store::{Document, Editor, NodeId, Relabel, Role};

impl Document {
    /// The document after `edit`, which was aimed at this version. An excerpt gains the new nodes
    /// and their ancestors.
    pub fn edited(&self, footprint: &Footprint, edit: &Edit) -> Self {
        let sites = &footprint.sites;
        if sites.is_empty() {
            return self.clone();
        }
        let merged = (!self.is_whole(NodeId::ROOT)).then(|| self.merge(&footprint.shells));
        let before = merged.as_ref().unwrap_or(self);
        let declared = match edit {
            Edit::Rename(name) | Edit::SetAttribute(name, _) => {
                before.with_namespace_of(name, sites)
            }
            _ => None,
        };
        let after =
            Walk::run(declared.as_ref().unwrap_or(before), sites, edit).without_dead_names();
        if merged.is_some() {
            after.without_unsure_text(footprint, edit)
        } else {
            after
        }
    }

    /// Declares what `name` needs at each site, if any lacks it. No other name changes its meaning.
    fn with_namespace_of(&self, name: &Name, sites: &PathSet) -> Option<Self> {
        let prefix = name.prefix();
        // An attribute without a prefix is in no namespace whatever the default.
        let elements = self.resolve_held(&if prefix.is_empty() {
            sites.clone()
        } else {
            sites.owners()
        });
        let mut declarations = Vec::new();
        for element in elements
            .into_iter()
            .filter(|&node| self.role(node) == Role::Element)
        {
            let old = self.bound_uri(element, prefix);
            if old.unwrap_or_default() == name.uri() {
                continue;
            }
            declarations.push((element, name.uri()));
            let inherits = |&child: &NodeId| {
                self.role(child) == Role::Element
                    && self.declarations(child).all(|(own, _)| own != prefix)
            };
            declarations.extend(old.into_iter().flat_map(|old| {
                self.children(element)
                    .filter(inherits)
                    .map(move |c| (c, old))
            }));
        }
        declarations.sort_by_key(|&(element, uri)| (element, uri != name.uri()));
        declarations.dedup_by_key(|(element, _)| *element);
        let (elements, uris): (Vec<NodeId>, Vec<&str>) = declarations.into_iter().unzip();
        (!elements.is_empty()).then(|| self.with_declarations(&elements, prefix, &uris))
    }

    fn with_declarations(&self, elements: &[NodeId], prefix: &str, uris: &[&str]) -> Self {
        let mut editor = Editor::new(self);
        let mut uris = uris.iter();
        for entry in self.paths(elements).entries().skip(1) {
            while editor.depth() >= entry.depth as usize {
                editor.leave();
            }
            match (
                editor.seek(entry.position),
                entry.selected.then(|| uris.next()).flatten(),
            ) {
                (Some(element), Some(uri)) => {
                    editor.enter_as(element, self.name(element), Some((prefix, uri)))
                }
                (element, _) => element
                    .into_iter()
                    .for_each(|element| editor.enter(element)),
            }
        }
        editor.finish()
    }

    /// Text under a shell may have merged with text that is not held, so where that can be, it is
    /// dropped.
    fn without_unsure_text(self, footprint: &Footprint, edit: &Edit) -> Self {
        let mut bookmarks = Bookmarks::default();
        let joined = bookmarks.shift(footprint, edit).joined;
        let mut texts = self.resolve_held(&bookmarks.paths(&joined));
        texts.retain(|&text| {
            self.parent(text)
                .is_some_and(|parent| !self.is_whole(parent))
        });
        if texts.is_empty() {
            self
        } else {
            Walk::run(&self, &self.paths(&texts), &Edit::Delete)
        }
    }
}

/// One pass over the sites.
struct Walk<'a> {
    source: &'a Document,
    edit: &'a Edit,
    editor: Editor<'a>,
    labels: Relabel,
    /// The elements that the walk is inside, each with whether it is a site.
    open: Vec<(NodeId, bool)>,
}

impl<'a> Walk<'a> {
    fn run(source: &'a Document, sites: &PathSet, edit: &'a Edit) -> Document {
        let mut walk = Self {
            source,
            edit,
            editor: Editor::new(source),
            labels: Relabel::default(),
            open: Vec::new(),
        };
        for entry in sites.entries().skip(1) {
            walk.leave_to(entry.depth as usize - 1);
            let parent_is_site = walk.open.last().is_some_and(|(_, is_site)| *is_site);
            let is_gone =
                parent_is_site && matches!(edit, Edit::Set(_)) && !entry.position.is_attribute();
            if walk.open.len() + 1 == entry.depth as usize && !is_gone {
                walk.visit(entry.position, entry.selected);
            }
        }
        walk.leave_to(0);
        walk.editor.finish()
    }

    fn visit(&mut self, position: Position, is_site: bool) {
        let found = self.editor.seek(position);
        let element = found.filter(|&node| self.source.role(node) == Role::Element);
        match (self.edit.splice(position).filter(|_| is_site), element) {
            (Some(splice), _) if splice.removes => {
                self.editor.remove(position, found);
                return self.write_new();
            }
            (Some(splice), _) if splice.side == Side::Before => self.write_new(),
            (Some(_), None) => {
                self.editor.step_over(position, found);
                self.write_new();
            }
            (None, None) if is_site => self.rewrite_leaf(position, found),
            _ => {}
        }
        if let Some(element) = element {
            match self.edit {
                Edit::Rename(name) if is_site => self.editor.enter_as(element, name, None),
                _ => self.editor.enter(element),
            }
            self.open.push((element, is_site));
        }
    }

    fn leave_to(&mut self, depth: usize) {
        while self.open.len() > depth {
            let is_site = self.open.pop().is_some_and(|(_, is_site)| is_site);
            if is_site && matches!(self.edit, Edit::Set(_)) {
                self.editor.remove_children();
                self.write_new();
            }
            self.editor.leave();
            if is_site
                && self
                    .edit
                    .splice(Position::child(0))
                    .is_some_and(|splice| splice.side == Side::After)
            {
                self.write_new();
            }
        }
    }

    fn write_new(&mut self) {
        let parent = self
            .open
            .last()
            .map_or(NodeId::ROOT, |(element, _)| *element);
        if let Some(content) = self.edit.content() {
            content.write(self.source, parent, self.editor.write(), &mut self.labels);
        } else if let Edit::Set(value) = self.edit {
            self.editor.write().text(value);
        }
    }

    /// Gives an attribute, comment or processing instruction its new name or value.
    fn rewrite_leaf(&mut self, position: Position, found: Option<NodeId>) {
        let source = self.source;
        let (role, name, value) = match (self.edit, found) {
            (Edit::SetAttribute(name, value), _) if position.is_attribute() => {
                (Role::Attribute, name, value.into())
            }
            (Edit::Rename(name), Some(old)) => (source.role(old), name, source.string_value(old)),
            (Edit::Set(value), Some(old)) => (source.role(old), source.name(old), value.into()),
            _ => return,
        };
        self.editor.remove(position, found);
        let out = self.editor.write();
        match role {
            Role::Comment => out.comment(&value),
            Role::Instruction => {
                out.instruction(name.qualified(), value.trim_start_matches(is_space))
            }
            _ => {
                let label = out.intern(name);
                out.attribute(label, &value);
            }
        }
    }
}
