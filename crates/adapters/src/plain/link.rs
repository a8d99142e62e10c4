//! One request about one document of a plain origin, and what its reply means.

use std::sync::Arc;

use minview_protocol::client::{Http, Reply, Request};
use minview_protocol::{DocumentName, Problem, ProblemKind, Result};
use minview_views::plain::{Dialect, PlainOrigin};
use minview_xml::{Document, NodeId, ReadOptions};

use super::template::Template;
use crate::credentials::Credentials;

/// How much of an error's text is passed on.
const MAX_QUOTED: usize = 300;

pub(super) struct Server {
    http: Http,
    pub(super) template: Template,
    credentials: Credentials,
}

pub(super) struct Link {
    pub(super) server: Arc<Server>,
    pub(super) name: DocumentName,
    /// `None` before the server has been examined.
    pub(super) dialect: Option<Dialect>,
}

impl Server {
    pub(super) fn new(http: Http, template: Template, credentials: Credentials) -> Self {
        let http = http.with_headers(credentials.headers());
        Self {
            http,
            template,
            credentials,
        }
    }

    /// Only a request shows whether an outbound proxy reaches the server. Any reply of the server's
    /// own will do.
    pub(super) async fn check_by_proxy(&self) -> Result<()> {
        let status = self
            .http
            .send_once(Request::get(self.template.example.clone()))
            .await?
            .status;
        if matches!(status.as_u16(), 407 | 502..=504) {
            return Err(Problem::upstream(format!(
                "the outbound proxy answered {status}"
            )));
        }
        Ok(())
    }
}

impl Link {
    async fn send(&self, xpath: &str) -> Result<Reply> {
        let server = &self.server;
        let reply = server
            .http
            .send(server.template.request(&self.name, xpath)?)
            .await?;
        let words = || {
            let text = server
                .credentials
                .hidden_in(&String::from_utf8_lossy(&reply.body));
            text.trim().chars().take(MAX_QUOTED).collect::<String>()
        };
        match reply.status.as_u16() {
            200 => Ok(reply),
            404 | 410 => Err(self.no_document()),
            400 | 413 | 414 | 422 => Err(Problem::impossible(format!(
                "the origin rejects the query: {}",
                words()
            ))),
            401 | 403 => Err(Problem::upstream(format!(
                "the origin answered {}; see --origin-password and --origin-header",
                reply.status
            ))),
            _ => Err(Problem::upstream(format!(
                "the origin answered {}: {}",
                reply.status,
                words()
            ))),
        }
    }

    /// XML reads a bare carriage return as a line feed. That is harmless only if it is no part of
    /// the document's text.
    async fn check_carriage_returns(&self, body: &[u8]) -> Result<()> {
        let has = |text: &[u8]| memchr::memmem::find(body, text).is_some();
        if !body.trim_ascii().contains(&b'\r') || has(b"&#13;") {
            return Ok(());
        }
        let carriage_return = match self.dialect {
            None => return Ok(()),
            Some(Dialect::Xpath1) => "'\r'",
            Some(Dialect::SimplePaths) => "codepoints-to-string(13)",
        };
        let reply = parse(
            &self
                .send(&format!("contains(/*,{carriage_return})"))
                .await?,
        )?;
        if reply.string_value(NodeId::ROOT).trim() == "false" {
            return Ok(());
        }
        Err(Self::garbled(
            "the document's text has carriage returns, and the server does not escape them",
        ))
    }
}

impl PlainOrigin for Link {
    type Error = Problem;

    async fn ask(&self, xpath: String) -> Result<Document> {
        let reply = self.send(&xpath).await?;
        let document = parse(&reply)?;
        self.check_carriage_returns(&reply.body).await?;
        Ok(document)
    }

    fn is_refusal(problem: &Problem) -> bool {
        problem.kind() == ProblemKind::Impossible
    }

    fn garbled(cause: &str) -> Problem {
        Problem::upstream(format!("the origin's reply cannot be used: {cause}"))
    }

    fn no_document(&self) -> Problem {
        Problem::no_document(&self.name)
    }
}

fn parse(reply: &Reply) -> Result<Document> {
    let charset = reply.charset();
    let options = ReadOptions {
        charset: charset.as_deref(),
        ..ReadOptions::default()
    };
    Document::parse_with(&reply.body, options).map_err(|error| {
        let is_page = reply
            .headers
            .get("content-type")
            .is_some_and(|kind| kind.as_bytes().starts_with(b"text/html"));
        let what = if is_page {
            "it is a web page, perhaps for signing in"
        } else {
            "it is not one wrapper element"
        };
        Link::garbled(&format!("{what} ({error})"))
    })
}
