//! Writing a temporal document, or its snapshot at one time.

use ahash::AHashMap;
use minview_xml::{Document, NodeId, escape_attribute, needs_xml_1_1};

use crate::time::{Error, Time};
use crate::tree::{Child, Element, Temporal};
use crate::vocabulary::{ATTRIBUTES, NAMESPACE};

/// What is left to write.
enum Task {
    /// An element, and the node whose namespaces are in scope where it goes.
    Open(usize, NodeId),
    Other(NodeId),
    Close(NodeId),
}

impl Temporal {
    /// The whole document as a file.
    pub fn to_file(&self) -> String {
        let mut xml = String::new();
        let mut tasks = vec![Task::Open(0, NodeId::ROOT)];
        while let Some((index, outer)) = self.next_element(&mut tasks, &mut xml) {
            let element = &self.elements[index];
            let children = self.tasks_for(element, |child| !child.is_removed);
            self.open(
                element.source,
                outer,
                self.attributes_of(element),
                children,
                &mut tasks,
                &mut xml,
            );
        }
        let file = self.document.to_file().replace("\r\n", "\n");
        let around = file.rsplit_once(&self.document.xml(self.elements[0].source));
        around.map_or(xml.clone(), |(before, after)| {
            [before, &xml, after].concat()
        })
    }

    /// The document as it was at `time`, without intervals.
    pub fn snapshot(&self, time: &str) -> Result<String, Error> {
        let nothing = || Error(format!("the document has nothing at {time}"));
        let time = self.scale.instant(time)?;
        let is_there = |element: &Element| !element.is_removed && element.interval.has(time);
        let mut elsewhere = self.written_elsewhere(time);
        let mut xml = String::new();
        let mut tasks =
            Vec::from_iter(is_there(&self.elements[0]).then_some(Task::Open(0, NodeId::ROOT)));
        while let Some((index, outer)) = self.next_element(&mut tasks, &mut xml) {
            let element = &self.elements[index];
            let mut children = self.tasks_for(element, is_there);
            let others = element
                .identifier
                .as_deref()
                .and_then(|identifier| elsewhere.remove(identifier));
            children.extend(
                others
                    .into_iter()
                    .flatten()
                    .map(|child| Task::Open(child, element.source)),
            );
            if self.is_chronicle && self.document.name(element.source).uri() == NAMESPACE {
                tasks.extend(children.into_iter().rev());
            } else {
                children.retain(|task| !matches!(task, Task::Open(child, _) if self.is_attribute_list(&self.elements[*child])));
                self.open(
                    element.source,
                    outer,
                    self.attributes_at(element, time),
                    children,
                    &mut tasks,
                    &mut xml,
                );
            }
        }
        let declaration = if needs_xml_1_1(&xml) {
            "<?xml version=\"1.1\"?>"
        } else {
            ""
        };
        if xml.is_empty() {
            Err(nothing())
        } else {
            Ok(format!("{declaration}{xml}"))
        }
    }

    /// For each thing, its children at `time` that are written in a place where it is not then.
    fn written_elsewhere(&self, time: Time) -> AHashMap<&str, Vec<usize>> {
        let mut children = AHashMap::<&str, Vec<usize>>::new();
        for (index, element) in self
            .present()
            .filter(|(_, element)| element.interval.has(time))
        {
            let parent = element
                .parent
                .map(|parent| &self.elements[parent])
                .filter(|parent| !parent.interval.has(time));
            if let Some(identifier) = parent.and_then(|parent| parent.identifier.as_deref()) {
                children.entry(identifier).or_default().push(index);
            }
        }
        children
    }

    /// Writes up to the next element.
    fn next_element(&self, tasks: &mut Vec<Task>, xml: &mut String) -> Option<(usize, NodeId)> {
        loop {
            match tasks.pop()? {
                Task::Open(index, outer) => return Some((index, outer)),
                Task::Other(node) => self.document.write_xml(node, |part| xml.push_str(part)),
                Task::Close(node) => xml.extend(["</", self.document.name(node).qualified(), ">"]),
            }
        }
    }

