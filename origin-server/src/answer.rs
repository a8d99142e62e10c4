//! Evaluating queries on one version of a document.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Instant;

use minview_link::Limits;
use minview_protocol::{Problem, ProblemKind, Result, Stamp};
use minview_server::Answers;
use minview_views::Query;
use minview_xml::NodeId;
use minview_xpath::{Answer, Evaluation, Memo};

use crate::slot::Slot;
use crate::state::State;

/// One version, ready to be asked.
pub(crate) struct Snapshot {
    state: State,
    memo: Option<Arc<Memo>>,
    /// It hears how long each query takes, and so knows when an index pays.
    slot: Option<Arc<Slot>>,
}

impl Snapshot {
    /// The version `at` if it is still kept, or else the latest.
    pub(crate) fn of(slot: Arc<Slot>, at: Option<Stamp>) -> Option<Self> {
        let (state, memo) = slot.read(at)?;
        let slot = Some(slot);
        Some(Self { state, memo, slot })
    }

    /// A version from the history.
    pub(crate) fn past(state: State) -> Self {
        Self {
            state,
            memo: None,
            slot: None,
        }
    }

    pub(crate) fn stamp(&self) -> Stamp {
        self.state.stamp
    }

    pub(crate) async fn answer(self, queries: Vec<Query>, limits: &Limits) -> Result<Answers> {
        let mut room = limits.max_reply_size.as_u64() as usize;
        if queries.is_empty() {
            return self.evaluate(&[], &mut room, &AtomicBool::new(false));
        }
        limits
            .evaluate(move |stop| self.evaluate(&queries, &mut room, stop))
            .await
    }

    /// The answers may take `room` bytes of memory, and it is left with the rest.
    pub(crate) fn evaluate(
        mut self,
        queries: &[Query],
        room: &mut usize,
        stop: &AtomicBool,
    ) -> Result<Answers> {
        let mut answers = Vec::with_capacity(queries.len());
        for query in queries {
            let answer = self.answer_one(query, stop)?;
            let size = match &answer {
                Answer::Nodes(nodes) => nodes.len() * size_of::<NodeId>(),
                scalar => scalar.text_size(),
            };
            *room = room.checked_sub(size).ok_or_else(|| {
                Problem::of_kind(ProblemKind::TooLarge, "the answers are too large")
                    .of_limit("max-reply-size")
            })?;
            answers.push(answer);
        }
        Ok(Answers {
            stamp: self.state.stamp,
            answers,
            document: Some(self.state.document),
            report: None,
        })
    }

    fn answer_one(&mut self, query: &Query, stop: &AtomicBool) -> Result<Answer> {
        let document = &self.state.document;
        let evaluation = Evaluation {
            stop: Some(stop),
            memo: self.memo.as_deref(),
            ..Evaluation::on(document)
        };
        let started = Instant::now();
        let value = evaluation.value(query.expr(), NodeId::ROOT);
        let answer = value.map(|value| Answer::new(value, document));
        // A query that ran out of time counts too, so that it has an index when it is asked again.
        if let Some(slot) = &self.slot
            && let Some(indexed) = slot.after_query(&self.state, started.elapsed())
        {
            (self.state, self.memo) = indexed;
        }
        Ok(answer?)
    }
}
