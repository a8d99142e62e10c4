//! The price of a view at an origin that gives no quotes.
//!
//! A census counts the view's nodes and measures one of them. That says nothing of markup or of
//! compression, so a few of the nodes are then fetched and weighed as they cross the link.

use minview_xpath::{Answer, Axis, Comparison, Expr, Function, Operator, Step, Test};

use super::Quote;
use super::quote::RUNS;
use crate::Query;

/// A generous guess at the markup of an element, and at an attribute with its value.
const ELEMENT: u64 = 20;
const ATTRIBUTE: u64 = 24;
/// XML seldom compresses better than this.
const BEST_RATIO: f64 = 40.0;
/// Ten times the text compresses about a fifth better.
const GAIN_EXPONENT: f64 = 0.1;
/// A smaller reply does not show whether the link compresses.
const LEAST_TELLING: u64 = 1500;
/// A larger sample would compress no better.
const ENOUGH: u64 = 256 << 10;
/// A cache takes about this many bytes for each byte of XML, with its index.
const MEMORY_PER_BYTE: u64 = 4;

/// What a census has shown of a view.
#[derive(Debug)]
pub struct Probe {
    view: Query,
    nodes: u64,
    /// A guess at the XML of one node.
    node_size: u64,
}

impl Probe {
    /// The query whose answer [`Self::read`] takes.
    pub fn census(view: &Query) -> Query {
        let half =
            Expr::Call(Function::Last, Vec::new()).apply(Operator::Divide, Expr::number(2.0));
        let middle = view
            .expr()
            .clone()
            .filtered(half.pass_to(Function::Ceiling));
        let inside = || {
            middle
                .clone()
                .then([Step::new(Axis::DescendantOrSelf, Test::Any)])
        };
        let figures = [
            view.expr().clone().pass_to(Function::Count),
            middle.clone().pass_to(Function::StringLength),
            inside().pass_to(Function::Count),
            inside()
                .then([Step::new(Axis::Attribute, Test::Any)])
                .pass_to(Function::Count),
        ];
        let parts = figures
            .into_iter()
            .flat_map(|figure| [Expr::string(" "), figure]);
        Expr::Call(Function::Concat, parts.skip(1).collect()).into()
    }

    /// `None` if that is no answer to the census.
    pub fn read(view: &Query, census: &Answer) -> Option<Self> {
        let Answer::String(text) = census else {
            return None;
        };
        let figures = text
            .split(' ')
            .map(|figure| figure.parse::<u32>().ok().map(u64::from));
        let [nodes, characters, elements, attributes] = figures.collect::<Option<Vec<_>>>()?[..]
        else {
            return None;
        };
        Some(Self {
            view: view.clone(),
            nodes,
            node_size: characters + ELEMENT * elements.max(1) + ATTRIBUTE * attributes,
        })
    }

    /// The quote for one of `documents` documents, if each byte of XML takes `ratio` on the link.
    pub fn guess(&self, ratio: f64, documents: usize) -> Quote {
        quote(
            self.nodes.saturating_mul(self.node_size),
            ratio,
            documents,
            true,
        )
    }

    /// A query for about `size` bytes of the view's nodes, unless one node is larger than that.
    pub fn sample(&self, size: u64) -> Option<Query> {
        let wanted = size.clamp(2 * LEAST_TELLING, ENOUGH) / self.node_size;
        let runs = wanted.min(RUNS as u64);
        let period = self.nodes.div_ceil(runs.max(1));
        let place = Expr::Call(Function::Position, Vec::new())
            .apply(Operator::Modulo, Expr::number(period as f64));
        let is_in_run = place.compare(
            Comparison::Less,
            Expr::number(wanted.checked_div(runs)? as f64),
        );
        (self.nodes > 0).then(|| self.view.expr().clone().filtered(is_in_run).into())
    }

    /// The quote, from the answer to the sample and the bytes that compression `saved` on it.
    pub fn weigh(&self, sample: &Answer, saved: u64, documents: usize) -> Option<Quote> {
        let Answer::Nodes(nodes) = sample else {
            return None;
        };
        let size = sample.text_size() as u64;
        let text = size
            .saturating_mul(self.nodes)
            .checked_div(nodes.len() as u64)?;
        let ratio = (1.0 - saved as f64 / size.max(1) as f64).max(1.0 / BEST_RATIO);
        // The more text there is, the more of it repeats what came before.
        let gain = if saved > 0 {
            (size as f64 / text.max(size) as f64).powf(GAIN_EXPONENT)
        } else {
            1.0
        };
        let is_whole = nodes.len() as u64 == self.nodes;
        let is_enough = size
            >= if saved == 0 {
                LEAST_TELLING
            } else {
                ENOUGH / 2
            };
        Some(quote(
            text,
            ratio * gain,
            documents,
            !is_whole && !is_enough,
        ))
    }
}

fn quote(text: u64, ratio: f64, documents: usize, is_rough: bool) -> Quote {
    Quote {
        bytes: (text as f64 * ratio).ceil() as u64,
        text,
        memory: text.saturating_mul(MEMORY_PER_BYTE * documents as u64),
        is_rough,
    }
}
