//! Evaluating queries on one version of a document.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use minview_link::Limits;
use minview_protocol::{Problem, ProblemKind, Result};
use minview_server::Answers;
use minview_views::Query;
use minview_xml::NodeId;
use minview_xpath::{Answer, Evaluation, Memo};

use crate::state::State;

pub(crate) async fn answer(
    state: State,
    memo: Option<Arc<Memo>>,
    queries: Vec<Query>,
    limits: &Limits,
) -> Result<Answers> {
    let mut room = limits.max_reply_size.as_u64() as usize;
    if queries.is_empty() {
        return evaluate(state, None, &[], &mut room, &AtomicBool::new(false));
    }
    limits
        .evaluate(move |stop| evaluate(state, memo.as_deref(), &queries, &mut room, stop))
        .await
}

/// The answers may take `room` bytes of memory, and it is left with the rest.
pub(crate) fn evaluate(
    state: State,
    memo: Option<&Memo>,
    queries: &[Query],
    room: &mut usize,
    stop: &AtomicBool,
) -> Result<Answers> {
    let State {
        stamp, document, ..
    } = state;
    let evaluation = Evaluation {
        stop: Some(stop),
        memo,
        ..Evaluation::on(&document)
    };
    let mut answers = Vec::with_capacity(queries.len());
    for query in queries {
        let answer = Answer::new(evaluation.value(query.expr(), NodeId::ROOT)?, &document);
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
        stamp,
        answers,
        document: Some(document),
        report: None,
    })
}
