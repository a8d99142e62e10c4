//! Random queries that select something in the random documents, and overlap.

use minview_xpath::{Bindings, Expr};

use crate::{Rng, pick};

/// The prefixes that [`Dialect::Full`] uses.
pub const NAMESPACES: [(&str, &str); 1] = [("p", "urn:p")];

/// Parses a query with those prefixes.
///
/// # Panics
/// If it is not XPath.
pub fn parse_query(query: &str) -> Expr {
    let namespaces = NAMESPACES
        .map(|(prefix, uri)| (prefix.into(), uri.into()))
        .into();
    Expr::parse(
        query,
        &Bindings {
            namespaces,
            ..Bindings::default()
        },
    )
    .unwrap_or_else(|error| panic!("{query}: {error}"))
}

/// How much of XPath to draw from. Each dialect includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Dialect {
    /// Child and descendant steps to elements, with predicates that look downwards.
    Downward,
    /// Positions, every axis but `namespace`, unions, text and attributes as answers, and scalars.
    Common,
    /// Namespaces, comments, processing instructions and `lang()`.
    Full,
}

/// A source of queries.
pub struct Queries<'a> {
    rng: &'a mut Rng,
    dialect: Dialect,
}

const OTHER_AXES: [&str; 10] = [
    "parent",
    "ancestor",
    "ancestor-or-self",
    "self",
    "descendant",
    "descendant-or-self",
    "following-sibling",
    "preceding-sibling",
    "following",
    "preceding",
];

impl<'a> Queries<'a> {
    /// Draws from `rng`.
    pub fn new(rng: &'a mut Rng, dialect: Dialect) -> Self {
        Self { rng, dialect }
    }

    /// Between one and `most` queries.
    pub fn set(&mut self, most: usize) -> Vec<String> {
        (0..self.rng.usize(1..=most))
            .map(|_| self.query())
            .collect()
    }

    /// A query of any type.
    pub fn query(&mut self) -> String {
        if !self.beyond(Dialect::Common, 6) {
            return self.nodes();
        }
        let nodes = self.nodes();
        match self.rng.u8(..7) {
            0 | 1 => format!("count({nodes})"),
            2 => format!("sum({}/@k) div 3", self.elements()),
            3 => format!("string({nodes})"),
            4 => format!("concat(name({nodes}), '-', count({}))", self.elements()),
            5 => format!("boolean({nodes})"),
            _ => format!("({nodes}) {} {}", self.operator(), self.elements()),
        }
    }

    /// A query that selects nodes.
    pub fn nodes(&mut self) -> String {
        let path = self.elements();
        if self.beyond(Dialect::Full, 8) {
            let tails = [
                "/comment()",
                "//processing-instruction('t')",
                "/namespace::*",
                "/@p:k",
                "/../..",
                "/../node()",
            ];
            return path + pick(self.rng, &tails);
        }
        if !self.beyond(Dialect::Common, 3) {
            return path;
        }
        match self.rng.u8(..8) {
            0 | 1 => format!("{path} | {}", self.nodes()),
            2 => format!("({path})[{}]", self.position()),
            3 => format!("{path}/{}::{}", pick(self.rng, &OTHER_AXES), self.name()),
            _ => {
                path + pick(
                    self.rng,
                    &[
                        "/@k",
                        "/@*",
                        "/text()",
                        "/node()",
                        "//text()",
                        "//@k",
                        "/@k[. > 1]",
                        "/text()[1]",
                    ],
                )
            }
        }
    }

    /// A path down to elements.
    pub fn elements(&mut self) -> String {
        let mut path = pick(self.rng, &["/r", "/r", "/*", ""]).to_owned();
        for step in 0..self.rng.usize(1..4) {
            path += if step == 0 && path.is_empty() || self.rng.u8(..4) == 0 {
                "//"
            } else {
                "/"
            };
            path += &self.step(2);
        }
        path
    }

    fn step(&mut self, nesting: usize) -> String {
        let mut step = self.name().to_owned();
        while nesting > 0 && self.rng.u8(..4) == 0 {
            let predicate = if self.beyond(Dialect::Common, 5) {
                self.position().into()
            } else {
                self.condition(nesting - 1)
            };
            step += &format!("[{predicate}]");
        }
        step
    }

    fn condition(&mut self, nesting: usize) -> String {
        if self.beyond(Dialect::Full, 15) {
            return pick(
                self.rng,
                &[
                    "lang('en')",
                    "comment()",
                    "namespace::q",
                    "local-name() = 'a'",
                ],
            )
            .into();
        }
        if self.beyond(Dialect::Common, 5) {
            return match self.rng.u8(..6) {
                0 => format!("@k {} {}/@k", self.operator(), self.elements()),
                1 => format!("../@k = {}", self.rng.u8(1..4)),
                _ => format!("{}::{}", pick(self.rng, &OTHER_AXES), self.step(nesting)),
            };
        }
        match self.rng.u8(..14) {
            0 | 1 => format!("not({})", self.condition(nesting)),
            2 => format!(
                "({} {} {})",
                self.condition(0),
                pick(self.rng, &["and", "or"]),
                self.condition(nesting)
            ),
            3..6 => format!(
                "{} {} {}",
                self.operand(nesting),
                self.operator(),
                self.rng.u8(1..4)
            ),
            6 | 7 => format!("{} = '{}'", self.operand(nesting), self.rng.u8(1..4)),
            8 => format!(
                "{} {} {}",
                self.operand(0),
                self.operator(),
                self.operand(0)
            ),
            9 => pick(
                self.rng,
                &[
                    "count(*) > 1",
                    "contains(., '1')",
                    "string-length() = 1",
                    "sum(*/@k) > 2",
                ],
            )
            .into(),
            _ => self.operand(nesting),
        }
    }

    fn operand(&mut self, nesting: usize) -> String {
        match self.rng.u8(..10) {
            0..4 => pick(self.rng, &["@k", "@k", "@m", ".", "text()"]).into(),
            4 => format!(".//{}", self.step(nesting)),
            5 => format!("{}/{}", self.name(), self.operand(0)),
            _ => self.step(nesting),
        }
    }

    fn name(&mut self) -> &'static str {
        if self.beyond(Dialect::Full, 12) {
            pick(self.rng, &["p:a", "p:*"])
        } else {
            pick(self.rng, &["a", "b", "c", "*"])
        }
    }

    fn position(&mut self) -> &'static str {
        pick(
            self.rng,
            &[
                "1",
                "1",
                "2",
                "last()",
                "position() > 1",
                "position() < last()",
                "last() - 1",
            ],
        )
    }

    fn operator(&mut self) -> &'static str {
        pick(self.rng, &["=", "=", "!=", "<", "<=", ">", ">="])
    }

    fn beyond(&mut self, dialect: Dialect, one_in: u8) -> bool {
        self.dialect >= dialect && self.rng.u8(..one_in) == 0
    }
}
