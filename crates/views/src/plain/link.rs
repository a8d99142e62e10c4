//! The requests that a plain origin understands.

use futures_util::future::try_join_all;
use minview_xml::Document;
use minview_xpath::{Axis, Comparison, Expr, Function, NameTest, Test};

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
}

pub(super) struct Link<'a, O>(pub(super) &'a O);

impl<O> Clone for Link<'_, O> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<O> Copy for Link<'_, O> {}

/// Servers limit the arguments of a call.
const COUNTS_PER_REQUEST: usize = 50;

impl<O: PlainOrigin> Link<'_, O> {
    /// The selected elements, in their wrapper.
    pub(super) async fn elements(self, nodes: &Expr) -> Result<Document, O::Error> {
        self.0.ask(portable(nodes)).await
    }

    /// The parts as strings, joined.
    pub(super) async fn string(self, parts: Vec<Expr>) -> Result<String, O::Error> {
        // The brackets keep white space apart from any that the server adds.
        let parts = [vec![Expr::string("[")], parts, vec![Expr::string("]")]].concat();
        let reply = self.0.ask(portable(&Expr::Call(Function::Concat, parts))).await?;
        let text = reply.string_value(minview_xml::NodeId::ROOT);
        let text = text.trim().strip_prefix('[').and_then(|text| text.strip_suffix(']'));
        text.map(str::to_owned).ok_or_else(|| O::garbled("a string did not come back whole"))
    }

    /// The values of expressions that are small whole numbers.
    pub(super) async fn integers(self, numbers: &[Expr]) -> Result<Vec<usize>, O::Error> {
        let requests = numbers.chunks(COUNTS_PER_REQUEST).map(|numbers| async move {
            let parts = numbers.iter().flat_map(|number| [Expr::string(","), number.clone()]).skip(1);
            let text = self.string(parts.collect()).await?;
            let found = text.split(',').map(|number| number.parse().ok()).collect::<Option<Vec<usize>>>();
            found.filter(|found| found.len() == numbers.len()).ok_or_else(|| O::garbled("a count is not a number"))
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
            let Test::Name(NameTest { uri, local }) = &step.test else { continue };
            if uri.is_empty() {
                continue;
            }
            let is = |function, text| Expr::Call(function, Vec::new()).compare(Comparison::Equal, Expr::string(text));
            let tests =
                local.iter().map(|local| is(Function::LocalName, local)).chain([is(Function::NamespaceUri, uri)]);
            let test = if step.axis == Axis::Namespace { Expr::boolean(false) } else { crate::logic::and(tests) };
            step.predicates.insert(0, test);
            step.test = Test::Any;
        }
    });
    expr.to_string()
}
