//! Views as bytes, to be kept across a restart.

use std::sync::Arc;

use minview_xml::{Decoder, Document, Encoder, Garbled, PathSet};
use minview_xpath::{Answer, Bindings, Expr, Nodes, Prefixes};

use super::{Cache, Learned, View};
use crate::extract::Selection;
use crate::{Order, Query};

const UNFIT: Garbled = Garbled("a saved view lacks its nodes");

impl Cache {
    /// Writes all its views, for [`Self::read_learned`].
    pub fn save(&self, out: &mut Encoder) {
        if !self.unparsed.is_empty() {
            let mut parsed = self.clone();
            parsed.parse_all();
            return parsed.save(out);
        }
        let views: Vec<_> = self
            .views
            .keys()
            .filter_map(|query| Some((query.clone(), self.view(query)?)))
            .collect();
        // A namespace node needs only the shell of its element, and so does not count as held.
        let nodes = PathSet::union_of(views.iter().filter_map(|(_, view)| view.nodes()));
        let whole = self
            .excerpt
            .held_within(&nodes)
            .union(&self.excerpt.held())
            .topmost();
        write(&views, &self.excerpt, &whole, &PathSet::default(), out);
    }

    /// Reads saved views. It fails if they leave out nodes that this cache does not hold.
    pub fn read_learned(&self, input: &mut Decoder<'_>) -> Result<Learned, Garbled> {
        let queries = read_queries(input)?;
        let mut forests = Vec::new();
        let read = |query: Query| Ok((query.clone(), read_view(&query, &mut forests, input)?));
        let views: Vec<(Query, View<PathSet>)> = queries
            .into_iter()
            .map(read)
            .collect::<Result<_, Garbled>>()?;
        let copies = read_nodes(&self.excerpt, input)?;
        let excerpt = if self.excerpt.root_element().is_none() {
            copies.merge(&self.excerpt)
        } else {
            self.excerpt.merge(&copies)
        };
        for (_, view) in &views {
            if let View::Placed { nodes, stale } = view {
                let found = excerpt.resolve(&nodes.outside(stale)).ok_or(UNFIT)?;
                found
                    .iter()
                    .all(|&node| excerpt.is_whole(node))
                    .then_some(())
                    .ok_or(UNFIT)?;
            }
        }
        Ok(Learned::new(self.excerpt.clone(), excerpt.into(), views))
    }
}

impl Learned {
    /// Writes its views, for [`Cache::read_learned`]. Unless it must stand `alone`, the nodes that
    /// were held before are left out.
    pub fn save(&self, alone: bool, out: &mut Encoder) {
        if self.unparsed.is_some() {
            let mut own = Cache::default();
            own.learn(self.clone(), []);
            return own.save(out);
        }
        let tops =
            PathSet::union_of(self.views.iter().filter_map(|(_, view)| view.nodes())).topmost();
        let held = if alone {
            PathSet::default()
        } else {
            self.base.held_within(&tops)
        };
        let new = tops.outside(&held);
        write(&self.views, &self.excerpt, &new, &held.within(&new), out);
    }
}

fn write(
    views: &[(Query, View<PathSet>)],
    excerpt: &Document,
    whole: &PathSet,
    holes: &PathSet,
    out: &mut Encoder,
) {
    let mut prefixes = Prefixes::default();
    let texts: Vec<String> = views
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
    texts.iter().for_each(|text| out.string(text));
    let mut forests = Vec::new();
    views
        .iter()
        .for_each(|(_, view)| write_view(view, &mut forests, out));
    write_nodes(excerpt, whole, holes, out);
}

fn read_queries(input: &mut Decoder<'_>) -> Result<Vec<Query>, Garbled> {
    let mut bindings = Bindings::default();
    for _ in 0..input.number()? {
        bindings
            .namespaces
            .insert(input.string()?.into(), input.string()?.into());
    }
    let parse =
        |text| Expr::parse(text, &bindings).map_err(|_| Garbled("a saved query does not parse"));
    (0..input.number()?)
        .map(|_| parse(input.string()?).map(Query::from))
        .collect()
}

/// Views may share a forest of copies. It is written with the first, and numbered from 1.
fn write_view<'a>(
    view: &'a View<PathSet>,
    forests: &mut Vec<&'a Arc<Document>>,
    out: &mut Encoder,
) {
    let (answer, order, nests) = match view {
        View::Placed { nodes, stale } => {
            out.number(0);
            nodes.encode(out);
            return stale.encode(out);
        }
        View::Detached {
            answer,
            order,
            nests,
        } => (answer, order, nests),
        View::Packed(packed) => {
            // Without its answer it is a view that is stale everywhere.
            let lost = View::Placed {
                nodes: PathSet::default(),
                stale: PathSet::root(),
            };
            return write_view(&packed.unpack().unwrap_or(lost), &mut Vec::new(), out);
        }
    };
    out.number(1);
    out.number((*order == Order::Document).into());
    out.number((*nests).into());
    let Answer::Nodes(Nodes::Stored(forest, nodes)) = answer else {
        out.number(0);
        return Selection::Data(answer.clone()).encode(out);
    };
    let known = forests.iter().position(|other| Arc::ptr_eq(other, forest));
    out.number(known.unwrap_or(forests.len()) as u64 + 1);
    if known.is_none() {
        forests.push(forest);
        write_nodes(forest, &forest.held(), &PathSet::default(), out);
    }
    // The order of an answer need not be that of its forest.
    let mut sorted = nodes.to_vec();
    sorted.sort();
    sorted.dedup();
    forest.paths(&sorted).encode(out);
    out.number(nodes.len() as u64);
    nodes
        .iter()
        .for_each(|node| out.number(sorted.partition_point(|other| other < node) as u64));
}

fn read_view(
    query: &Query,
    forests: &mut Vec<Arc<Document>>,
    input: &mut Decoder<'_>,
) -> Result<View<PathSet>, Garbled> {
    if input.number()? == 0 {
        return Ok(View::Placed {
            nodes: PathSet::decode(input)?,
            stale: PathSet::decode(input)?,
        });
    }
    let order = if input.number()? == 0 {
        Order::Any
    } else {
        Order::Document
    };
    let nests = input.number()? != 0;
    let Some(index) = (input.number()? as usize).checked_sub(1) else {
        let Selection::Data(answer) = Selection::decode(query.expr().value_type(), input)? else {
            return Err(UNFIT);
        };
        return Ok(View::Detached {
            answer,
            order,
            nests,
        });
    };
    if index == forests.len() {
        forests.push(read_nodes(&Document::empty_excerpt(), input)?.into());
    }
    let forest = forests.get(index).ok_or(UNFIT)?;
    let sorted = forest.resolve(&PathSet::decode(input)?).ok_or(UNFIT)?;
    let nodes =
        (0..input.number()?).map(|_| sorted.get(input.number()? as usize).copied().ok_or(UNFIT));
    Ok(View::Detached {
        answer: Answer::of_nodes(nodes.collect::<Result<_, _>>()?, forest),
        order,
        nests,
    })
}

fn write_nodes(excerpt: &Document, whole: &PathSet, holes: &PathSet, out: &mut Encoder) {
    whole.encode(out);
    holes.encode(out);
    excerpt.encode_excerpt(whole, &PathSet::default(), holes, out);
}

/// `known` fills the holes.
fn read_nodes(known: &Document, input: &mut Decoder<'_>) -> Result<Document, Garbled> {
    let whole = PathSet::decode(input)?;
    let holes = PathSet::decode(input)?;
    known.decode_excerpt(&whole, &PathSet::default(), &holes, input)
}
