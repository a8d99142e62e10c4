//! Asking many documents at once, and a subscriber to them that folds its events.

use std::collections::BTreeMap;

use minview_protocol::client::{ManyEvent, ManyWatch};
use minview_protocol::wire::{ManyRequest, QueryReply, QueryResult};

use super::{Server, set, soon};

/// By name, the results of the documents that have any.
pub(crate) type Results = BTreeMap<String, Vec<QueryResult>>;

pub(crate) fn many(pattern: &str, queries: &[&str]) -> ManyRequest {
    ManyRequest::new(pattern, set(queries.iter().copied()))
}

pub(crate) fn fresh(mut request: ManyRequest) -> ManyRequest {
    request.set.fresh = true;
    request
}

impl Server {
    pub(crate) async fn ask_many(&self, request: &ManyRequest) -> Results {
        let documents = self.client.query_many(request).await.unwrap().0.documents;
        assert!(documents.is_sorted_by(|a, b| a.name < b.name));
        documents
            .into_iter()
            .map(|one| (one.name, one.message.results))
            .collect()
    }
}

pub(crate) struct ManySubscriber {
    watch: ManyWatch,
    held: BTreeMap<String, QueryReply>,
    pub(crate) events: Vec<ManyEvent>,
}

impl ManySubscriber {
    pub(crate) async fn new(client: &minview_protocol::Client, request: &ManyRequest) -> Self {
        Self {
            watch: client.watch_many(request.clone()).await.unwrap(),
            held: BTreeMap::new(),
            events: Vec::new(),
        }
    }

    pub(crate) async fn reach(&mut self, expected: &Results) {
        while self.results() != *expected {
            let event = soon(self.watch.next(|_| {})).await.unwrap();
            match self.events.push_mut(event).clone() {
                ManyEvent::Snapshot(one) => _ = self.held.insert(one.name, one.message),
                ManyEvent::Delta(one) => self
                    .held
                    .get_mut(&one.name)
                    .unwrap()
                    .apply(one.message)
                    .unwrap(),
                ManyEvent::Deleted(name) => _ = self.held.remove(&name).unwrap(),
                _ => self.held.clear(),
            }
        }
    }

    fn results(&self) -> Results {
        let has_answer = |result: &QueryResult| !result.to_strings().is_empty();
        let answered = self
            .held
            .iter()
            .filter(|(_, reply)| reply.results.iter().any(has_answer));
        answered
            .map(|(name, reply)| (name.clone(), reply.results.clone()))
            .collect()
    }
}
