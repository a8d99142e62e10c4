//! A plain origin in front of a minview origin: it takes one XPath, and gives only copies.

use std::net::SocketAddr;

use anyhow::{Context, Result};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::{Request, Response};
use hyper_util::rt::TokioIo;
use minview_protocol::Client;
use minview_protocol::wire::{QueryRequest, QueryResult};
use tokio::net::TcpListener;

/// Serves one document for as long as the program runs.
pub(crate) async fn serve(origin: Client, name: String) -> Result<SocketAddr> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let address = listener.local_addr()?;
    tokio::spawn(async move {
        while let Ok((socket, _)) = listener.accept().await {
            let origin = origin.clone();
            let name = name.clone();
            let _only_slower_without = socket.set_nodelay(true);
            tokio::spawn(async move {
                let respond = hyper::service::service_fn(|request| async {
                    match answer(&origin, &name, request).await {
                        Ok(body) => Response::builder().body(body),
                        Err(error) => Response::builder().status(400).body(error.to_string()),
                    }
                });
                hyper::server::conn::http1::Builder::new()
                    .serve_connection(TokioIo::new(socket), respond)
                    .await
            });
        }
    });
    Ok(address)
}

async fn answer(origin: &Client, name: &str, request: Request<Incoming>) -> Result<String> {
    let in_url = request.uri().query().unwrap_or_default().to_owned();
    let form = request.into_body().collect().await?.to_bytes();
    let mut fields = form_urlencoded::parse(in_url.as_bytes()).chain(form_urlencoded::parse(&form));
    let (_, xpath) = fields.find(|(key, _)| key == "query").context("no query")?;
    let mut body = String::from("<result>");
    for result in origin
        .query(name, &QueryRequest::new([xpath]))
        .await?
        .results
    {
        match result {
            QueryResult::Nodes { nodes } => body.extend(nodes),
            scalar => minview_xml::escape_text(&scalar.to_strings().concat(), &mut body),
        }
    }
    Ok(body + "</result>")
}
