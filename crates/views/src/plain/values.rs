//! Attributes by their values alone, where the elements that have them are large.
//!
//! A plain origin gives attributes only on whole copies of their elements, and XPath 1.0 cannot join
//! the values of a node-set. But it can name each by its position:
//! `concat((/*/*/@name)[1], '~|', (/*/*/@name)[2], …)`. That costs some thirty bytes for each value,
//! and is one request, so all values are of one snapshot.

use std::sync::Arc;

use minview_xml::escape_attribute;
use minview_xpath::{Answer, Axis, Expr, Function, NameTest, Nodes, Path, Start, Step, Test};

use super::link::{Link, PlainOrigin, portable};

/// It cannot overlap itself, so a value that holds it shows as one value too many.
const SEPARATOR: &str = "~|";
/// Servers limit the arguments of a call, so calls are nested.
const VALUES_PER_CALL: usize = 25;
const MAX_VALUES: usize = 5000;
/// The origin follows the path once for each value. It is spared more visits than this.
const MAX_VISITS: usize = 40_000_000;
/// A guess at the markup of one element.
const ELEMENT: usize = 30;
/// Copies may be compressed on the link and requests are not, so values must be this much smaller.
const LEAST_GAIN: usize = 6;

/// A path from the root whose last step is one attribute in no namespace.
pub(super) struct Attributes<'a> {
    query: &'a Expr,
    steps: &'a [Step],
    name: &'a str,
}

impl<'a> Attributes<'a> {
    pub(super) fn of(query: &'a Expr) -> Option<Self> {
        let Expr::Path(Path {
            start: Start::Root | Start::Context,
            steps,
        }) = query
        else {
            return None;
        };
        match steps.last()? {
            Step {
                axis: Axis::Attribute,
                test:
                    Test::Name(NameTest {
                        uri,
                        local: Some(name),
                    }),
                ..
            } if uri.is_empty() => Some(Self { query, steps, name }),
            _ => None,
        }
    }

    /// What fetching it will cost, for people.
    pub(super) fn explain(&self) -> String {
        format!(
            "a first request measures the elements that have `{}`; if those are large and at most \
             {MAX_VALUES}, the values come alone, for about {} bytes each; otherwise it costs every \
             one of those elements, whole",
            self.name,
            cost_of_one(&self.unnamed()),
        )
    }

    /// The answer, unless copies of the elements would be cheaper. `sharers` queries would share
    /// those copies.
    pub(super) async fn fetch<O: PlainOrigin>(
        &self,
        link: Link<'_, O>,
        sharers: usize,
    ) -> Result<Option<Answer>, O::Error> {
        match self.try_fetch(link, sharers).await {
            Err(error) if O::is_refusal(&error) => Ok(None),
            outcome => outcome,
        }
    }

    async fn try_fetch<O: PlainOrigin>(
        &self,
        link: Link<'_, O>,
        sharers: usize,
    ) -> Result<Option<Answer>, O::Error> {
        let unnamed = self.unnamed();
        let last = self
            .query
            .clone()
            .filtered(Expr::Call(Function::Last, Vec::new()));
        let owner = last.clone().then([Step::new(Axis::Parent, Test::Node)]);
        let elements = owner
            .clone()
            .then([Step::new(Axis::DescendantOrSelf, Test::Any)]);
        let figures = [
            count(self.query),
            count(&unnamed),
            owner.pass_to(Function::StringLength),
            count(&elements),
        ];
        let census = link
            .string(separated(figures.into_iter().chain([last])))
            .await?;
        let mut parts = census.splitn(5, SEPARATOR);
        let figures = [(); 4].map(|()| {
            parts
                .next()?
                .parse::<u32>()
                .ok()
                .map(|figure| figure as usize)
        });
        let (
            [
                Some(values),
                Some(unnamed_values),
                Some(characters),
                Some(elements),
            ],
            Some(last),
        ) = (figures, parts.next())
        else {
            return Ok(None);
        };
        if values <= 1 {
            return Ok(Some(self.answer([last].into_iter().take(values))));
        }
        // The wider path selects all that the query does. If it selects no more, the two are equal.
        let path = if unnamed_values == values {
            &unnamed
        } else {
            self.query
        };
        let is_deep = self
            .steps
            .iter()
            .any(|step| !matches!(step.axis, Axis::Child | Axis::Attribute));
        let visits = unnamed_values.saturating_mul(if is_deep { elements } else { 1 });
        let is_cheaper =
            characters + ELEMENT * elements >= LEAST_GAIN * sharers * cost_of_one(path);
        if !is_cheaper || values > MAX_VALUES || visits.saturating_mul(values) > MAX_VISITS {
            return Ok(None);
        }
        let each =
            (1..=values).map(|position| path.clone().filtered(Expr::number(position as f64)));
        let mut parts = separated([count(self.query), count(path)].into_iter().chain(each));
        while parts.len() > 2 * VALUES_PER_CALL {
            parts = parts.chunks(2 * VALUES_PER_CALL).map(concat).collect();
        }
        let reply = link.string(parts).await?;
        let found: Vec<&str> = reply.split(SEPARATOR).collect();
        // The counts differ if the document has changed since the census.
        let is_as_counted =
            found.len() == values + 2 && found[..2].iter().all(|count| count.parse() == Ok(values));
        Ok(is_as_counted.then(|| self.answer(found[2..].iter().copied())))
    }

    /// The path without predicates or the names of elements. It is shorter, and quicker to follow.
    fn unnamed(&self) -> Expr {
        let step = |step: &Step| match (step.axis, &step.test) {
            (Axis::Attribute | Axis::Namespace, test) => Step::new(step.axis, test.clone()),
            (axis, Test::Name(_)) if axis != Axis::Itself => Step::new(axis, Test::Any),
            (axis, test) => Step::new(axis, test.clone()),
        };
        Expr::absolute(self.steps.iter().map(step).collect())
    }

    fn answer<'v>(&self, values: impl Iterator<Item = &'v str>) -> Answer {
        let attribute = |value| {
            let mut xml = format!("{}=\"", self.name);
            escape_attribute(value, &mut xml);
            Box::from(xml + "\"")
        };
        Answer::Nodes(Nodes::Written(values.map(attribute).collect::<Arc<_>>()))
    }
}

/// The bytes that one value adds to a request, where most of its characters are escaped.
fn cost_of_one(path: &Expr) -> usize {
    3 * portable(path).len() / 2 + 32
}

fn count(nodes: &Expr) -> Expr {
    nodes.clone().pass_to(Function::Count)
}

fn separated(parts: impl Iterator<Item = Expr>) -> Vec<Expr> {
    parts
        .flat_map(|part| [Expr::string(SEPARATOR), part])
        .skip(1)
        .collect()
}

fn concat(parts: &[Expr]) -> Expr {
    match parts {
        [only] => only.clone(),
        _ => Expr::Call(Function::Concat, parts.to_vec()),
    }
}
