//! Views that are saved and read back.

use minview_testkit::{Dialect, Queries, for_seeds, random_operation, rich_document};
use minview_views::{Cache, Timing};
use minview_xml::{Decoder, Encoder};

use crate::link::Link;

fn read_into(cache: &mut Cache, out: Encoder) {
    let bytes = out.into_bytes();
    let learned = cache.read_learned(&mut Decoder::new(&bytes)).unwrap();
    cache.learn(learned, []);
}

#[test]
fn a_cache_that_is_read_back_answers_as_much() {
    for_seeds(500, |_, mut rng| {
        let mut link = Link::new(&rich_document(&mut rng, 3));
        let first = Queries::new(&mut rng, Dialect::Full).set(4);
        let second = Queries::new(&mut rng, Dialect::Full).set(4);
        link.ask(&first);
        if let Some(operation) = link.write(&random_operation(&mut rng, Dialect::Full), rng.bool())
        {
            link.cache.update_in_time(&operation, &|_| Timing::Before);
        }
        let mut copy = Cache::default();
        let mut out = Encoder::default();
        link.cache.save(&mut out);
        read_into(&mut copy, out);

        let (_, learned) = link.fetch(&[&first[..], &second].concat());
        let mut out = Encoder::default();
        learned.save(rng.bool(), &mut out);
        read_into(&mut copy, out);
        link.cache = copy;
        link.replies.clear();
        link.ask(&first);
        link.ask(&second);
        assert!(link.replies.is_empty());
    });
}
