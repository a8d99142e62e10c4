//! A plain origin in memory that counts what it sends.

use std::sync::{Arc, Mutex};

use futures_util::FutureExt;
use minview_testkit::parse_query;
use minview_views::Order;
use minview_views::plain::{MinimalViews, PlainOrigin};
use minview_xml::{Document, Kind, NodeId, escape_text};
use minview_xpath::{Answer, Expr, Function, Type, Value, evaluate};

#[derive(Clone, Copy, Default)]
pub(crate) struct Traffic {
    pub(crate) requests: usize,
    /// Requests for elements.
    pub(crate) views: usize,
    pub(crate) copied: usize,
}

pub(crate) struct Origin {
    document: Mutex<Arc<Document>>,
    next_document: Mutex<Option<Document>>,
    refused: Option<&'static str>,
    traffic: Mutex<Traffic>,
}

impl Origin {
    pub(crate) fn new(xml: &str) -> Self {
        let document = Mutex::new(Document::parse(xml).unwrap().into());
        Self {
            document,
            next_document: Mutex::default(),
            refused: None,
            traffic: Mutex::default(),
        }
    }

    pub(crate) fn refusing(self, text: &'static str) -> Self {
        Self {
            refused: Some(text),
            ..self
        }
    }

    pub(crate) fn change_before_first_copy(&self, xml: &str) {
        *self.next_document.lock().unwrap() = Some(Document::parse(xml).unwrap());
    }

    pub(crate) fn document(&self) -> Arc<Document> {
        self.document.lock().unwrap().clone()
    }

    /// The bytes of all answers, and of the top-most ones once each.
    pub(crate) fn sizes(&self, queries: &[impl AsRef<str>]) -> (usize, usize) {
        let document = self.document();
        let mut nodes: Vec<NodeId> = queries
            .iter()
            .flat_map(|q| evaluate(&parse_query(q.as_ref()), &document).into_nodes())
            .collect();
        let size = |nodes: &[NodeId]| nodes.iter().map(|&node| document.xml(node).len()).sum();
        let direct = size(&nodes);
        nodes.sort();
        nodes.dedup_by(|inner, top| document.contains(*top, *inner));
        (direct, size(&nodes))
    }

    /// Fetches a plan, and compares every answer with plain evaluation.
    #[track_caller]
    pub(crate) fn check(
        &self,
        queries: &[impl AsRef<str> + std::fmt::Debug],
        order: Order,
    ) -> Traffic {
        let exprs: Vec<Expr> = queries
            .iter()
            .map(|query| parse_query(query.as_ref()))
            .collect();
        let fetched = MinimalViews::new(&exprs)
            .fetch(self, order)
            .now_or_never()
            .unwrap()
            .unwrap();
        let mut answers: Vec<_> = fetched
            .into_iter()
            .flat_map(|fetched| fetched.answers)
            .collect();
        answers.sort_by_key(|(query, ..)| *query);
        assert!(
            answers
                .iter()
                .map(|(query, ..)| *query)
                .eq(0..queries.len())
        );
        let document = self.document();
        for (query, answer, known_order) in answers {
            let mut found = answer.to_strings();
            let mut expected =
                Answer::new(evaluate(&exprs[query], &document), &document).to_strings();
            if known_order == Order::Any {
                assert_eq!(order, Order::Any);
                found.sort();
                expected.sort();
            }
            assert_eq!(
                found, expected,
                "{:?} of {queries:?} on {document:?}",
                queries[query]
            );
        }
        std::mem::take(&mut self.traffic.lock().unwrap())
    }
}

impl PlainOrigin for Origin {
    type Error = String;

    async fn ask(&self, xpath: String) -> Result<Document, String> {
        if self.refused.is_some_and(|text| xpath.contains(text)) {
            return Err("refused".into());
        }
        // Only a later XPath is sent names in this form.
        let mut expr: Expr = match xpath.contains("Q{urn:p}") {
            true => minview_testkit::parse_query(&xpath.replace("Q{urn:p}", "p:")),
            false => xpath.parse().unwrap(),
        };
        let mut traffic = self.traffic.lock().unwrap();
        traffic.requests += 1;
        if expr.value_type() == Type::Nodes
            && let Some(next) = self.next_document.lock().unwrap().take()
        {
            *self.document.lock().unwrap() = next.into();
        }
        let document = self.document();
        if let Expr::Call(Function::Concat, parts) = &mut expr {
            for part in parts {
                if let Value::Number(number) = evaluate(part, &document) {
                    *part = Expr::number(format!("{number:.14e}").parse().unwrap());
                }
            }
        }
        let mut body = String::new();
        match evaluate(&expr, &document) {
            Value::String(text) => escape_text(&text, &mut body),
            value => {
                let nodes = value.into_nodes();
                assert!(
                    nodes
                        .iter()
                        .all(|&node| document.kind(node) == Kind::Element),
                    "{xpath}"
                );
                body.extend(nodes.iter().map(|&node| document.xml(node)));
                traffic.views += 1;
                traffic.copied += body.len();
            }
        }
        Ok(Document::parse(format!(
            "<w:reply xmlns:w='urn:wrapper'>\n{body}\n</w:reply>"
        ))
        .unwrap())
    }

    fn is_refusal(error: &String) -> bool {
        error == "refused"
    }

    fn garbled(cause: &str) -> String {
        cause.into()
    }
}
