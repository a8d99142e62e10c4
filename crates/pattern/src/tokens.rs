//! Tokens for indexing patterns: one can contain another only if the other offers every token that
//! it requires.

use std::sync::{Arc, LazyLock};

use minview_xpath::{Comparison, NameTest, Number, parse_number};

use crate::condition::Condition;
use crate::values::ValueTest;
use crate::{Edge, Label, Node, Pattern};

/// Something that a pattern mentions.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Token(Mention);

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum Mention {
    Name(Label),
    Text(Arc<str>),
    Number(Number),
    /// Any test on the value of a node with this label.
    Compared(Label),
    /// The hash of a condition that only the very same condition implies.
    Verbatim(u64),
}

static HASHER: LazyLock<ahash::RandomState> = LazyLock::new(ahash::RandomState::new);

impl Token {
    /// Whether it stands for a value, which few patterns share, and not for a name.
    pub fn is_constant(&self) -> bool {
        !matches!(self.0, Mention::Name(_) | Mention::Compared(_))
    }
}

impl Pattern {
    /// What every pattern that this one contains, or contains a cut of, mentions too.
    pub fn required_tokens(&self) -> Vec<Token> {
        self.tokens(false)
    }

    /// All that a pattern which contains this one may require.
    pub fn offered_tokens(&self) -> Vec<Token> {
        self.tokens(true)
    }

    fn tokens(&self, offered: bool) -> Vec<Token> {
        let mut found = Vec::new();
        self.nodes
            .iter()
            .for_each(|node| gather(node.label(), node.condition(), offered, &mut found));
        found.into_iter().map(Token).collect()
    }
}

fn gather(label: &Label, condition: &Condition, offered: bool, found: &mut Vec<Mention>) {
    let is_named = label.name().is_some();
    found.extend(is_named.then(|| Mention::Name(label.clone())));
    let mut open = vec![condition];
    while let Some(condition) = open.pop() {
        match condition {
            Condition::All(all) => open.extend(all),
            Condition::Any(any) if offered => open.extend(any),
            Condition::Has(_, label, below) => gather(label, below, offered, found),
            Condition::Value(test) => {
                found.extend(is_named.then(|| Mention::Compared(label.clone())));
                gather_value(test, offered, found);
            }
            Condition::Computed(_, test) => gather_value(test, offered, found),
            Condition::Other(expr) => found.push(Mention::Verbatim(HASHER.hash_one(expr))),
            Condition::Ranked(_, ranking) => {
                found.push(Mention::Verbatim(HASHER.hash_one(ranking)))
            }
            _ => {}
        }
    }
}

fn gather_value(test: &ValueTest, offered: bool, found: &mut Vec<Mention>) {
    // Adding zero makes the two zeros one.
    let number = |number: f64| Mention::Number(Number(number + 0.0));
    match test {
        ValueTest::Is(text) => {
            found.push(Mention::Text(text.clone()));
            found.extend(offered.then(|| number(parse_number(text))));
        }
        ValueTest::Number(Comparison::Equal, value) => found.push(number(*value)),
        ValueTest::IsNot(_) | ValueTest::Number(..) => {}
    }
}

impl Node {
    /// Each attribute that its predicates fix to one string, with that string.
    pub fn keys(&self) -> Vec<(&NameTest, &Arc<str>)> {
        let all = if let Condition::All(all) = self.condition() {
            all
        } else {
            std::slice::from_ref(self.condition())
        };
        let keys = all.iter().filter_map(|condition| match condition {
            Condition::Has(Edge::Child, label, below) if label.is_attribute() => match &**below {
                Condition::Value(ValueTest::Is(text)) => Some((label.name()?, text)),
                _ => None,
            },
            _ => None,
        });
        keys.collect()
    }
}
