//! Views that are pinned, and views that are evicted to the disk.

use bytesize::ByteSize;
use tokio::time::sleep;

use super::*;

fn rows(count: usize) -> String {
    let row = |index| format!("<i id='{index}'><v>{index}</v></i>");
    format!("<r>{}</r>", String::from_iter((0..count).map(row)))
}

fn small_cache() -> Config {
    Config {
        cache_size: ByteSize::kb(600),
        http2: false,
        ..Config::new("http://localhost")
    }
}

/// Asks for the rows of 30 documents, which do not fit together, and checks the answers.
async fn read_all(world: &World, query: &str) {
    for index in 0..30 {
        let name = format!("d{index}");
        let expected = world
            .origin()
            .query(&name, &QueryRequest::new([query]))
            .await
            .unwrap();
        assert_gives(
            world.ask(&name, query),
            expected.version,
            &expected.results[0].to_strings().concat(),
        )
        .await;
    }
}

async fn fill(world: &World) {
    for index in 0..30 {
        world
            .origin()
            .put(&format!("d{index}"), rows(2000))
            .await
            .unwrap();
    }
    read_all(world, "/r/i").await;
}

#[tokio::test(start_paused = true)]
async fn evicted_views_come_back_from_the_disk_up_to_date() {
    let folder = tempfile::tempdir().unwrap();
    let config = Config {
        cache_dir: Some(folder.path().into()),
        cache_dir_size: Some(ByteSize::mb(20)),
        ..small_cache()
    };
    let world = World::of(0, vec![config]).await;
    fill(&world).await;
    assert!(world.proxy().status().await.unwrap().views < 15);
    let fetches = world.links[0].count(FETCH);
    for query in ["/r/i", "/r/i[@id = 7]/v", "/r/i[last()]"] {
        for index in 0..30 {
            let name = format!("d{index}");
            world
                .origin()
                .update(&name, &insert("<i id='7'><v>new</v></i>"), None)
                .await
                .unwrap();
        }
        settle().await;
        read_all(&world, query).await;
        assert_eq!(world.links[0].count(FETCH), fetches, "{query}");
    }

    // A shelf of a document that has been replaced since must not be used as it is.
    world.origin().put("d0", "<other/>").await.unwrap();
    settle().await;
    read_all(&world, "/r/i").await;
}

#[tokio::test(start_paused = true)]
async fn a_pinned_view_waits_for_its_document_and_then_stays_current_and_cached() {
    let mut config = small_cache();
    config.pins.push((
        "shop/*".parse().unwrap(),
        "//p:item[@price > ../@least]".into(),
    ));
    let world = World::of(0, vec![config]).await;
    let mut request = QueryRequest::new(["//q:item[@price > ../@least]"]);
    request.namespaces.insert("q".into(), "urn:shop".into());
    let assert_is_held = async |version, nodes: &str| {
        sleep(SECOND).await;
        let fetches = world.links[0].count(FETCH);
        assert_gives(world.ask_for("shop/a", request.clone()), version, nodes).await;
        assert_eq!(world.links[0].count(FETCH), fetches);
    };
    sleep(100 * SECOND).await;
    let shop = |least| format!("<r xmlns:p='urn:shop' least='{least}'><p:item price='5'/></r>");
    world.origin().put("shop/a", shop(9)).await.unwrap();
    assert_is_held(1, "").await;
    world.origin().put("shop/a", shop(1)).await.unwrap();
    sleep(SECOND).await;
    fill(&world).await;
    sleep(100 * SECOND).await;
    assert_is_held(2, r#"<p:item xmlns:p="urn:shop" price="5"/>"#).await;
}

#[tokio::test]
async fn a_bad_pin_stops_the_start_with_its_offset() {
    let mut config = small_cache();
    config
        .pins
        .push(("doc".parse().unwrap(), "//p:a[q:b = ]".into()));
    assert_eq!(Proxy::new(config).await.err().unwrap().offset, Some(12));
}

#[tokio::test(start_paused = true)]
async fn no_more_requests_are_in_flight_than_allowed() {
    let config = Config {
        origin_concurrency: 2.try_into().ok(),
        ..small_cache()
    };
    let world = World::of(0, vec![config]).await;
    let names = ["a", "b", "c", "d", "e"];
    for name in names {
        world.origin().put(name, "<r/>").await.unwrap();
        world.proxy().head(name, false).await.unwrap();
    }
    world.links[0].hold(FETCH);
    let asked = names.map(|name| world.ask(name, "/r"));
    sleep(SECOND).await;
    assert_eq!(world.links[0].count(FETCH), 2);
    world.links[0].release(FETCH);
    for asked in asked {
        assert_gives(asked, 1, "<r/>").await;
    }
}
