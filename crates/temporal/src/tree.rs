//! A temporal document: its elements, each with its interval and its identifier.

use std::collections::BTreeMap;

use minview_xml::{Document, Kind, NodeId, is_ncname};
use minview_xpath::{Bindings, Evaluation, Expr, Function, Value};

use crate::time::{ALWAYS, Error, Interval, Scale, Time};
use crate::vocabulary::NAMESPACE;

/// How a document writes its intervals and identifiers.
#[derive(Clone, Debug)]
pub struct Options {
    /// The qualified name of the attribute for a start.
    pub from: String,
    /// The same for an end.
    pub to: String,
    /// The same for an identifier. Or else an XPath, which gives one for each element that has a
    /// start or an end.
    pub identity: Option<String>,
    /// Whether an interval includes its end.
    pub includes_end: bool,
}

/// A document whose elements carry intervals.
pub struct Temporal {
    pub(crate) document: Document,
    pub(crate) options: Options,
    pub(crate) scale: Scale,
    /// What gives an identifier, unless an attribute holds it.
    identity: Option<Expr>,
    /// The root is first, and a parent comes before its children.
    pub(crate) elements: Vec<Element>,
    /// Whether a [`Chronicle`](crate::Chronicle) wrote it.
    pub(crate) is_chronicle: bool,
}

#[derive(Clone)]
pub(crate) struct Element {
    pub(crate) source: NodeId,
    pub(crate) parent: Option<usize>,
    pub(crate) children: Vec<Child>,
    pub(crate) start: Option<Time>,
    pub(crate) end: Option<Time>,
    /// What those come to, as of the last [`Temporal::settle`].
    pub(crate) interval: Interval,
    pub(crate) identifier: Option<String>,
    pub(crate) is_removed: bool,
    /// Whether its attributes must be written anew.
    pub(crate) is_changed: bool,
}

#[derive(Clone, Copy)]
pub(crate) enum Child {
    Element(usize),
    Other(NodeId),
}

impl Default for Options {
    fn default() -> Self {
        Self {
            from: "from".into(),
            to: "to".into(),
            identity: Some("id".into()),
            includes_end: true,
        }
    }
}

impl Options {
    /// The attribute that holds an identifier, unless an XPath gives it.
    pub(crate) fn identity_attribute(&self) -> Option<&str> {
        self.identity
            .as_deref()
            .filter(|name| name.splitn(2, ':').all(is_ncname))
    }
}

impl Temporal {
    /// It fails on a time that cannot be read. The output of a [`Chronicle`](crate::Chronicle)
    /// needs no options.
    pub fn new(document: Document, mut options: Options) -> Result<Self, Error> {
        let root = document
            .root_element()
            .ok_or_else(|| Error("it has no root element".into()))?;
        let is_chronicle = document.name(root).uri() == NAMESPACE;
        if is_chronicle {
            let prefix = document.name(root).prefix();
            options = Options {
                from: format!("{prefix}:from"),
                to: format!("{prefix}:to"),
                identity: None,
                includes_end: true,
            };
        }
        let mut temporal = Self {
            scale: Scale::new(options.includes_end),
            document,
            options,
            identity: None,
            elements: Vec::new(),
            is_chronicle,
        };
        temporal.identity = temporal.identity_xpath(root)?;
        let mut waiting = vec![(root, None::<(usize, usize)>)];
        while let Some((source, place)) = waiting.pop() {
            let index = temporal.elements.len();
            let mut element = temporal.read(source).map_err(|Error(cause)| {
                Error(format!("{}: {cause}", temporal.document.describe(source)))
            })?;
            if let Some((parent, rank)) = place {
                element.parent = Some(parent);
                temporal.elements[parent].children[rank] = Child::Element(index);
            }
            let children: Vec<NodeId> = temporal.document.children(source).collect();
            let inner = children
                .iter()
                .enumerate()
                .filter(|(_, child)| temporal.document.kind(**child) == Kind::Element);
            waiting.extend(
                inner
                    .rev()
                    .map(|(rank, &child)| (child, Some((index, rank)))),
            );
            element.children = children.into_iter().map(Child::Other).collect();
            temporal.elements.push(element);
        }
        temporal.settle();
        Ok(temporal)
    }

