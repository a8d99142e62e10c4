//! DTDs, from the origin's enforcement to the proxy's proofs.

use serde_json::json;

use crate::support::*;

pub(crate) const DTD: &str = "<!ELEMENT shop (aisle+, staff)> <!ELEMENT aisle (item*)> <!ATTLIST aisle id ID #REQUIRED>
    <!ELEMENT item (name)> <!ATTLIST item price CDATA #REQUIRED  near IDREF #IMPLIED  stock CDATA '0'>
    <!ELEMENT name (#PCDATA)> <!ELEMENT staff EMPTY>";

#[tokio::test]
async fn attaching_changes_no_answer_but_that_of_id() {
    let pair = Pair::new(SHOP).await;
    assert_eq!(pair.proxy.ask("count(id('s'))").await, ["0"]);
    pair.proxy
        .client
        .set_dtd(DOC, Some(DTD.into()))
        .await
        .unwrap();
    assert_eq!(pair.proxy.ask("count(id('s'))").await, ["1"]);
    assert_eq!(pair.proxy.ask("/").await, [SHOP]);
}

#[tokio::test]
async fn only_the_end_result_of_a_write_must_be_valid() {
    let mut pair = Pair::new(SHOP).await;
    let problem = pair
        .proxy
        .client
        .set_dtd(DOC, Some(DTD.replace("item (name)", "item (name, name)")))
        .await
        .unwrap_err();
    assert_eq!(
        (problem.status, problem.path.as_deref()),
        (422, Some("/shop/aisle[1]/item[1]"))
    );
    let version = pair
        .proxy
        .client
        .set_dtd(DOC, Some(DTD.into()))
        .await
        .unwrap()
        .version;
    pair.origin.kill().await;
    pair.revive(&[]).await;
    let remove_name = json!({"op": "delete", "target": "//item[1]/name"});
    let dangling = json!({"op": "set-attribute", "target": "//item", "name": "near", "value": "x"});
    for op in [remove_name.clone(), dangling, set_value("//@id", "same")] {
        assert_eq!(pair.proxy.try_update(op).await.unwrap_err().status, 422);
    }
    assert_eq!(
        pair.proxy
            .client
            .put(DOC, "<shop/>")
            .await
            .unwrap_err()
            .status,
        422
    );
    assert_eq!(
        pair.proxy
            .update(json!([remove_name, insert("//item[1]", "<name/>")]))
            .await,
        version + 1
    );
}

#[tokio::test]
async fn the_proxy_reasons_with_a_dtd_for_just_as_long_as_it_is_attached() {
    let pair = Pair::new(SHOP).await;
    let impossible = "//staff/item";
    pair.proxy.ask("//item").await;
    let version = pair
        .origin
        .client
        .set_dtd(DOC, Some(DTD.into()))
        .await
        .unwrap()
        .version;
    let before = pair.proxy.origin_requests().await;
    assert_eq!(pair.proxy.ask_at(version, impossible).await, [""; 0]);
    assert_eq!(
        pair.proxy.ask("//name[. = 'saw']").await,
        ["<name>saw</name>"]
    );
    assert_eq!(pair.proxy.origin_requests().await, before);
    let explained = pair
        .proxy
        .client
        .explain(DOC, &set([impossible, "/shop/aisle[@id]"]))
        .await
        .unwrap()
        .queries;
    assert_eq!(
        [&explained[0].rules[0].rule, &explained[1].rules[0].rule],
        ["empty", "redundant"]
    );
    assert_eq!(explained[1].rewritten.as_deref(), Some("/shop/aisle"));
    pair.origin.client.set_dtd(DOC, None).await.unwrap();
    let version = pair.origin.update(insert("//staff", "<item/>")).await;
    assert_eq!(pair.proxy.ask_at(version, impossible).await, ["<item/>"]);
}
