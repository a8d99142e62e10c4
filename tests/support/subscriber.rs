//! A subscriber that folds its deltas.

use minview_protocol::client::{Watch, WatchEvent};
use minview_protocol::wire::{QueryReply, QueryRequest};

use super::{DOC, Server, soon};

pub(crate) struct Subscriber {
    pub(crate) watch: Watch,
    pub(crate) held: QueryReply,
    pub(crate) snapshots: usize,
}

impl Subscriber {
    pub(crate) async fn new(server: &Server, request: QueryRequest) -> Self {
        let mut watch = server.client.watch(DOC, request).await.unwrap();
        let WatchEvent::Snapshot(held) = soon(watch.next(|_| {})).await.unwrap() else {
            panic!("a delta came first")
        };
        Self {
            watch,
            held,
            snapshots: 1,
        }
    }

    pub(crate) async fn next(&mut self) -> WatchEvent {
        let event = soon(self.watch.next(|_| {})).await.unwrap();
        match event.clone() {
            WatchEvent::Snapshot(reply) => {
                (self.held, self.snapshots) = (reply, self.snapshots + 1)
            }
            WatchEvent::Delta(delta) => self.held.apply(delta).unwrap(),
        }
        event
    }

    /// Reads until it has the answers of `expected`.
    pub(crate) async fn reach(&mut self, expected: &QueryReply) {
        while self.held.results != expected.results {
            self.next().await;
        }
    }

    pub(crate) fn answer(&self, query: usize) -> Vec<String> {
        self.held.results[query].to_strings()
    }
}
