//! The paths that every XPath engine agrees on, and queries rewritten to run on their copies.
//!
//! A server whose XPath is not 1.0 may read any predicate differently, or wrongly. It is asked only
//! for child steps, or for `//name`, each with at most one `[@name = 'text']`. The rest of a query
//! is evaluated on the copies:
//!
//! | query | the origin is asked | evaluated on its answer, `$nodes1` |
//! | --- | --- | --- |
//! | `/r/a[@k = 'x']/b[c > 1]` | `/r/a[@k = 'x']/b` | `$nodes1/self::b[c > 1]` |
//! | `count(/r/a/b[2])` | `/r/a` | `count($nodes1/self::a/b[2])` |
//! | `//a/..` | `/` | the query itself |
//!
//! That is sound where the rewritten query [reads](crate::reads) nothing outside the nodes of its
//! variable.

use minview_pattern::Pattern;
use minview_xpath::{Axis, Comparison, Expr, NameTest, Path, Start, Step, Test};

use crate::reads::Reads;

/// A simple path from the root. With no steps, it stands for the whole document.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct SimplePath {
    steps: Vec<Step>,
}

impl SimplePath {
    /// The longest one whose nodes hold all that `query` reads.
    pub(crate) fn holding(query: &Expr) -> Self {
        let mut first_path = None;
        from_root(query).any(&mut |expr| {
            if let Expr::Path(Path {
                start: Start::Root,
                steps,
            }) = expr
            {
                first_path = Some(Self::start_of(steps));
            }
            first_path.is_some()
        });
        let candidates = first_path.map(|path| path.and_wider()).unwrap_or_default();
        candidates
            .into_iter()
            .find(|path| path.rewrite(query).is_some())
            .unwrap_or_default()
    }

    /// The one that `expr` is, if any.
    pub(crate) fn exactly(expr: &Expr) -> Option<Self> {
        let Expr::Path(Path {
            start: Start::Root,
            steps,
        }) = expr
        else {
            return None;
        };
        Some(Self::start_of(steps)).filter(|path| path.steps == *steps)
    }

    pub(crate) fn is_whole_document(&self) -> bool {
        self.steps.is_empty()
    }

    /// Its last step, if that is reached by `//`, so that its nodes may lie inside each other.
    pub(crate) fn nesting_step(&self) -> Option<&Step> {
        self.steps
            .last()
            .filter(|_| self.steps[0].is_double_slash())
    }

    pub(crate) fn to_expr(&self) -> Expr {
        Expr::absolute(self.steps.clone())
    }

    /// Itself, and then ever wider ones whose copies hold its nodes, up to the whole document.
    pub(crate) fn and_wider(&self) -> Vec<Self> {
        let mut paths = Vec::new();
        // The root element alone saves nothing over the whole document, which answers more.
        for length in (2..=self.steps.len()).rev() {
            let last = &self.steps[length - 1];
            let named = Step::new(Axis::Child, last.test.clone());
            let any = self
                .nesting_step()
                .is_none()
                .then(|| Step::new(Axis::Child, Test::Any));
            for last in [last.clone(), named].into_iter().chain(any) {
                paths.push(Self {
                    steps: [&self.steps[..length - 1], &[last]].concat(),
                });
            }
        }
        paths.dedup();
        paths.push(Self::default());
        paths
    }

    /// `query` with variable 0 for this path's nodes, if it then reads only inside them.
    pub(crate) fn rewrite(&self, query: &Expr) -> Option<Expr> {
        if self.is_whole_document() {
            return Some(query.clone());
        }
        let mut rewritten = from_root(query);
        let mut fits = true;
        rewritten.rewrite(&mut |expr| {
            let Expr::Path(Path {
                start: Start::Root,
                steps,
            }) = expr
            else {
                return;
            };
            match self.rest_of(steps) {
                Some(rest) => *expr = Expr::Variable(0).then(rest),
                None => fits = false,
            }
        });
        let patterns =
            Pattern::of(&self.to_expr()).filter(|patterns| fits && !patterns.is_empty())?;
        let reads_ids = query.calls_id();
        (!reads_ids && !Reads::of(&rewritten, &[&patterns]).leaves_variables).then_some(rewritten)
    }

