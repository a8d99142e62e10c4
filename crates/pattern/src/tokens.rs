//! Tokens for indexing patterns: one can contain another only if the other offers every token that
//! it requires.

use std::sync::Arc;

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
                // Adding zero makes the two zeros one.
                match test {
                    ValueTest::Is(text) if offered => {
                        found.extend([
                            Mention::Text(text.clone()),
                            Mention::Number(Number(parse_number(text) + 0.0)),
                        ]);
                    }
                    ValueTest::Is(text) => found.push(Mention::Text(text.clone())),
                    ValueTest::Number(Comparison::Equal, number) => {
                        found.push(Mention::Number(Number(number + 0.0)))
                    }
                    ValueTest::IsNot(_) | ValueTest::Number(..) => {}
                }
            }
            _ => {}
        }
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
