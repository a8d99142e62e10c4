//! Random DTDs over the names of the random documents, and documents that are valid against them.

use minview_testkit::{Rng, pick};

const NAMES: [&str; 4] = ["r", "a", "b", "c"];

enum Model {
    Name(usize),
    Group(&'static str, Vec<Model>),
    Repeat(&'static str, Box<Model>),
}

pub(crate) struct Grammar {
    /// `None` is text alone.
    models: Vec<Option<Model>>,
    /// The declaration of `k` for each element.
    keys: Vec<&'static str>,
}

impl Model {
    /// A name that is not later than `own` is optional, so that some documents are finite.
    fn new(rng: &mut Rng, own: usize, depth: usize) -> Self {
        let model = match rng.usize(1..4) {
            _ if depth > 0 => Self::Group(
                pick(rng, &[",", "|"]),
                (0..rng.usize(1..4))
                    .map(|_| {
                        let depth = rng.usize(..depth);
                        Self::new(rng, own, depth)
                    })
                    .collect(),
            ),
            name if name <= own && (own == 3 || rng.bool()) => {
                return Self::Repeat(pick(rng, &["?", "*"]), Self::Name(name).into());
            }
            name => Self::Name(name.max(own + 1)),
        };
        Self::Repeat(pick(rng, &["", "", "", "?", "*", "+"]), model.into())
    }

    fn spell(&self) -> String {
        match self {
            Self::Name(name) => NAMES[*name].into(),
            Self::Group(separator, parts) => {
                format!(
                    "({})",
                    parts
                        .iter()
                        .map(Self::spell)
                        .collect::<Vec<_>>()
                        .join(separator)
                )
            }
            Self::Repeat(mark, inner) => inner.spell() + mark,
        }
    }

    fn draw(&self, rng: &mut Rng, is_deep: bool) -> Vec<usize> {
        match self {
            Self::Name(name) => vec![*name],
            Self::Group("|", parts) => parts[rng.usize(..parts.len())].draw(rng, is_deep),
            Self::Group(_, parts) => parts
                .iter()
                .flat_map(|part| part.draw(rng, is_deep))
                .collect(),
            Self::Repeat(mark, inner) => {
                let least = usize::from(["", "+"].contains(mark));
                let most = 1 + usize::from(["*", "+"].contains(mark));
                (0..if is_deep {
                    least
                } else {
                    rng.usize(least..=most)
                })
                    .flat_map(|_| inner.draw(rng, is_deep))
                    .collect()
            }
        }
    }
}

impl Grammar {
    pub(crate) fn new(rng: &mut Rng) -> Self {
        let models = (0..4)
            .map(|own| (rng.usize(..4) >= own).then(|| Model::new(rng, own, 2)))
            .collect();
        let keys = [
            "CDATA #IMPLIED",
            "CDATA #REQUIRED",
            "(1|2) #IMPLIED",
            "CDATA #FIXED '1'",
            "",
        ];
        Self {
            models,
            keys: (0..4).map(|_| pick(rng, &keys)).collect(),
        }
    }

    pub(crate) fn dtd(&self) -> String {
        let declare = |((name, model), key): ((&&str, &Option<Model>), &&str)| {
            let key = if key.is_empty() {
                String::new()
            } else {
                format!("k {key}")
            };
            let content = model.as_ref().map_or("(#PCDATA)".into(), Model::spell);
            format!(
                "<!ELEMENT {name} {content}><!ATTLIST {name} {key} i ID #IMPLIED m IDREF #IMPLIED>"
            )
        };
        NAMES
            .iter()
            .zip(&self.models)
            .zip(&self.keys)
            .map(declare)
            .collect()
    }

    pub(crate) fn element(&self, rng: &mut Rng, own: usize, depth: usize) -> String {
        let key = match self.keys[own] {
            "" => String::new(),
            key if !key.contains("REQUIRED") && rng.bool() => String::new(),
            key => format!(
                " k='{}'",
                if key.contains("FIXED") {
                    1
                } else {
                    rng.u8(1..3)
                }
            ),
        };
        let content: String = match &self.models[own] {
            None => pick(rng, &["", "1", "2"]).into(),
            Some(model) => {
                let children = model.draw(rng, depth == 0).into_iter();
                children
                    .map(|child| {
                        self.element(rng, child, depth.saturating_sub(1))
                            + pick(rng, &["", "", " ", "<!--1-->"])
                    })
                    .collect()
            }
        };
        format!("<{0}{key}>{content}</{0}>", NAMES[own])
    }
}
