//! A plain origin on sxd-document and sxd-xpath, an engine that shares no code with minview.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use axum::Form;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use minview_loadgen::Relay;
use minview_xml::{escape_attribute, escape_text};
use sxd_document::dom::{ChildOfElement, Element};
use sxd_xpath::Value;

/// It has the document `doc`, and refuses a query that has the word `forbidden`.
pub(crate) struct PlainOrigin {
    xml: Arc<Mutex<String>>,
    pub(crate) link: Relay,
}

impl PlainOrigin {
    pub(crate) async fn start(xml: &str) -> Self {
        let (xml, listener) =
            (Arc::new(Mutex::new(xml.to_owned())), tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap());
        let link = Relay::start(&listener.local_addr().unwrap().to_string()).await.unwrap();
        let routes = axum::Router::new().route("/db/{doc}", axum::routing::any(answer)).with_state(xml.clone());
        tokio::spawn(async { axum::serve(listener, routes).await });
        Self { xml, link }
    }

    pub(crate) fn url(&self) -> String {
        format!("{}/db/{{doc}}?query={{xpath}}", self.link.url())
    }

    pub(crate) fn replace(&self, xml: &str) {
        *self.xml.lock().unwrap() = xml.into();
    }
}

async fn answer(
    xml: State<Arc<Mutex<String>>>,
    doc: Path<String>,
    form: Form<HashMap<String, String>>,
) -> Result<String, StatusCode> {
    if *doc != "doc" {
        return Err(StatusCode::NOT_FOUND);
    }
    let (package, query) = (sxd_document::parser::parse(&xml.lock().unwrap()).unwrap(), &form["query"]);
    let document = package.as_document();
    let value = sxd_xpath::evaluate_xpath(&document, query).ok().filter(|_| !query.contains("forbidden"));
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
    out.extend(element.name().namespace_uri().map(|uri| format!(" xmlns='{uri}'")));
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