    /// What `steps` have left to do from this path's nodes, if they lead through those.
    fn rest_of(&self, steps: &[Step]) -> Option<Vec<Step>> {
        let (last, before) = self.steps.split_last()?;
        let (theirs, rest) = steps.strip_prefix(before)?.split_first()?;
        let is_narrower = simplified(theirs).is_some()
            && (last.test == Test::Any || last.test == theirs.test)
            && last.predicates.iter().all(|key| {
                theirs
                    .predicates
                    .iter()
                    .any(|all| all.conjuncts().contains(&key))
            });
        let on_copy = Step {
            axis: Axis::Itself,
            ..theirs.clone()
        };
        is_narrower.then(|| [&[on_copy], rest].concat())
    }

    /// The longest simple start of `steps`. Its last step may select more than theirs does.
    fn start_of(steps: &[Step]) -> Self {
        if let [first, second, ..] = steps
            && first.is_double_slash()
        {
            let named = simplified(second).filter(|step| step.test != Test::Any);
            return Self {
                steps: named
                    .map(|step| vec![first.clone(), step])
                    .unwrap_or_default(),
            };
        }
        let mut simple = Vec::new();
        for step in steps {
            let Some(kept) = simplified(step) else { break };
            let is_exact = kept == *step;
            simple.push(kept);
            if !is_exact {
                break;
            }
        }
        Self { steps: simple }
    }
}

/// A simple step that selects at least what `step` does. A copy does not know its position, so it
/// must need none.
fn simplified(step: &Step) -> Option<Step> {
    let is_simple_test = match &step.test {
        Test::Name(name) => is_simple_name(name),
        test => *test == Test::Any,
    };
    let key = step
        .predicates
        .iter()
        .flat_map(Expr::conjuncts)
        .find(|condition| is_key(condition));
    (step.axis == Axis::Child && is_simple_test && !step.is_positional()).then(|| Step {
        axis: Axis::Child,
        test: step.test.clone(),
        predicates: key.into_iter().cloned().collect(),
    })
}

/// Whether it is `@name = 'text'`.
fn is_key(condition: &Expr) -> bool {
    let Expr::Compare(left, Comparison::Equal, right) = condition else {
        return false;
    };
    let (
        Expr::Path(Path {
            start: Start::Context,
            steps,
        }),
        Expr::Literal(text),
    ) = (&**left, &**right)
    else {
        return false;
    };
    let [
        Step {
            axis: Axis::Attribute,
            test: Test::Name(name),
            predicates,
        },
    ] = &steps[..]
    else {
        return false;
    };
    predicates.is_empty() && is_simple_name(name) && is_inert(text)
}

/// A name in a namespace is sent as `Q{uri}name`, in which white space is not kept.
fn is_simple_name(NameTest { uri, local }: &NameTest) -> bool {
    local.is_some()
        && is_inert(uri)
        && !uri.contains(|c: char| c.is_whitespace() || "{}".contains(c))
}

/// Whether XQuery reads the text as it stands. It has escapes and line ends of its own.
fn is_inert(text: &str) -> bool {
    text.chars()
        .all(|c| minview_xml::is_xml_char(c) && !c.is_control() && !"&'\"\\\u{2028}".contains(c))
}

/// The query, with `/` in front of each path that starts at the query's own context.
fn from_root(query: &Expr) -> Expr {
    fn anchor(expr: &mut Expr) {
        if let Expr::Path(Path {
            start: start @ Start::Context,
            ..
        }) = expr
        {
            *start = Start::Root;
        }
        expr.operands_mut().into_iter().for_each(anchor);
    }
    let mut query = query.clone();
    anchor(&mut query);
    query
}
