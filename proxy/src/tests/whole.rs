//! The whole document as a view.

use serde_json::json;

use super::*;

const FILES: [&str; 5] = [
    "<r><a>1</a></r>",
    "<?xml version='1.0'?>\n<!-- head -->\n<?style a?>\n<r><a/></r>\n<!-- tail -->\n",
    "<?xml version=\"1.0\"?>\r\n<r>\r\n  <a b='&#10;'></a>\r\n</r>\r\n",
    "<!DOCTYPE r [<!ENTITY e 'é'><!ATTLIST a k CDATA '9'>]>\n<r xmlns:p='urn:p'><a>&e;<![CDATA[<]]></a></r>",
    "<?xml version='1.1'?><r><a>&#1;&#x85;</a></r>",
];

async fn assert_same(world: &World) {
    settle().await;
    let expected = world.origin().get("doc").await.unwrap();
    assert_eq!(world.proxy().get("doc").await.unwrap(), expected);
}

#[tokio::test(start_paused = true)]
async fn it_is_the_origins_to_the_byte_and_small_changes_cost_no_request() {
    let world = World::new(0, &[150 * SECOND; 2]).await;
    for file in FILES {
        world.origin().put("doc", file).await.unwrap();
        settle().await;
        world.ask("doc", "/r/a").await.unwrap().unwrap();
        assert_same(&world).await;
        let requests = world.links[1].count("/");
        for op in [
            json!({"op": "insert", "target": "/r/a", "xml": "<b>two\nlines</b>"}),
            json!({"op": "insert", "target": "/r", "position": "before", "xml": "<!-- new -->"}),
            json!({"op": "delete", "target": "/comment()"}),
        ] {
            let update = UpdateRequest::new([serde_json::from_value::<Op>(op).unwrap()]);
            world.origin().update("doc", &update, None).await.unwrap();
            assert_same(&world).await;
        }
        assert_eq!(world.links[1].count("/"), requests, "{file}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_prolog_is_never_joined_to_the_nodes_of_another_file() {
    let world = World::new(0, &[150 * SECOND]).await;
    world.origin().put("doc", FILES[1]).await.unwrap();
    world.links[0].hold("/prolog");
    let proxy = world.proxy();
    let asked = tokio::spawn(async move { proxy.get("doc").await });
    world.links[0].until_count("/prolog", 1).await;
    world.origin().put("doc", FILES[3]).await.unwrap();
    settle().await;
    world.links[0].release("/prolog");
    assert_eq!(asked.await.unwrap(), world.origin().get("doc").await);
}
