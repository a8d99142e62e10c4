//! Programs that were written for the first release still compile and run.

use axum::response::IntoResponse;
use minview_protocol::Problem;
use minview_views::Cache;
use minview_xml::{Decoder, Document};
use minview_xpath::Expr;

use crate::support::*;

#[test]
fn a_problem_is_a_reply_of_axum_and_takes_in_the_errors_of_the_reader() {
    let problem = Problem::from(Document::parse("<a>").unwrap_err());
    let reply = problem.into_response();
    assert_eq!(reply.status(), 400);
    assert_eq!(reply.headers()["content-type"], "application/problem+json");
}

#[tokio::test]
async fn a_client_fetches_views_as_a_proxy_does() {
    let pair = Pair::new(SHOP).await;
    let plan = Cache::default().plan_with_paths(&["//name".parse::<Expr>().unwrap().into()]);
    let request = plan.request();
    let head = pair.origin.client.head(DOC, false).await.unwrap();
    let extracted = pair.origin.client.extract(DOC, &request, Some(head));
    let (stamp, reply) = extracted.await.unwrap();
    assert_eq!(stamp, head);
    let reply = request.decode_reply(&mut Decoder::new(&reply), plan.excerpt(), &[]);
    assert_eq!(reply.unwrap().selections.len(), 1);
}