    /// Works out every interval anew, after starts or ends have changed.
    pub(crate) fn settle(&mut self) {
        for index in 0..self.elements.len() {
            let parent = self.elements[index]
                .parent
                .map(|parent| &self.elements[parent]);
            let outer = parent.map_or(ALWAYS, |parent| parent.interval);
            let is_removed = parent.is_some_and(|parent| parent.is_removed);
            let element = &mut self.elements[index];
            element.is_removed |= is_removed;
            let start = element.start.unwrap_or(outer.start);
            let end = element.end.unwrap_or(outer.end);
            // What starts after its parent has ended cannot end with it.
            element.interval = match (element.start, element.end) {
                (Some(_), None) if start >= end => Interval { start, ..ALWAYS },
                (None, Some(_)) if start >= end => Interval { end, ..ALWAYS },
                _ => Interval { start, end },
            };
        }
    }

    /// The elements that are there at some time.
    pub(crate) fn present(&self) -> impl DoubleEndedIterator<Item = (usize, &Element)> {
        self.elements
            .iter()
            .enumerate()
            .filter(|(_, element)| !element.is_removed && !element.interval.is_empty())
    }

    /// The elements of each thing, by their starts.
    pub(crate) fn things(&self) -> BTreeMap<&str, Vec<usize>> {
        let mut things = BTreeMap::<&str, Vec<usize>>::new();
        for (index, element) in self.present() {
            if let Some(identifier) = &element.identifier {
                things.entry(identifier).or_default().push(index);
            }
        }
        things
            .values_mut()
            .for_each(|all| all.sort_by_key(|&index| self.elements[index].interval.start));
        things
    }

    pub(crate) fn path(&self, index: usize) -> String {
        self.document.describe(self.elements[index].source)
    }

    pub(crate) fn attribute(&self, element: NodeId, name: &str) -> Option<String> {
        let found = self
            .document
            .attributes(element)
            .find(|&node| self.document.name(node).qualified() == name);
        found.map(|node| self.document.string_value(node).into())
    }

    fn read(&mut self, source: NodeId) -> Result<Element, Error> {
        let [from, to] = [&self.options.from, &self.options.to].map(|name| {
            self.attribute(source, name)
                .filter(|text| !text.trim().is_empty())
        });
        let start = from.map(|text| self.scale.read(&text, false)).transpose()?;
        let end = to.map(|text| self.scale.read(&text, true)).transpose()?;
        if start
            .zip(end)
            .is_some_and(|(start, end)| start > end || start == end && self.scale.includes_end)
        {
            return Err(Error("it ends before it starts".into()));
        }
        let identifier = self.identifier(source, start.or(end).is_some());
        Ok(Element {
            source,
            parent: None,
            children: Vec::new(),
            start,
            end,
            interval: ALWAYS,
            identifier,
            is_removed: false,
            is_changed: false,
        })
    }

    /// An XPath gives one only to an element that `has_times` of its own.
    pub(crate) fn identifier(&self, source: NodeId, has_times: bool) -> Option<String> {
        let identifier = match self.identity.as_ref().filter(|_| has_times) {
            Some(xpath) => match Evaluation::on(&self.document).value(xpath, source) {
                Ok(Value::String(text)) => text,
                _ => return None,
            },
            None => self.attribute(source, self.options.identity_attribute()?)?,
        };
        Some(identifier).filter(|identifier| !identifier.is_empty())
    }

    fn identity_xpath(&self, root: NodeId) -> Result<Option<Expr>, Error> {
        let Some(text) = self
            .options
            .identity
            .as_ref()
            .filter(|_| self.options.identity_attribute().is_none())
        else {
            return Ok(None);
        };
        let prefixed = self
            .document
            .namespaces(root)
            .into_iter()
            .map(|(prefix, uri)| {
                (
                    if prefix.is_empty() { "_" } else { prefix }.into(),
                    uri.into(),
                )
            });
        let bindings = Bindings {
            namespaces: prefixed.collect(),
            ..Bindings::default()
        };
        let xpath = Expr::parse(text, &bindings)
            .map_err(|error| Error(format!("the identity `{text}`: {error}")))?;
        Ok(Some(xpath.pass_to(Function::String)))
    }
}
