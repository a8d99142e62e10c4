//! What a reply of copies says about the document, in a form that the origin can confirm.
//!
//! The number of copies shows paging, and a page or an error that was sent in place of them. The
//! name and the length of text of up to two *samples* show white space that was added or dropped.
//! They are the first copy, and the one that looks most indented.

use minview_xml::{Document, Kind, NodeId};
use minview_xpath::{Comparison, Expr, Function};

pub(super) struct Claim {
    count: usize,
    samples: Vec<Sample>,
}

struct Sample {
    /// Among the copies, from 1.
    position: usize,
    local_name: String,
    /// In characters, and in UTF-16 units, which is what engines written in Java count.
    lengths: [usize; 2],
    /// The characters in processing instructions, which eXist-db counts as text.
    in_instructions: usize,
}

impl Claim {
    pub(super) fn of(reply: &Document) -> Self {
        let children = reply
            .root_element()
            .into_iter()
            .flat_map(|wrapper| reply.children(wrapper));
        let copies: Vec<NodeId> = children
            .filter(|&child| reply.kind(child) == Kind::Element)
            .collect();
        let is_indentation = |&node: &NodeId| {
            reply.kind(node) == Kind::Text
                && reply.string_value(node).chars().all(minview_xml::is_space)
        };
        let indentation = |copy: NodeId| {
            reply
                .range(copy, reply.end(copy))
                .filter(is_indentation)
                .count()
        };
        let most_indented = (0..copies.len())
            .max_by_key(|&index| (indentation(copies[index]), reply.stored_size(copies[index])));
        let mut indexes: Vec<usize> = most_indented
            .into_iter()
            .flat_map(|index| [0, index])
            .collect();
        indexes.dedup();
        let sample = |index: usize| {
            let text = reply.string_value(copies[index]);
            let inside = reply.range(copies[index], reply.end(copies[index]));
            let instructions = inside.filter(|&node| reply.kind(node) == Kind::Instruction);
            Sample {
                in_instructions: instructions
                    .map(|node| reply.string_value(node).chars().count())
                    .sum(),
                position: index + 1,
                local_name: reply.name(copies[index]).local().into(),
                lengths: [text.chars().count(), text.encode_utf16().count()],
            }
        };
        Self {
            count: copies.len(),
            samples: indexes.into_iter().map(sample).collect(),
        }
    }

    pub(super) fn count(&self) -> usize {
        self.count
    }

    /// A number that is [`Self::count`] just if all of the claim is true of `view`. It evaluates
    /// the view once.
    pub(super) fn summary(&self, view: &Expr) -> Expr {
        if self.count == 0 {
            return view.clone().pass_to(Function::Count);
        }
        let call = |function| Expr::Call(function, Vec::new());
        let is = |function, number: usize| {
            call(function).compare(Comparison::Equal, Expr::number(number as f64))
        };
        let holds = |sample: &Sample| {
            let is_other = call(Function::Position)
                .compare(Comparison::NotEqual, Expr::number(sample.position as f64));
            let has_name = call(Function::LocalName)
                .compare(Comparison::Equal, Expr::string(&sample.local_name));
            let has_length = crate::logic::or(
                sample
                    .lengths
                    .map(|length| is(Function::StringLength, length)),
            );
            Expr::Or(vec![is_other, Expr::And(vec![has_name, has_length])])
        };
        let conditions = [is(Function::Last, self.count)]
            .into_iter()
            .chain(self.samples.iter().map(holds));
        view.clone()
            .filtered(Expr::And(conditions.collect()))
            .pass_to(Function::Count)
    }

    /// Each fact on its own, with commas between them, for [`Self::contradiction`].
    pub(super) fn facts(&self, view: &Expr) -> Vec<Expr> {
        let mut facts = vec![view.clone().pass_to(Function::Count)];
        for sample in &self.samples {
            let node = view.clone().filtered(Expr::number(sample.position as f64));
            for function in [Function::LocalName, Function::StringLength] {
                facts.extend([Expr::string(","), node.clone().pass_to(function)]);
            }
        }
        facts
    }

    /// What is wrong with the reply, given what the origin said to [`Self::facts`].
    pub(super) fn contradiction(&self, facts: &str) -> Option<String> {
        let mut facts = facts.split(',');
        let mut next = || facts.next().unwrap_or_default();
        let count = next();
        if count.parse() != Ok(self.count) {
            return Some(format!(
                "it counts {count} elements and sent {}; if it pages its replies, \
                 turn that off in --origin",
                self.count
            ));
        }
        self.samples.iter().find_map(
            |Sample {
                 local_name,
                 lengths,
                 in_instructions,
                 ..
             }| {
                let fits = |length: usize| {
                    lengths
                        .iter()
                        .any(|own| length == *own || length == own + in_instructions)
                };
                let name = next();
                let length = next();
                if name != local_name {
                    Some(format!(
                        "it sent an element `{local_name}` in place of `{name}`"
                    ))
                } else if !length.parse().is_ok_and(fits) {
                    Some(format!(
                        "it sent {} characters of text for a `{name}` that has {length}; \
                     if it indents its replies, turn that off in --origin",
                        lengths[0]
                    ))
                } else {
                    None
                }
            },
        )
    }
}
