//! A plain origin: any HTTP server that takes one XPath 1.0 expression and replies with copies.

use std::sync::Arc;

use async_trait::async_trait;
use minview_protocol::client::{Http, Reply, Request, Url};
use minview_protocol::service::Upload;
use minview_protocol::wire::DocumentInfo;
use minview_protocol::{Caller, DocumentName, Problem, Result, blocking};
use minview_views::plain::{self, PlainOrigin};
use minview_views::{Order, Plan, Supply};
use minview_xml::{Document, ReadOptions};
use minview_xpath::Expr;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use super::Kind;
use super::journal::{Database, Mark, Prepared, Write};
use crate::Config;

/// A longer URL is sent as a form. Servers commonly take 4 kB at least.
const MAX_URL: usize = 3500;
const MAX_REQUESTS: usize = 8;
/// All but what every server reads as itself in a query string.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'_')
    .remove(b'.')
    .remove(b'/')
    .remove(b':')
    .remove(b'@')
    .remove(b'*')
    .remove(b'(')
    .remove(b')')
    .remove(b',')
    .remove(b'!')
    .remove(b' ');

pub(super) struct Plain(Arc<Server>);

struct Server {
    http: Http,
    /// The URL without the parameter for the expression, with `{doc}` in it.
    template: String,
    parameter: String,
    address: (String, u16),
    requests: Semaphore,
    /// Whether to find out that it is up before views expire, so that they can stand in if it is not.
    probes: bool,
}

/// One document there.
struct Link {
    server: Arc<Server>,
    name: DocumentName,
}

impl Plain {
    pub(super) fn new(config: &Config) -> Result<Self> {
        let wrong = |cause| {
            Problem::malformed(format!(
                "a plain --origin has the form http://host/any/{{doc}}?query={{xpath}}: {cause}"
            ))
        };
        let (base, query) = config.origin.split_once('?').unwrap_or((&config.origin, ""));
        let (ours, others): (Vec<&str>, Vec<&str>) = query.split('&').partition(|pair| pair.ends_with("={xpath}"));
        let [parameter] = ours[..] else { return Err(wrong("`{xpath}` must be the whole value of one parameter")) };
        let template = if others.is_empty() { base.into() } else { format!("{base}?{}", others.join("&")) };
        let urls = ["a", "b"].map(|name| Url::parse(&template.replace("{doc}", name)).ok());
        let [Some(url), Some(other)] = urls else { return Err(wrong("it is no URL")) };
        if url.authority() != other.authority() {
            return Err(wrong("`{doc}` must come after the host"));
        }
        Ok(Self(Arc::new(Server {
            http: Http::new(&url, config.link.clone())?,
            template,
            parameter: parameter.trim_end_matches("{xpath}").into(),
            address: (
                url.host_str().unwrap_or_default().trim_matches(['[', ']']).into(),
                url.port_or_known_default().unwrap_or_default(),
            ),
            requests: Semaphore::new(MAX_REQUESTS),
            probes: config.stale_if_error,
        })))
    }

    fn link(&self, name: &DocumentName) -> Link {
        Link { server: self.0.clone(), name: name.clone() }
    }
}

#[async_trait]
impl Database for Plain {
    const KIND: Kind = Kind::Plain;

    async fn ready(&self) -> Result<()> {
        let connection = tokio::net::TcpStream::connect(&self.0.address).await;
        connection.map(drop).map_err(|error| Problem::upstream(format!("the origin cannot be reached: {error}")))
    }

    async fn list(&self) -> Result<Option<Vec<DocumentInfo>>> {
        Ok(None)
    }

    async fn mark(&self, name: &DocumentName) -> Result<Option<Mark>> {
        if self.0.probes
            && let Err(problem) = self.link(name).ask("1".into()).await
            && problem.is_outage()
        {
            return Err(problem);
        }
        Ok(Some(Mark::new()))
    }

    async fn fetch(&self, name: &DocumentName, plan: &Arc<Plan>, order: Order) -> Result<(Mark, Supply)> {
        let (link, plan, caller, left) = (self.link(name), plan.clone(), Caller::current(), CancellationToken::new());
        let _stop_if_dropped = left.clone().drop_guard();
        // Planning, parsing and rebuilding alternate with the requests, so all of it gets a thread of its own.
        blocking(move || {
            let wanted: Vec<Expr> = plan.wanted().map(|view| view.expr().clone()).collect();
            let fetch = caller.scope(left.run_until_cancelled(plain::Plan::new(&wanted).fetch(&link, order)));
            let fetched = tokio::runtime::Handle::current()
                .block_on(fetch)
                .ok_or_else(|| Problem::busy("the client has left"))?;
            Ok((Mark::new(), Supply::copied(fetched?)))
        })
        .await
    }

    fn check_writable(&self) -> Result<()> {
        Err(read_only())
    }

    async fn stage(&self, _: &DocumentName, _: Upload) -> Result<String> {
        Err(read_only())
    }

    async fn discard(&self, _: &str) {}

    async fn prepare(&self, _: &DocumentName, _: Write<'_>) -> Result<Prepared> {
        Err(read_only())
    }

    async fn commit(&self, _: &Prepared, _: tokio::time::Instant) -> Result<()> {
        Err(read_only())
    }
}

impl Link {
    fn request(&self, xpath: &str) -> Result<Request> {
        let Server { template, parameter, .. } = &*self.server;
        let pair = format!("{parameter}{}", utf8_percent_encode(xpath, ESCAPED).to_string().replace(' ', "+"));
        let base = template.replace("{doc}", &self.name.encoded().to_string());
        let url = |text: &str| Url::parse(text).map_err(Problem::malformed);
        Ok(if base.len() + pair.len() < MAX_URL {
            Request::get(url(&format!("{base}{}{pair}", if base.contains('?') { '&' } else { '?' }))?)
        } else {
            Request::get(url(&base)?).with_body("application/x-www-form-urlencoded", pair)
        })
    }
}

impl PlainOrigin for Link {
    type Error = Problem;

    async fn ask(&self, xpath: String) -> Result<Document> {
        let _turn = self.server.requests.acquire().await;
        let reply = self.server.http.send(self.request(&xpath)?).await?;
        let Reply { status, body, .. } = &reply;
        let words = || String::from_utf8_lossy(&body[..body.len().min(300)]).trim().to_owned();
        match status.as_u16() {
            200 => {
                let charset = reply.charset();
                let options = ReadOptions { charset: charset.as_deref(), ..ReadOptions::default() };
                Document::parse_with(body, options).map_err(|error| Self::garbled(&error.to_string()))
            }
            404 | 410 => Err(Problem::no_document(&self.name)),
            400 | 413 | 414 | 422 => Err(Problem::impossible(format!("the origin rejects the query: {}", words()))),
            _ => Err(Problem::upstream(format!("the origin answered {status}: {}", words()))),
        }
    }

    fn is_refusal(problem: &Problem) -> bool {
        problem.status == 422
    }

    fn garbled(cause: &str) -> Problem {
        Problem::upstream(format!("the origin's reply is garbled: {cause}"))
    }
}

fn read_only() -> Problem {
    Problem::impossible("a plain origin takes no writes through the proxy; write to it directly, then call `notify`")
}
