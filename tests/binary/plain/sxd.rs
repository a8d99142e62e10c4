//! A plain origin on sxd-document and sxd-xpath, an engine that shares no code with minview.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use axum::Form;
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode, Uri};
use minview_loadgen::Relay;
use minview_xml::{escape_attribute, escape_text};
use sxd_document::dom::{ChildOfElement, Element};
use sxd_xpath::Value;

/// It has one document at `doc` and at `in/doc`, and refuses a query that has the word `forbidden`.
pub(crate) struct PlainOrigin {
    server: Arc<Mutex<Server>>,
    pub(crate) link: Relay,
}

/// It gets a request's headers and the right reply, and gives what is sent.
type Bend = Box<dyn Fn(&HeaderMap, String) -> Result<String, (StatusCode, String)> + Send>;

struct Server {
    xml: String,
    bend: Bend,
}

impl PlainOrigin {
    pub(crate) async fn start(xml: &str) -> Self {
        let server = Arc::new(Mutex::new(Server {
            xml: xml.into(),
            bend: Box::new(|_, reply| Ok(reply)),
        }));
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let link = Relay::start(&listener.local_addr().unwrap().to_string())
            .await
            .unwrap();
        let routes = axum::Router::new()
            .route("/db/{*doc}", axum::routing::any(answer))
            .with_state(server.clone());
        tokio::spawn(async { axum::serve(listener, routes).await });
        Self { server, link }
    }

    pub(crate) fn url(&self) -> String {
        format!("{}/db/{{doc}}?query={{xpath}}", self.link.url())
    }

    pub(crate) fn replace(&self, xml: &str) {
        self.server.lock().unwrap().xml = xml.into();
    }

    pub(crate) fn bend(
        &self,
        bend: impl Fn(&HeaderMap, String) -> Result<String, (StatusCode, String)> + Send + 'static,
    ) {
        self.server.lock().unwrap().bend = Box::new(bend);
    }
}

async fn answer(
    server: State<Arc<Mutex<Server>>>,
    uri: Uri,
    headers: HeaderMap,
    form: Form<HashMap<String, String>>,
) -> Result<String, (StatusCode, String)> {
    if !matches!(uri.path(), "/db/doc" | "/db/in/doc") {
        return Err((StatusCode::NOT_FOUND, String::new()));
    }
    let server = server.lock().unwrap();
    let reply = evaluate(&server.xml, &form["query"]).map_err(|status| (status, String::new()))?;
    (server.bend)(&headers, reply)
}

fn evaluate(xml: &str, query: &str) -> Result<String, StatusCode> {
    let package = sxd_document::parser::parse(xml).unwrap();
    let document = package.as_document();
    let value = sxd_xpath::evaluate_xpath(&document, query)
        .ok()
        .filter(|_| !query.contains("forbidden"));
    let mut reply = String::from("<reply>");
    match value.ok_or(StatusCode::BAD_REQUEST)? {
        Value::Nodeset(nodes) => {
            for node in nodes.document_order() {
                write(node.element().ok_or(StatusCode::BAD_REQUEST)?, &mut reply);
            }
        }
        scalar => escape_text(&scalar.string(), &mut reply),
    }
    Ok(reply + "</reply>")
}

fn write(element: Element<'_>, out: &mut String) {
    let name = element.name().local_part();
    out.extend(["<", name]);
    out.extend(
        element
            .name()
            .namespace_uri()
            .map(|uri| format!(" xmlns='{uri}'")),
    );
    for attribute in element.attributes() {
        out.extend([" ", attribute.name().local_part(), "=\""]);
        escape_attribute(attribute.value(), out);
        out.push('"');
    }
    out.push('>');
    for child in element.children() {
        match child {
            ChildOfElement::Element(child) => write(child, out),
            ChildOfElement::Text(text) => escape_text(text.text(), out),
            _ => {}
        }
    }
    out.extend(["</", name, ">"]);
}