    fn tasks_for(&self, element: &Element, is_wanted: impl Fn(&Element) -> bool) -> Vec<Task> {
        let task = |child: &Child| match *child {
            Child::Element(index) => {
                is_wanted(&self.elements[index]).then_some(Task::Open(index, element.source))
            }
            Child::Other(node) => Some(Task::Other(node)),
        };
        element.children.iter().filter_map(task).collect()
    }

    fn open(
        &self,
        source: NodeId,
        outer: NodeId,
        attributes: Vec<(String, String)>,
        children: Vec<Task>,
        tasks: &mut Vec<Task>,
        xml: &mut String,
    ) {
        let document = &self.document;
        xml.extend(["<", document.name(source).qualified()]);
        let declarations = if document.parent(source) == Some(outer) {
            document.declarations(source).collect()
        } else {
            moved(document, source)
        };
        declarations
            .into_iter()
            .for_each(|(prefix, uri)| write_declaration(prefix, uri, xml));
        attributes
            .iter()
            .for_each(|(name, value)| write_attribute(name, value, xml));
        xml.push_str(if children.is_empty() { "/>" } else { ">" });
        tasks.extend((!children.is_empty()).then_some(Task::Close(source)));
        tasks.extend(children.into_iter().rev());
    }

    fn attributes_of(&self, element: &Element) -> Vec<(String, String)> {
        let mut attributes = attributes(&self.document, element.source);
        let changed = [
            self.options
                .identity_attribute()
                .zip(element.identifier.clone()),
            element
                .start
                .map(|time| (self.options.from.as_str(), self.scale.spell(time, false))),
            element
                .end
                .map(|time| (self.options.to.as_str(), self.scale.spell(time, true))),
        ];
        for (name, value) in changed.into_iter().flatten().filter(|_| element.is_changed) {
            match attributes.iter_mut().find(|(own, _)| own == name) {
                Some((_, own)) => *own = value,
                None => attributes.push((name.into(), value)),
            }
        }
        attributes
    }

    fn attributes_at(&self, element: &Element, time: Time) -> Vec<(String, String)> {
        let list = element.children.iter().find_map(|child| match *child {
            Child::Element(index) => Some(&self.elements[index])
                .filter(|child| self.is_attribute_list(child) && child.interval.has(time)),
            Child::Other(_) => None,
        });
        let mut attributes = attributes(&self.document, list.unwrap_or(element).source);
        attributes.retain(|(name, _)| *name != self.options.from && *name != self.options.to);
        attributes
    }

    fn is_attribute_list(&self, element: &Element) -> bool {
        let name = self.document.name(element.source);
        self.is_chronicle && name.uri() == NAMESPACE && name.local() == ATTRIBUTES
    }
}

pub(crate) fn attributes(document: &Document, element: NodeId) -> Vec<(String, String)> {
    let pair = |node| {
        (
            document.name(node).qualified().into(),
            document.string_value(node).into(),
        )
    };
    document.attributes(element).map(pair).collect()
}

pub(crate) fn write_attribute(name: &str, value: &str, xml: &mut String) {
    xml.extend([" ", name, "=\""]);
    escape_attribute(value, xml);
    xml.push('"');
}

pub(crate) fn write_declaration(prefix: &str, uri: &str, xml: &mut String) {
    write_attribute(
        &if prefix.is_empty() {
            "xmlns".into()
        } else {
            format!("xmlns:{prefix}")
        },
        uri,
        xml,
    );
}

/// The declarations that an element needs in another place.
fn moved(document: &Document, element: NodeId) -> Vec<(&str, &str)> {
    let mut all = document.namespaces(element);
    all.retain(|(prefix, _)| *prefix != "xml");
    if document.may_have_namespaces() && all.iter().all(|(prefix, _)| !prefix.is_empty()) {
        all.push(("", ""));
    }
    all
}
