//! A part of a document: some nodes, with their ancestors, as a well-formed file.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use minview_link::{Limits, QueryParser};
use minview_protocol::{DocumentName, Problem, Result, Stamp};
use minview_views::Query;
use minview_xml::{Document, Kind, NodeId, Prolog, write_declaration};
use minview_xpath::{Answer, Axis, Evaluation, Expr, Nodes, Step, Test, Type};

use crate::query_set::UrlSettings;
use crate::render::Reply;
use crate::{Answers, QuerySet, Report, Service};

/// A request for a part.
pub(crate) struct Keep {
    selections: Vec<Expr>,
    fresh: bool,
}

/// The nodes to keep, in a document or an excerpt that has their ancestors' attributes.
pub(crate) struct Part {
    pub(crate) stamp: Stamp,
    pub(crate) report: Option<Report>,
    document: Arc<Document>,
    /// In document order. An attribute stands for its element's tags alone.
    nodes: Vec<NodeId>,
}

impl Keep {
    /// `None` if the URL's query string has no `keep`.
    pub(crate) fn in_url(text: &str, limits: &Limits) -> Result<Option<Self>> {
        let (xpaths, others): (Vec<_>, Vec<_>) =
            form_urlencoded::parse(text.as_bytes()).partition(|(key, _)| key == "keep");
        if xpaths.is_empty() {
            return Ok(None);
        }
        limits.check_count(xpaths.len(), "queries")?;
        let mut settings = UrlSettings::default();
        others
            .iter()
            .try_for_each(|(key, value)| settings.read(key, value))?;
        let mut parser =
            QueryParser::with_lists(&settings.namespaces, &settings.variables, limits)?;
        let mut selections = Vec::new();
        for (index, (_, xpath)) in xpaths.iter().enumerate() {
            let selection = parser
                .parse(xpath)
                .map_err(|problem| problem.in_query(index))?;
            if selection.value_type() != Type::Nodes {
                return Err(Problem::malformed("`keep` must select nodes").in_query(index));
            }
            selections.push(selection);
        }
        let fresh = settings.fresh;
        Ok(Some(Self { selections, fresh }))
    }

    pub(crate) async fn find(&self, service: &dyn Service, name: &DocumentName) -> Result<Part> {
        let ask = async |queries: Vec<Expr>| {
            let set = QuerySet {
                queries: queries.into_iter().map(Query::from).collect(),
                fresh: self.fresh,
                ..QuerySet::default()
            };
            service.query_with_prolog(name, set).await
        };
        if service.gives_paths() {
            let mut queries = self.queries();
            let (mut answers, mut prolog) = ask(queries.clone()).await?;
            if answers
                .document
                .as_ref()
                .is_some_and(|all| all.root_element().is_none())
            {
                // Any node inside the root element brings its tags, and a leaf is a small one.
                queries.push("(/*/descendant-or-self::node()[not(node())])[1]".parse()?);
                (answers, prolog) = ask(queries).await?;
            }
            if let Some(part) = self.placed(answers) {
                return Ok(part.with_prolog(prolog));
            }
        }
        // Copies without paths say nothing of their ancestors.
        let (whole, prolog) = ask(vec![Expr::absolute(Vec::new())]).await?;
        let selections = Expr::union(self.selections.clone());
        service
            .limits()
            .evaluate(move |stop| Ok(Part::of_whole(whole, &selections, stop)?.with_prolog(prolog)))
            .await
    }

    /// The selections, and then what else a part has.
    fn queries(&self) -> Vec<Expr> {
        let attributes = || Step::new(Axis::Attribute, Test::Any);
        let ancestors = Step::new(Axis::Ancestor, Test::Any);
        let top_level = |test| Expr::absolute(vec![Step::new(Axis::Child, test)]);
        let others = [
            Expr::union(self.selections.clone()).then([ancestors, attributes()]),
            top_level(Test::Any).then([attributes()]),
            Expr::union(
                [Test::Comment, Test::Instruction(None)]
                    .map(top_level)
                    .into(),
            ),
        ];
        [&self.selections[..], &others].concat()
    }

    /// `None` unless the nodes are at their places in one document.
    fn placed(&self, answers: Answers) -> Option<Part> {
        let document = answers
            .document
            .filter(|all| all.root_element().is_some())?;
        let mut nodes = Vec::new();
        for answer in answers.answers.get(..self.selections.len())? {
            match answer {
                Answer::Nodes(Nodes::Stored(own, list)) if Arc::ptr_eq(own, &document) => {
                    nodes.extend_from_slice(list)
                }
                _ => return None,
            }
        }
        Some(Part {
            stamp: answers.stamp,
            report: answers.report,
            document,
            nodes,
        })
    }
}

