//! A cache with a document in memory for its origin. Every answer is compared with plain
//! evaluation.

use std::sync::Arc;

use minview_testkit::{parse_operation, parse_query};
use minview_views::extract::{Copies, Reply, Request, Selection};
use minview_views::{
    Cache, CachePlan, Lacks, Learned, Operation, Order, Query, Source, Supply, Upkeep,
};
use minview_xml::{Decoder, Document, Encoder, Garbled};
use minview_xpath::{Answer, Expr, evaluate};
use serde_json::Value;

pub(crate) struct Link {
    pub(crate) origin: Arc<Document>,
    pub(crate) cache: Cache,
    /// The body of each reply.
    pub(crate) replies: Vec<Vec<u8>>,
    /// Whether copies may be left unparsed.
    pub(crate) takes_text: bool,
    /// What the origin must never be sent.
    pub(crate) lacks: Option<Lacks>,
}

impl Link {
    pub(crate) fn new(xml: &str) -> Self {
        Self {
            origin: Document::parse(xml).unwrap().into(),
            cache: Cache::default(),
            replies: Vec::new(),
            takes_text: false,
            lacks: None,
        }
    }

    /// Answers a query set, and returns where each answer came from.
    #[track_caller]
    pub(crate) fn ask(&mut self, queries: &[impl AsRef<str>]) -> Vec<Source> {
        let (sources, learned) = self.fetch(queries);
        self.cache.learn(learned, []);
        sources
    }

    /// The same, without telling the cache.
    #[track_caller]
    pub(crate) fn fetch(&mut self, queries: &[impl AsRef<str>]) -> (Vec<Source>, Learned) {
        let queries: Vec<Query> = queries
            .iter()
            .map(|query| parse_query(query.as_ref()).into())
            .collect();
        self.fetch_parsed(&queries)
    }

    #[track_caller]
    pub(crate) fn ask_parsed(&mut self, queries: &[Query]) {
        let (_, learned) = self.fetch_parsed(queries);
        self.cache.learn(learned, []);
    }

    #[track_caller]
    pub(crate) fn fetch_parsed(&mut self, queries: &[Query]) -> (Vec<Source>, Learned) {
        self.cache.parse_for(queries, self.takes_text);
        let plan = if let Some(lacks) = self.lacks {
            let plan = self.cache.plan_lacking(queries, Order::Document, lacks);
            assert!(plan.wanted().all(|view| view.expr().is_core()));
            plan
        } else if self.takes_text {
            self.cache.plan_for_text(queries)
        } else {
            self.cache.plan_with_paths(queries)
        };
        let sources = plan.sources().collect::<Vec<_>>();
        let mut supply = Supply::default();
        if plan.wanted().next().is_some() {
            let Reply { selections, copies } = self.send(&plan.request(), &plan, &[]);
            let rest = || {
                self.send(&plan.second_request(&selections)?, &plan, &selections)
                    .copies
            };
            let copies = copies.or_else(rest);
            supply = Supply::of_reply(selections, copies);
        }
        let rebuilt = plan
            .rebuild(supply, None)
            .unwrap_or_else(|error| panic!("{error}: {sources:?} on {:?}", self.origin));
        for ((query, answer), source) in queries.iter().zip(&rebuilt.answers).zip(&sources) {
            assert_eq!(
                answer.to_strings(),
                self.truth(query).to_strings(),
                "{query} by {source:?} on {:?}",
                self.origin
            );
        }
        (sources, rebuilt.learned)
    }

    pub(crate) fn truth(&self, query: &Query) -> Answer {
        Answer::new(evaluate(query.expr(), &self.origin), &self.origin)
    }

    /// Makes an update at the origin alone, unless it is impossible.
    pub(crate) fn write(&mut self, operation: &Value, with_footprint: bool) -> Option<Operation> {
        let (target, edit) = parse_operation(operation);
        let targets = evaluate(&target, &self.origin).into_nodes();
        let footprint = self.origin.aim(&targets, &edit).ok()?;
        self.origin = self.origin.edited(&footprint, &edit).into();
        Some(if with_footprint {
            Operation::new(target, edit, footprint)
        } else {
            Operation::stated(target, edit, None).with_matched(Some(targets.len()))
        })
    }

    /// Caches `query`, makes an update, asks again, and returns what the update meant for the view.
    #[track_caller]
    pub(crate) fn upkeep(mut self, query: &str, operation: Value) -> Upkeep {
        self.ask(&[query]);
        let operation = self.write(&operation, true).unwrap();
        let upkeep = self
            .cache
            .update(&operation)
            .pop()
            .map_or(Upkeep::Irrelevant, |(_, upkeep)| upkeep);
        self.replies.clear();
        self.ask(&[query]);
        assert_eq!(self.replies.is_empty(), upkeep != Upkeep::Refreshed);
        upkeep
    }

    fn send(
        &mut self,
        request: &Request,
        plan: &CachePlan,
        earlier: &[Selection],
    ) -> Reply<Copies> {
        let mut up = Encoder::default();
        let mut down = Encoder::default();
        request.encode(&mut up);
        let parse = |_, text: &str, bindings: &_| {
            Expr::parse(text, bindings).map_err(|_| Garbled("no XPath"))
        };
        let received = Request::decode(&mut Decoder::new(&up.into_bytes()), parse).unwrap();
        let answers: Vec<Answer> = received
            .views
            .iter()
            .map(|(view, _)| self.truth(view))
            .collect();
        received.encode_reply(&answers, Some(&self.origin), &mut down);
        plan.read_reply(request, self.replies.push_mut(down.into_bytes()), earlier)
            .unwrap()
    }
}
