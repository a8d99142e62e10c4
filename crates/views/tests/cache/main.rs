//! The cache against plain evaluation: answering from views, remainders and upkeep.

mod families;
mod functions;
mod link;
mod parts;
mod reuse;
mod saved;
mod stated;
mod upkeep;

use link::Link;
use minview_testkit::{
    Dialect, Queries, Rng, for_seeds, parse_query, pick, plain_document, random_operation, revised,
    rich_document,
};
use minview_views::{Interests, Operation, Query, Source, Timing, Upkeep};
use minview_xml::Diff;

const SHOP: &str = "<shop>\
    <row id='1'><tag>fruit</tag><good sku='a' cost='4'><label>fig</label><kg>1</kg><kg>30</kg></good>\
    <good sku='b' cost='80'><label>yuzu</label><memo>keep<br/>cold</memo></good></row>\
    <row id='2'><good sku='c' cost='9.0'><label>kit</label><good sku='d'><label>cup</label></good></good></row>\
    <sale><good sku='e' cost='2'><label>pen</label></good></sale><crew><hand/><hand/></crew></shop>";

fn world(seed: u64, rng: &mut Rng) -> (Link, Dialect) {
    let (mut link, dialect) = match seed % 3 {
        0 => (Link::new(&plain_document(rng, 3)), Dialect::Downward),
        1 => (Link::new(&plain_document(rng, 3)), Dialect::Common),
        _ => (Link::new(&rich_document(rng, 3)), Dialect::Full),
    };
    link.takes_text = seed % 5 < 2;
    (link, dialect)
}

#[test]
fn answers_from_views_are_the_origins() {
    let mut derived = 0;
    for_seeds(600, |seed, mut rng| {
        let (mut link, dialect) = world(seed, &mut rng);
        for _ in 0..20 {
            let sources = link.ask(&Queries::new(&mut rng, dialect).set(3));
            derived += sources
                .iter()
                .filter(|source| matches!(source, Source::Views { .. }))
                .count();
            // A view of everything would make the rest too easy.
            let views: Vec<Query> = link.cache.views().map(|(view, _)| view.clone()).collect();
            views
                .iter()
                .filter(|view| link.truth(view).text_size() > link.origin.text_size() * 9 / 10)
                .collect::<Vec<_>>()
                .into_iter()
                .for_each(|view| link.cache.forget(view));
            link.cache.compact();
            if seed % 2 == 1 {
                link.cache.index();
            }
        }
    });
    assert!(derived > 3000, "only {derived} answers came from views");
}

#[test]
fn an_update_that_is_called_irrelevant_changes_no_answer() {
    let mut irrelevant = 0;
    for_seeds(900, |seed, mut rng| {
        let (mut link, dialect) = world(seed, &mut rng);
        let queries: Vec<Query> = (0..12)
            .map(|_| parse_query(&Queries::new(&mut rng, dialect).query()).into())
            .collect();
        let mut interests = Interests::default();
        queries.iter().for_each(|query| interests.insert(query));
        for _ in 0..6 {
            let before: Vec<_> = queries
                .iter()
                .map(|query| link.truth(query).to_strings())
                .collect();
            let statement = random_operation(&mut rng, dialect);
            let old = link.origin.clone();
            let Some(operation) = link.write(&statement, rng.u8(..4) > 0) else {
                continue;
            };
            let touched = interests.touched_by(&operation);
            for (query, before) in queries
                .iter()
                .zip(before)
                .filter(|(query, _)| !touched.contains(query))
            {
                assert_eq!(
                    link.truth(query).to_strings(),
                    before,
                    "seed {seed}: {query} after {statement} on {old:?}"
                );
                irrelevant += 1;
            }
        }
    });
    assert!(irrelevant > 20_000, "only {irrelevant} were irrelevant");
}

#[test]
fn views_stay_right_under_updates_evictions_and_late_fetches() {
    for_seeds(900, |seed, mut rng| {
        let (mut link, dialect) = world(seed, &mut rng);
        let queries: Vec<String> = (0..rng.usize(1..8))
            .map(|_| Queries::new(&mut rng, dialect).query())
            .collect();
        let mut late = None;
        for _ in 0..40 {
            let query = pick(&mut rng, &Vec::from_iter(&queries));
            match rng.u8(..16) {
                0..7 => drop(link.ask(&[query])),
                7 => link.cache.forget(&parse_query(query).into()),
                8 if seed % 2 == 1 => link.cache.index(),
                8 => link.cache.compact(),
                9 | 10 => match late.take() {
                    None => late = Some((link.fetch(&[query]).1, Vec::new())),
                    Some((learned, since)) => link.cache.learn(learned, &since),
                },
                _ => {
                    let statement = random_operation(&mut rng, dialect);
                    println!("seed {seed}: {statement} on {:?}", link.origin);
                    let Some(operation) = link.write(&statement, rng.u8(..12) > 0) else {
                        continue;
                    };
                    link.cache.update(&operation);
                    late.iter_mut()
                        .zip([operation])
                        .for_each(|((_, since), operation)| since.push(operation));
                }
            }
        }
    });
}

#[test]
fn views_that_are_repaired_once_for_a_list_of_operations_are_right() {
    let mut patched = 0;
    for_seeds(900, |seed, mut rng| {
        let (mut link, dialect) = world(seed, &mut rng);
        let queries = Queries::new(&mut rng, dialect).set(5);
        for _ in 0..5 {
            queries.iter().for_each(|query| drop(link.ask(&[query])));
            let operations: Vec<Operation> = (0..4)
                .filter_map(|_| link.write(&random_operation(&mut rng, dialect), true))
                .collect();
            let outcomes =
                link.cache
                    .update_all_within(&Vec::from_iter(&operations), &|_| Timing::Unknown, 0);
            patched += outcomes
                .values()
                .filter(|upkeep| **upkeep == Upkeep::Patched)
                .count();
        }
    });
    assert!(patched > 1000, "only {patched} views were patched");
}

#[test]
fn views_that_outlive_the_outline_of_a_change_are_right() {
    let mut kept = 0;
    for_seeds(900, |seed, mut rng| {
        let (mut link, dialect) = world(seed, &mut rng);
        let queries: Vec<String> = (0..rng.usize(1..8))
            .map(|_| Queries::new(&mut rng, dialect).query())
            .collect();
        for _ in 0..6 {
            queries.iter().for_each(|query| drop(link.ask(&[query])));
            let new = revised(&mut rng, &link.origin);
            let diff = Diff::new(&link.origin, &new, pick(&mut rng, &[1000, 2]));
            let Some(revision) = diff.revision() else {
                continue;
            };
            let is_changed = !diff.changes.is_empty();
            link.cache.update(&Operation::revising(&revision));
            link.origin = new.into();
            kept += link.cache.views().len() * usize::from(is_changed);
        }
    });
    assert!(kept > 300, "only {kept} views were kept");
}
