//! Seeded interleavings of queries, updates, evictions, delayed fetches and dropped feeds, against
//! plain evaluation.

use std::collections::BTreeMap;
use std::sync::Arc;

use minview_loadgen::{Fate, Way};
use minview_protocol::wire::{QueryReply, QueryRequest};
use minview_testkit::{
    Dialect, Queries, Rng, parse_operation, parse_query, pick, random_operation, rich_document,
    seeds,
};
use minview_xml::Document;
use minview_xpath::{Answer, evaluate};

use crate::support::*;

/// Every version of the document.
struct Model(BTreeMap<u64, Arc<Document>>);

impl Model {
    fn latest(&self) -> (u64, &Arc<Document>) {
        self.0
            .last_key_value()
            .map(|(version, document)| (*version, document))
            .unwrap()
    }

    async fn put(&mut self, server: &Server, rng: &mut Rng) {
        let xml = rich_document(rng, 3);
        self.0
            .insert(server.put(&xml).await, Document::parse(xml).unwrap().into());
    }

    async fn update(&mut self, server: &Server, rng: &mut Rng) {
        let op = random_operation(rng, Dialect::Full);
        let document = self.latest().1.clone();
        let (target, edit) = parse_operation(&op);
        match (
            document.aim(&evaluate(&target, &document).into_nodes(), &edit),
            server.try_update(op).await,
        ) {
            (Ok(footprint), outcome) => drop(self.0.insert(
                outcome.unwrap().version,
                document.edited(&footprint, &edit).into(),
            )),
            (Err(_), outcome) => assert_eq!(outcome.unwrap_err().status, 422),
        }
    }

    fn check(&self, seed: u64, request: &QueryRequest, reply: &QueryReply) {
        let document = &self.0[&reply.version];
        assert_eq!(reply.results.len(), request.queries.len());
        for (query, result) in request.queries.iter().zip(&reply.results) {
            let expected =
                Answer::new(evaluate(&parse_query(query), document), document).to_strings();
            assert_eq!(
                result.to_strings(),
                expected,
                "seed {seed}: {query} at version {}",
                reply.version
            );
        }
    }
}

#[tokio::test]
async fn every_answer_is_exact_at_the_version_that_it_names() {
    let mut evictions = 0.0;
    for (seed, mut rng) in seeds(12) {
        let folder = tempfile::tempdir().unwrap();
        let size = pick(&mut rng, &["30kB", "100kB", "10MB"]);
        let flags = [
            "--origin-http2",
            "off",
            "--cache-size",
            size,
            "--cache-dir",
            folder.path().to_str().unwrap(),
        ];
        let mut pair = Pair::with("<r/>", &[], &flags).await;
        let mut model = Model(BTreeMap::new());
        model.put(&pair.origin, &mut rng).await;
        let pool: Vec<String> = (0..20)
            .map(|_| Queries::new(&mut rng, Dialect::Full).query())
            .collect();
        let draw = |rng: &mut Rng| set((0..rng.u8(1..4)).map(|_| &pool[rng.usize(..pool.len())]));
        let watched = draw(&mut rng);
        let mut subscriber = Subscriber::new(&pair.proxy, watched.clone()).await;
        for _ in 0..20 {
            if rng.u8(..8) == 0 {
                evictions += pair.proxy.metric("evictions").await;
                if rng.bool() {
                    pair.proxy.terminate().await
                } else {
                    pair.proxy.kill().await
                }
                pair.proxy.process.child.wait().await.unwrap();
                model.update(&pair.origin, &mut rng).await;
                pair.proxy = Server::proxy(&pair.link.url(), &flags).await;
                subscriber.watch.move_to(pair.proxy.client.clone());
            }
            let held = pick(&mut rng, &["/extract", "/v1/feeds/", "nothing"]);
            let mut readers = Vec::new();
            pair.link.intercept(move |way, request, _| {
                if way == Way::Down && request.contains(held) {
                    Fate::Hold
                } else {
                    Fate::Pass
                }
            });
            let mut written = 0;
            for _ in 0..rng.u8(2..10) {
                match rng.u8(..24) {
                    0 => model.put(&pair.origin, &mut rng).await,
                    1 => pair.link.cut(),
                    2..8 => model.update(&pair.origin, &mut rng).await,
                    8..11 => {
                        let before = model.latest().0;
                        model.update(&pair.proxy, &mut rng).await;
                        written = Some(model.latest().0)
                            .filter(|&version| version > before)
                            .unwrap_or(written);
                    }
                    _ => {
                        let min_version = rng.bool().then_some(model.latest().0);
                        let request = QueryRequest {
                            min_version,
                            ..draw(&mut rng)
                        };
                        let client = pair.proxy.client.clone();
                        let least = written.max(min_version.unwrap_or(0));
                        readers.push(tokio::spawn(async move {
                            (client.query(DOC, &request).await, request, least)
                        }));
                    }
                }
            }
            pair.link.heal();
            for reader in readers {
                let (outcome, request, least) = reader.await.unwrap();
                let reply = outcome.unwrap_or_else(|problem| panic!("seed {seed}: {problem}"));
                assert!(reply.version >= least, "seed {seed}");
                model.check(seed, &request, &reply);
            }
            let expected = pair.origin.client.query(DOC, &watched).await.unwrap();
            while subscriber.held.results != expected.results {
                subscriber.next().await;
                model.check(seed, &watched, &subscriber.held);
            }
        }
        evictions += pair.proxy.metric("evictions").await;
    }
    assert!(evictions > 0.0);
}
