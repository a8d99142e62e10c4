//! What a proxy asks of an origin that can name nodes by their paths, and what it gets.
//!
//! Each view comes back as the *path* extraction of its nodes, or as *data* if it is a scalar. One
//! *copy* of each top-most node follows, without the subtrees that the proxy holds. So no node
//! crosses the link twice.

use minview_xml::{Decoder, Document, Encoder, Garbled, NodeId, PathSet, Slices, Unparsed};
use minview_xpath::{Answer, Bindings, Expr, Nodes, Prefixes, Type};

use crate::Query;

/// Copies of at most this many bytes cost less than a second request would.
const SMALL: usize = 512;

/// A batch of views, to be answered from one snapshot.
#[derive(Clone, Debug)]
pub struct Request {
    /// Each with the subtrees that its nodes are wanted in.
    pub views: Vec<(Query, PathSet)>,
    /// The subtrees that need no copy.
    pub held: PathSet,
    /// Which parts of the reply are wanted.
    pub parts: Parts,
}

/// The parts of a reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Parts {
    /// Paths and copies.
    All,
    /// Paths, and the copies only if they are small. The proxy will then know which of its subtrees
    /// to name.
    PathsFirst,
    /// The copies that such a reply left out.
    Copies,
}

/// What one view selects.
#[derive(Clone, Debug)]
pub enum Selection {
    /// Nodes, by their paths.
    Paths(PathSet),
    /// A scalar, or nodes whose paths the origin does not know.
    Data(Answer),
}

/// An origin's reply.
#[derive(Debug)]
pub struct Reply<C = Document> {
    /// One for each view, unless only the copies were asked for.
    pub selections: Vec<Selection>,
    /// An excerpt with the selected nodes that are not held, unless they were left for a second
    /// request.
    pub copies: Option<C>,
}

/// The copies in a reply.
#[derive(Debug)]
pub enum Copies {
    /// As an excerpt.
    Parsed(Document),
    /// As they came, with the nodes of each selection that has paths.
    Unparsed(Unparsed, Vec<Slices>),
}

/// The top-most selected nodes.
pub fn tops(selections: &[Selection]) -> PathSet {
    PathSet::union_of(selections.iter().filter_map(Selection::paths)).topmost()
}

impl Request {
    /// For all nodes of `views`, where nothing is held.
    pub fn for_all_of(views: &[Query]) -> Self {
        let everywhere = |view: &Query| (view.clone(), PathSet::root());
        Self {
            views: views.iter().map(everywhere).collect(),
            held: PathSet::default(),
            parts: Parts::All,
        }
    }

    /// Writes the request.
    pub fn encode(&self, out: &mut Encoder) {
        let mut prefixes = Prefixes::default();
        let texts: Vec<String> = self
            .views
            .iter()
            .map(|(query, _)| prefixes.print(query.expr()))
            .collect();
        let namespaces = prefixes.into_namespaces();
        out.number(namespaces.len() as u64);
        namespaces
            .iter()
            .flat_map(|(prefix, uri)| [prefix, uri])
            .for_each(|text| out.string(text));
        out.number(texts.len() as u64);
        for (text, (_, within)) in texts.iter().zip(&self.views) {
            out.string(text);
            within.encode(out);
        }
        self.held.encode(out);
        out.number(self.parts as u64);
    }

    /// Reads what [`Self::encode`] wrote. `parse` gets the index and text of each view.
    pub fn decode<E: From<Garbled>>(
        input: &mut Decoder<'_>,
        parse: impl Fn(usize, &str, &Bindings) -> Result<Expr, E>,
    ) -> Result<Self, E> {
        let mut bindings = Bindings::default();
        for _ in 0..input.number()? {
            bindings
                .namespaces
                .insert(input.string()?.into(), input.string()?.into());
        }
        let count = input.number()? as usize;
        let view = |index| {
            Ok((
                parse(index, input.string()?, &bindings)?.into(),
                PathSet::decode(input)?,
            ))
        };

        let views = (0..count).map(view).collect::<Result<_, E>>()?;
        let held = PathSet::decode(input)?;
        let parts = [Parts::All, Parts::PathsFirst, Parts::Copies]
            .get(input.number()? as usize)
            .copied();
        Ok(Self {
            views,
            held,
            parts: parts.ok_or(Garbled("the parts asked for are not known"))?,
        })
    }

