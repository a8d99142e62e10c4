//! A plain origin: an HTTP server that takes one XPath expression and replies with copies.

mod link;
mod template;

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use link::{Link, Server};
use minview_protocol::client::Http;
use minview_protocol::service::Upload;
use minview_protocol::wire::DocumentInfo;
use minview_protocol::{Caller, DocumentName, Problem, Result, blocking};
use minview_views::plain::{self, Dialect, PlainOrigin};
use minview_views::{Order, Plan, Supply};
use minview_xpath::Expr;
use parking_lot::Mutex;
use template::Template;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::credentials::Credentials;
use super::journal::{Database, Mark, Prepared, Write};
use super::{Kind, Planning};
use crate::Config;

/// The server behind a URL can be replaced, so what it is gets asked again after this long.
const EXAM_LIFE: Duration = Duration::from_secs(600);

pub(super) struct Plain {
    server: Arc<Server>,
    /// What the last exam found, and when.
    examined: Mutex<Option<(Dialect, Instant)>>,
    /// Whether to find out that it is up before views expire, so that they can stand in if it is not.
    probes: bool,
}

impl Plain {
    pub(super) fn new(config: &Config) -> Result<Self> {
        let template = Template::parse(&config.origin)?;
        let http = Http::new(&template.example, config.link.clone())?;
        let credentials = Credentials::new(&template.example, config)?;
        let server = Arc::new(Server::new(http, template, credentials));
        Ok(Self { server, examined: Mutex::default(), probes: config.stale_if_error })
    }

    fn dialect(&self) -> Option<Dialect> {
        self.examined.lock().map(|(dialect, _)| dialect)
    }

    fn link(&self, name: &DocumentName) -> Link {
        Link { server: self.server.clone(), name: name.clone(), dialect: self.dialect() }
    }

    async fn examine(&self, name: &DocumentName) -> Result<Dialect> {
        let dialect = plain::examine(&self.link(name)).await.map_err(|problem| {
            if Link::is_refusal(&problem) {
                Problem::upstream(format!("the origin does not answer XPath: {problem}"))
            } else {
                problem
            }
        })?;
        let before = self.examined.lock().replace((dialect, Instant::now()));
        if let Some(note) = self.planning().note().filter(|_| before.is_none_or(|(known, _)| known != dialect)) {
            tracing::warn!("{note}");
        }
        Ok(dialect)
    }
}

#[async_trait]
impl Database for Plain {
    const KIND: Kind = Kind::Plain;

    fn planning(&self) -> Planning {
        if self.dialect() == Some(Dialect::SimplePaths) { Planning::SimplePaths } else { Planning::Copies }
    }

    async fn ready(&self) -> Result<()> {
        let url = &self.server.template.example;
        let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
        let connection = tokio::net::TcpStream::connect((host, url.port_or_known_default().unwrap_or_default())).await;
        connection.map(drop).map_err(|error| Problem::upstream(format!("the origin cannot be reached: {error}")))
    }

    async fn before_first_use(&self, name: &DocumentName) -> Result<()> {
        if self.dialect().is_none() {
            self.examine(name).await?;
        }
        Ok(())
    }

    async fn list(&self) -> Result<Option<Vec<DocumentInfo>>> {
        Ok(None)
    }

    async fn mark(&self, name: &DocumentName) -> Result<Option<Mark>> {
        if self.probes
            && let Err(problem) = self.link(name).ask("1".into()).await
            && problem.is_outage()
        {
            return Err(problem);
        }
        Ok(Some(Mark::new()))
    }

    async fn fetch(&self, name: &DocumentName, plan: &Arc<Plan>, order: Order) -> Result<(Mark, Supply)> {
        let recent = self.examined.lock().filter(|(_, when)| when.elapsed() < EXAM_LIFE);
        let dialect = match recent {
            Some((dialect, _)) => dialect,
            None => self.examine(name).await?,
        };
        let link = self.link(name);
        let wanted: Vec<Expr> = plan.wanted().map(|view| view.expr().clone()).collect();
        let fetch = async move {
            match dialect {
                Dialect::Xpath1 => plain::Plan::new(&wanted).fetch(&link, order).await,
                Dialect::SimplePaths => plain::fetch_simple_paths(&link, &wanted).await,
            }
        };
        let client_left = CancellationToken::new();
        let _stop_if_dropped = client_left.clone().drop_guard();
        let fetch = Caller::current().scope(client_left.run_until_cancelled_owned(fetch));
        // Planning, parsing and rebuilding alternate with the requests, so all of it gets a thread of its own.
        blocking(move || {
            let fetched = tokio::runtime::Handle::current().block_on(fetch);
            let fetched = fetched.ok_or_else(|| Problem::busy("the client has left"))?;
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

fn read_only() -> Problem {
    Problem::impossible("a plain origin takes no writes through the proxy; write to it directly, then call `notify`")
}
