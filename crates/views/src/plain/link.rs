//! The requests that a plain origin understands, and the checks on its replies.

use futures_util::future::try_join_all;
use minview_xml::Document;
use minview_xpath::{Axis, Comparison, Expr, Function, NameTest, Step, Test};

use super::claim::Claim;

/// A server that takes one XPath 1.0 expression, with no prefixes and no variables.
pub trait PlainOrigin: Sync {
    /// Why a request failed.
    type Error: Send;

    /// The reply: one wrapper element around the selected elements, or around a scalar as text.
    fn ask(&self, xpath: String) -> impl Future<Output = Result<Document, Self::Error>> + Send;

    /// Whether the origin refused the expression, so that another might succeed.
    fn is_refusal(error: &Self::Error) -> bool;

    /// The error for a reply that makes no sense.
    fn garbled(cause: &str) -> Self::Error;

    /// The error for a document that is not there.
    fn no_document(&self) -> Self::Error {
        Self::garbled("there is no such document")
    }
}

/// How much XPath a plain origin is trusted with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    /// All of XPath 1.0.
    Xpath1,
    /// Only the paths that all engines agree on, as its XPath is a later version.
    SimplePaths,
}

/// An origin whose replies are checked.
pub(super) struct Link<'a, O> {
    origin: &'a O,
    dialect: Dialect,
}

impl<O> Clone for Link<'_, O> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<O> Copy for Link<'_, O> {}

/// Servers limit the arguments of a call.
const COUNTS_PER_REQUEST: usize = 50;
/// A write between a reply and its check makes the two differ, so one failure proves nothing.
const TRIES: usize = 4;

impl<'a, O: PlainOrigin> Link<'a, O> {
    pub(super) fn new(origin: &'a O, dialect: Dialect) -> Self {
        Self { origin, dialect }
    }

    /// The selected elements, in their wrapper.
    pub(super) async fn elements(self, nodes: &Expr) -> Result<Document, O::Error> {
        self.nodes_checked_by(nodes, nodes).await
    }

    /// The selected nodes, of which `elements` selects the elements.
    pub(super) async fn nodes_checked_by(
        self,
        nodes: &Expr,
        elements: &Expr,
    ) -> Result<Document, O::Error> {
        let mut last_fault = String::new();
        for _ in 0..TRIES {
            let reply = self.ask(nodes).await?;
            match self.contradiction(&Claim::of(&reply), elements).await? {
                None => return Ok(reply),
                Some(fault) if fault == last_fault => break,
                Some(fault) => last_fault = fault,
            }
        }
        Err(O::garbled(&last_fault))
    }

    async fn contradiction(self, claim: &Claim, view: &Expr) -> Result<Option<String>, O::Error> {
        if self.dialect == Dialect::Xpath1
            && self.integers(&[claim.summary(view)]).await? == [claim.count()]
        {
            return Ok(None);
        }
        Ok(claim.contradiction(&self.string(claim.facts(view)).await?))
    }

    pub(super) async fn ask(self, expr: &Expr) -> Result<Document, O::Error> {
        let text = match self.dialect {
            Dialect::Xpath1 => portable(expr),
            Dialect::SimplePaths => expr.to_string(),
        };
        self.origin.ask(text).await
    }

    /// The parts as strings, joined.
    pub(super) async fn string(self, parts: Vec<Expr>) -> Result<String, O::Error> {
        // The brackets keep white space apart from any that the server adds. The count of root
        // elements shows a server that evaluates over nothing where a document is missing, or over
        // a whole folder.
        let roots =
            Expr::absolute(vec![Step::new(Axis::Child, Test::Any)]).pass_to(Function::Count);
        let parts = [
            vec![Expr::string("["), roots, Expr::string(":")],
            parts,
            vec![Expr::string("]")],
        ]
        .concat();
        let reply = self.ask(&Expr::Call(Function::Concat, parts)).await?;
        let text = reply.string_value(minview_xml::NodeId::ROOT);
        let inside = text
            .trim()
            .strip_prefix('[')
            .and_then(|text| text.strip_suffix(']'));
        match inside.and_then(|text| text.split_once(':')) {
            Some(("1", text)) => Ok(text.into()),
            Some(("0", _)) => Err(self.origin.no_document()),
            Some(_) => Err(O::garbled("the name stands for several documents there")),
            None => {
                let root = reply
                    .root_element()
                    .map_or("", |root| reply.name(root).qualified());
                Err(O::garbled(&format!(
                    "it sent a `{root}` that is not the value asked for, \
                     perhaps a sign-in page or an error"
                )))
            }
        }
    }

    /// The values of expressions that are small whole numbers.
    pub(super) async fn integers(self, numbers: &[Expr]) -> Result<Vec<usize>, O::Error> {
        let requests = numbers
            .chunks(COUNTS_PER_REQUEST)
            .map(|numbers| async move {
                let parts = numbers
                    .iter()
                    .flat_map(|number| [Expr::string(","), number.clone()])
                    .skip(1);
                let text = self.string(parts.collect()).await?;
                let found = text
                    .split(',')
                    .map(|number| number.parse().ok())
                    .collect::<Option<Vec<usize>>>();
                found
                    .filter(|found| found.len() == numbers.len())
                    .ok_or_else(|| O::garbled("a count is not a number"))
            });
        Ok(try_join_all(requests).await?.concat())
    }
}

/// XPath that needs no prefixes.
pub(super) fn portable(expr: &Expr) -> String {
    let mut expr = expr.clone();
    expr.rewrite(&mut |expr| {
        let Expr::Path(path) = expr else { return };
        for step in &mut path.steps {
            let Test::Name(NameTest { uri, local }) = &step.test else {
                continue;
            };
            if uri.is_empty() {
                continue;
            }
            let is = |function, text| {
                Expr::Call(function, Vec::new()).compare(Comparison::Equal, Expr::string(text))
            };
            let tests = local
                .iter()
                .map(|local| is(Function::LocalName, local))
                .chain([is(Function::NamespaceUri, uri)]);
            let test = if step.axis == Axis::Namespace {
                Expr::boolean(false)
            } else {
                crate::logic::and(tests)
            };
            step.predicates.insert(0, test);
            step.test = Test::Any;
        }
    });
    expr.to_string()
}