    /// Writes the reply. `answers` are those of the views, with their nodes in `document` if they
    /// have paths.
    pub fn encode_reply(&self, answers: &[Answer], document: Option<&Document>, out: &mut Encoder) {
        let lists: Vec<&[NodeId]> = answers
            .iter()
            .map(|answer| match answer {
                Answer::Nodes(Nodes::Stored(_, nodes)) => &nodes[..],
                _ => &[],
            })
            .collect();
        let mut paths = document
            .into_iter()
            .flat_map(|document| document.paths_of_each(&lists));
        let select =
            |(answer, (_, within)): (&Answer, &(Query, PathSet))| match (answer, paths.next()) {
                (Answer::Nodes(Nodes::Stored(..)), Some(paths)) => {
                    Selection::Paths(paths.within(within))
                }
                _ => Selection::Data(answer.clone()),
            };
        let selections: Vec<Selection> = answers.iter().zip(&self.views).map(select).collect();
        for selection in selections.iter().filter(|_| self.parts != Parts::Copies) {
            selection.encode(out);
        }
        let nothing = Document::empty_excerpt();
        let tops = tops(&selections).outside(&self.held);
        let document = document.unwrap_or(&nothing);
        let is_small = || {
            document
                .resolve_held(&tops)
                .iter()
                .map(|&top| document.stored_size(top))
                .sum::<usize>()
                <= SMALL
        };
        let has_copies = self.parts != Parts::PathsFirst || is_small();
        out.number(has_copies.into());
        if has_copies {
            document.encode_excerpt(&tops, &PathSet::default(), &self.held, out);
        }
    }

    /// Reads what [`Self::encode_reply`] wrote. `excerpt` has what the request says is held, and
    /// `earlier` is the selections of the reply to [`Parts::PathsFirst`], if there was one.
    pub fn decode_reply(
        &self,
        input: &mut Decoder<'_>,
        excerpt: &Document,
        earlier: &[Selection],
    ) -> Result<Reply, Garbled> {
        self.decode_with(input, earlier, |input, all| {
            self.parse_copies(input, all, excerpt)
        })
    }

    /// The same, where `read` reads the copies. It is given all selections.
    pub(crate) fn decode_with<C>(
        &self,
        input: &mut Decoder<'_>,
        earlier: &[Selection],
        read: impl FnOnce(&mut Decoder<'_>, &[Selection]) -> Result<C, Garbled>,
    ) -> Result<Reply<C>, Garbled> {
        let views = self.views.iter().filter(|_| self.parts != Parts::Copies);
        let selections: Vec<Selection> = views
            .map(|(view, _)| Selection::decode(view.expr().value_type(), input))
            .collect::<Result<_, _>>()?;
        let all = if self.parts == Parts::Copies {
            earlier
        } else {
            &selections
        };
        let copies = (input.number()? != 0)
            .then(|| read(input, all))
            .transpose()?;
        Ok(Reply { selections, copies })
    }

    pub(crate) fn parse_copies(
        &self,
        input: &mut Decoder<'_>,
        all: &[Selection],
        excerpt: &Document,
    ) -> Result<Document, Garbled> {
        excerpt.decode_excerpt(
            &tops(all).outside(&self.held),
            &PathSet::default(),
            &self.held,
            input,
        )
    }
}

impl Selection {
    pub(crate) fn paths(&self) -> Option<&PathSet> {
        match self {
            Self::Paths(paths) => Some(paths),
            Self::Data(_) => None,
        }
    }

    pub(crate) fn encode(&self, out: &mut Encoder) {
        match self {
            Self::Paths(paths) => {
                out.number(0);
                paths.encode(out);
            }
            Self::Data(nodes @ Answer::Nodes(_)) => {
                let texts = nodes.to_strings();
                out.number(texts.len() as u64 + 1);
                texts.iter().for_each(|text| out.string(text));
            }
            // Most numbers end in zero bytes.
            Self::Data(Answer::Number(number)) => out.number(number.to_bits().swap_bytes()),
            Self::Data(Answer::String(text)) => out.string(text),
            Self::Data(Answer::Boolean(value)) => out.number((*value).into()),
        }
    }

    pub(crate) fn decode(value_type: Type, input: &mut Decoder<'_>) -> Result<Self, Garbled> {
        Ok(Self::Data(match value_type {
            Type::Nodes => match input.number()?.checked_sub(1) {
                None => return PathSet::decode(input).map(Self::Paths),
                Some(count) => Answer::Nodes(Nodes::Written(
                    (0..count)
                        .map(|_| input.string().map(Box::from))
                        .collect::<Result<_, _>>()?,
                )),
            },
            Type::Number => Answer::Number(f64::from_bits(input.number()?.swap_bytes())),
            Type::String => Answer::String(input.string()?.into()),
            Type::Boolean => Answer::Boolean(input.number()? != 0),
        }))
    }
}

/// The request as it crosses the link.
impl From<&Request> for Vec<u8> {
    fn from(request: &Request) -> Self {
        let mut out = Encoder::default();
        request.encode(&mut out);
        out.into_bytes()
    }
}