impl Part {
    fn of_whole(whole: Answers, selections: &Expr, stop: &AtomicBool) -> Result<Self> {
        let document = match whole.answers.first() {
            Some(Answer::Nodes(Nodes::Stored(document, root))) if root[..] == [NodeId::ROOT] => {
                document.clone()
            }
            Some(Answer::Nodes(root)) if root.len() == 1 => Document::parse(root.xml(0))?.into(),
            _ => return Err(Problem::internal("the root is no node")),
        };
        let evaluation = Evaluation {
            stop: Some(stop),
            ..Evaluation::on(&document)
        };
        Ok(Self {
            stamp: whole.stamp,
            report: whole.report,
            nodes: evaluation.value(selections, NodeId::ROOT)?.into_nodes(),
            document,
        })
    }

    fn with_prolog(self, prolog: Option<Arc<Prolog>>) -> Self {
        Self {
            document: self.document.with_prolog(prolog).into(),
            ..self
        }
    }

    /// Puts its nodes in order, each once, and says about how many bytes they have.
    pub(crate) fn arrange(&mut self) -> usize {
        let document = &self.document;
        if self.nodes.contains(&NodeId::ROOT) {
            self.nodes = document.children(NodeId::ROOT).collect();
        }
        let root_element = document.root_element().unwrap_or(NodeId::ROOT);
        // What stands before the root element is in the prolog.
        self.nodes.retain(|&node| node >= root_element);
        self.nodes.sort();
        self.nodes
            .dedup_by(|inner, top| inner == top || document.contains(*top, *inner));
        self.nodes
            .iter()
            .map(|&node| document.stored_size(node))
            .sum()
    }

    /// It must have been [arranged](Self::arrange).
    pub(crate) fn write(self, out: &mut Reply) {
        let Self {
            document, nodes, ..
        } = self;
        let prolog = document.prolog();
        let declaration = prolog
            .strip_prefix("<?xml ")
            .and_then(|rest| rest.split_once("?>"));
        let is_xml_1_1 = declaration.is_some_and(|(declaration, _)| declaration.contains("1.1"));
        out.push(&prolog);
        let root_element = document.root_element();
        let mut tags = Tags::default();
        let mut nodes = nodes.into_iter().peekable();
        let mut text = String::new();
        if nodes.peek().copied() != root_element {
            tags.enter(&document, root_element, &mut text);
        }
        out.lazy(move |out, room| {
            while let Some(node) = nodes.next_if(|_| text.len() < room) {
                tags.enter(&document, document.parent(node), &mut text);
                if !matches!(document.kind(node), Kind::Attribute | Kind::Namespace) {
                    text.push_str(&document.xml_in_place(&[node]));
                }
            }
            let is_done = nodes.peek().is_none();
            if is_done {
                tags.enter(&document, None, &mut text);
                text.push('\n');
            }
            let text = std::mem::take(&mut text);
            let text = if is_xml_1_1 {
                Document::spelled_for_1_1(&text)
            } else {
                text
            };
            out.extend_from_slice(text.as_bytes());
            is_done
        });
    }
}

/// The elements whose start tags have been written, and their end tags not yet.
#[derive(Default)]
struct Tags {
    open: Vec<NodeId>,
}

impl Tags {
    /// Writes the tags that lead inside `parent`, or else out of the root element.
    fn enter(&mut self, document: &Document, parent: Option<NodeId>, out: &mut String) {
        let parent = parent.unwrap_or(NodeId::ROOT);
        let is_left = |open: &mut NodeId| *open != parent && !document.contains(*open, parent);
        while let Some(element) = self.open.pop_if(is_left) {
            out.extend(["</", document.name(element).qualified(), ">"]);
        }
        let innermost = self.open.last().copied().unwrap_or(NodeId::ROOT);
        let upwards = [parent].into_iter().chain(document.ancestors(parent));
        let entered: Vec<NodeId> = upwards.take_while(|&node| node != innermost).collect();
        for &element in entered.iter().rev() {
            write_start_tag(document, element, out);
            self.open.push(element);
        }
    }
}

fn write_start_tag(document: &Document, element: NodeId, out: &mut String) {
    out.extend(["<", document.name(element).qualified()]);
    for (prefix, uri) in document.declarations(element) {
        out.push(' ');
        write_declaration(prefix, uri, out);
    }
    for attribute in document.attributes(element) {
        out.push(' ');
        document.write_xml(attribute, |part| out.push_str(part));
    }
    out.push('>');
}
