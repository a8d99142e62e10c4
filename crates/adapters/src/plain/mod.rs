//! A plain origin: an HTTP server that takes one XPath expression and replies with copies.

mod link;
mod template;

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use link::{Link, Server};
use minview_protocol::client::{Http, Url};
use minview_protocol::headers::is_loopback_host;
use minview_protocol::{Caller, DocumentName, Problem, Result, blocking};
use minview_views::family::Form;
use minview_views::plain::{self, Dialect, PlainOrigin};
use minview_views::{CachePlan, Lacks, Order, Supply};
use minview_xpath::Expr;
use parking_lot::Mutex;
use template::Template;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use crate::credentials::Credentials;
use crate::journal::{self, Database, Mark};
use crate::{Origin, Planning, Settings};

/// The server behind a URL can be replaced, so what it is gets asked again after this long.
const EXAM_LIFE: Duration = Duration::from_secs(600);

pub(crate) async fn connect(settings: &Settings) -> Result<Origin> {
    journal::read_only("plain", Arc::new(Plain::new(settings)?), settings).await
}

struct Plain {
    server: Arc<Server>,
    /// What the last exam found, and when.
    examined: Mutex<Option<(Dialect, Instant)>>,
    /// Whether to find out that it is up before views expire, so that they can stand in if it is
    /// not.
    probes: bool,
}

impl Plain {
    fn new(settings: &Settings) -> Result<Self> {
        let template = Template::parse(&settings.url)?;
        let http =
            Http::new(&template.example, settings.link.clone())?.with_token(settings.token.clone());
        let http = http.with_concurrency(settings.concurrency_of_database());
        let credentials = Credentials::new(&template.example, settings)?;
        let server = Arc::new(Server::new(http, template, credentials));
        Ok(Self {
            server,
            examined: Mutex::default(),
            probes: settings.stale_if_error,
        })
    }

    fn dialect(&self) -> Option<Dialect> {
        self.examined.lock().map(|(dialect, _)| dialect)
    }

    fn link(&self, name: &DocumentName) -> Link {
        Link {
            server: self.server.clone(),
            name: name.clone(),
            dialect: self.dialect(),
        }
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
        if let Some(note) = self
            .planning()
            .note()
            .filter(|_| before.is_none_or(|(known, _)| known != dialect))
        {
            tracing::warn!("{note}");
        }
        Ok(dialect)
    }
}

#[async_trait]
impl Database for Plain {
    fn planning(&self) -> Planning {
        if self.dialect() == Some(Dialect::SimplePaths) {
            Planning::SimplePaths
        } else {
            Planning::Copies
        }
    }

    fn lacks(&self) -> Option<Lacks> {
        let lacks = Lacks {
            tables: true,
            form: Form::Copies,
        };
        Some(lacks).filter(|_| self.planning() == Planning::Copies)
    }

    async fn ready(&self) -> Result<()> {
        let url = &self.server.template.example;
        if goes_by_proxy(url) {
            return self.server.check_by_proxy().await;
        }
        let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
        let connection =
            tokio::net::TcpStream::connect((host, url.port_or_known_default().unwrap_or_default()))
                .await;
        connection
            .map(drop)
            .map_err(|error| Problem::upstream(format!("the origin cannot be reached: {error}")))
    }

    async fn before_first_use(&self, name: &DocumentName) -> Result<()> {
        if self.dialect().is_none() {
            self.examine(name).await?;
        }
        Ok(())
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

    async fn fetch(
        &self,
        name: &DocumentName,
        plan: &Arc<CachePlan>,
        order: Order,
    ) -> Result<(Mark, Supply)> {
        let recent = self
            .examined
            .lock()
            .filter(|(_, when)| when.elapsed() < EXAM_LIFE);
        let dialect = match recent {
            Some((dialect, _)) => dialect,
            None => self.examine(name).await?,
        };
        let link = self.link(name);
        let wanted: Vec<Expr> = plan.wanted().map(|view| view.expr().clone()).collect();
        let is_estimate = plan.is_estimate();
        if !wanted.iter().all(Expr::is_core) {
            return Err(crate::abilities::lacks_functions());
        }
        let order = if plan.has_covers() {
            Order::Document
        } else {
            order
        };
        let fetch = async move {
            if let ([query], true) = (&wanted[..], is_estimate) {
                return Ok(vec![plain::fetch_estimate(&link, dialect, query).await?]);
            }
            match dialect {
                Dialect::Xpath1 => plain::MinimalViews::new(&wanted).fetch(&link, order).await,
                Dialect::SimplePaths => plain::fetch_simple_paths(&link, &wanted).await,
            }
        };
        let client_left = CancellationToken::new();
        let _stop_if_dropped = client_left.clone().drop_guard();
        let fetch = Caller::current().scope(client_left.run_until_cancelled_owned(fetch));
        // Planning, parsing and rebuilding alternate with the requests, so all of it gets a thread
        // of its own.
        blocking(move || {
            let fetched = tokio::runtime::Handle::current().block_on(fetch);
            let fetched = fetched.ok_or_else(|| Problem::busy("the client has left"))?;
            Ok((Mark::new(), Supply::copied(fetched?)))
        })
        .await
    }
}

/// Whether `HTTP_PROXY` or one of its kin applies.
fn goes_by_proxy(url: &Url) -> bool {
    let proxies = hyper_util::client::proxy::matcher::Matcher::from_system();
    let is_listed = url
        .as_str()
        .parse()
        .is_ok_and(|uri| proxies.intercept(&uri).is_some());
    is_listed && !url.host_str().is_some_and(is_loopback_host)
}
