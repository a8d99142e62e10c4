//! Patterns in which most documents have no answer.

use minview_protocol::wire::ManyRequest;

use super::*;

const DOCUMENTS: usize = 300;

async fn world(tiers: usize) -> World {
    let world = World::new(0, &vec![150 * SECOND; tiers]).await;
    let origin = world.origin();
    let put = async |index| {
        origin
            .put(&format!("c/{index}"), format!("<r><n>w{index}.</n></r>"))
            .await
    };
    futures_util::future::try_join_all((0..DOCUMENTS).map(put))
        .await
        .unwrap();
    world
}

async fn found(client: Client, query: &str) -> Vec<(String, u64, Vec<String>)> {
    let request = ManyRequest::new("c/*", QueryRequest::new([query]));
    let documents = client
        .query_many(&request)
        .await
        .unwrap()
        .0
        .documents
        .into_iter();
    documents
        .map(|named| {
            (
                named.name,
                named.message.version,
                named.message.results[0].to_strings(),
            )
        })
        .collect()
}

#[tokio::test(start_paused = true)]
async fn an_empty_answer_is_one_exchange_and_names_no_document() {
    let world = world(2).await;
    for (number, query) in ["//n[contains(., 'none')]", "count(/r/x)"]
        .into_iter()
        .enumerate()
    {
        assert_eq!(
            found(world.proxy(), query).await,
            found(world.origin(), query).await
        );
        assert_eq!(world.links[1].count("/survey"), number + 1);
        assert_eq!(world.links[1].count(FETCH), 0);
    }
}

#[tokio::test(start_paused = true)]
async fn a_survey_ahead_of_the_feed_is_not_believed_of_an_older_version() {
    let world = world(1).await;
    found(world.proxy(), "/r/x").await;
    world.links[0].hold(FEED);
    let expected = found(world.origin(), "//n[. = 'w7.' or . = 'w8.']").await;
    let delete = UpdateRequest::new([Op::Delete {
        target: "//n".into(),
    }]);
    world.origin().update("c/7", &delete, None).await.unwrap();
    assert_eq!(
        found(world.proxy(), "//n[. = 'w7.' or . = 'w8.']").await,
        expected
    );
    assert_eq!(world.links[0].count("/survey"), 2);
}
