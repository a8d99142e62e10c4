//! A minview origin, or another minview proxy.

mod batch;
mod features;
mod functions;
mod news;
mod pace;
mod session;

use std::sync::Arc;
use std::time::Duration;

use crate::abilities::{KeepsHistory, Members, Wanted};
use async_trait::async_trait;
use bytes::Bytes;
use minview_link::LinkClient;
use minview_link::Update;
use minview_link::feed::ChangeRecord;
use minview_link::quotes::Inquiry;
use minview_link::survey::Survey;
use minview_protocol::client::{Upload, Url};
use minview_protocol::wire::{
    DocumentInfo, FullStatus, NoticeBody, SourceList, UpdateBody, Updated, VersionList, When,
    Written,
};
use minview_protocol::{
    Caller, Client, Conditions, DocumentName, NamePattern, Problem, ProblemKind, Result, Stamp,
    blocking,
};
use minview_views::extract::{Copies, Reply, Request, Selection};
use minview_views::family::Quote;
use minview_views::{CachePlan, Lacks, Order, Query, Supply};
use minview_xml::{Document, Prolog, ReadOptions};

use crate::credentials::Credentials;
use crate::news::OneByOne;
use crate::{
    EnforcesDtds, FollowsSources, GivesFeed, GivesFiles, GivesViews, ListsDocuments, Origin,
    Planning, Settings, TakesNotices, TakesWrites,
};
use features::Features;
use news::MinviewNews;
use pace::Pace;

/// What a notice is taken to need, at most, to reach the next proxy.
const TIME_ON_THE_WAY: Duration = Duration::from_secs(1);

pub(crate) fn connect(url: &Url, settings: &Settings) -> Result<Origin> {
    let server = Arc::new(Minview::new(url, settings)?);
    let one_by_one = OneByOne {
        kind: "minview",
        feed: server.clone(),
        list: Some(server.clone()),
        limits: settings.limits.clone(),
    };
    Ok(Origin {
        kind: "minview",
        views: server.clone(),
        feed: server.clone(),
        news: Arc::new(MinviewNews::new(server.clone(), one_by_one)),
        has_journal: false,
        notices: server.clone(),
        list: Some(server.clone()),
        files: Some(server.clone()),
        writes: Some(server.clone()),
        dtds: Some(server.clone()),
        past: Some(server.clone()),
        sources: Some(server),
    })
}

struct Minview {
    client: LinkClient,
    features: Features,
    functions: functions::Known,
    pace: Pace,
    max_reply_size: u64,
}

impl Minview {
    fn new(url: &Url, settings: &Settings) -> Result<Self> {
        if settings.nats.is_some() {
            tracing::info!(
                "--nats is not used: the feed of a minview origin is already the log that \
                 replicas share"
            );
        }
        let client =
            Client::new(&settings.url, settings.link.clone())?.with_token(settings.token.clone());
        let client = if settings.http2 {
            client.with_http2()?
        } else {
            client
        };
        let client = match &settings.carrier {
            Some(carrier) => client.with_carrier(carrier.clone()),
            None => client,
        };
        let client = match settings.concurrency {
            Some(limit) => client.with_concurrency(limit.get()),
            None => client,
        };
        let headers = Credentials::new(url, settings)?.headers();
        Ok(Self {
            client: LinkClient(client.with_headers(headers)),
            features: Features::default(),
            functions: Default::default(),
            pace: Pace::within(settings.max_staleness),
            max_reply_size: settings.link.max_reply_size.as_u64(),
        })
    }

    /// Whether the origin honours `conditions`. The first release would ignore them, and write.
    async fn honours(&self, conditions: &Conditions) -> Result<bool> {
        Ok(conditions.is_empty() || self.has_feature(FullStatus::CONDITIONS).await?)
    }

    /// The first release takes a request about the past for a mistake.
    async fn of_past<T>(&self, outcome: Result<T>) -> Result<T> {
        match outcome {
            Err(problem)
                if !problem.is_outage() && !self.has_feature(FullStatus::HISTORY).await? =>
            {
                Err(Problem::impossible("the origin's release keeps no history"))
            }
            outcome => outcome.map_err(of_read),
        }
    }

    async fn has_feature(&self, wanted: &str) -> Result<bool> {
        self.features
            .has(&self.client, wanted)
            .await
            .map_err(of_read)
    }

    /// A client for a write that only the origin can make conditional.
    async fn only_if(&self, name: &DocumentName, conditions: Conditions) -> Result<Client> {
        if self.honours(&conditions).await? {
            return Ok(self.client.only_if(conditions));
        }
        match self.head(name, false, Duration::ZERO).await {
            Err(problem) if problem.kind() == ProblemKind::NoDocument => conditions.check(None)?,
            head => conditions.check(Some(head?.stamp))?,
        }
        Err(Problem::impossible(
            "nothing was written, as the origin's release ignores `If-Match` and \
             `If-None-Match`; upgrade it",
        ))
    }

    /// Fetches all that a plan wants in one request, or in two if it needs the paths first.
    async fn fetch_at_once(
        &self,
        name: &DocumentName,
        plan: &Arc<CachePlan>,
        at: Option<Stamp>,
    ) -> Result<(Stamp, Supply)> {
        let first = plan.clone();
        let (stamp, Reply { selections, copies }) = self
            .extract(
                name,
                plan,
                blocking(move || Ok(first.request())).await?,
                at,
                Vec::new(),
            )
            .await?;
        if copies.is_some() {
            return Ok((stamp, Supply::of_reply(selections, copies)));
        }
        let second = plan.clone();
        let (request, selections) =
            blocking(move || Ok((second.second_request(&selections), selections))).await?;
        let Some(request) = request else {
            return Ok((stamp, Supply::of_reply(selections, None)));
        };
        let (_, Reply { selections, copies }) = self
            .extract(name, plan, request, Some(stamp), selections)
            .await?;
        Ok((stamp, Supply::of_reply(selections, copies)))
    }

    /// Sends one request of a plan. `earlier` is what the request before it selected, and is given
    /// back in front.
    async fn extract(
        &self,
        name: &DocumentName,
        plan: &Arc<CachePlan>,
        request: Request,
        at: Option<Stamp>,
        earlier: Vec<Selection>,
    ) -> Result<(Stamp, Reply<Copies>)> {
        let (stamp, body) = self
            .client
            .extract_against(name.as_str(), &request, at, plan.base())
            .await
            .map_err(of_read)?;
        let plan = plan.clone();
        blocking(move || {
            let reply = plan.read_reply(&request, &body, &earlier);
            let Reply { selections, copies } = reply.map_err(|garbled| {
                Problem::upstream(format!("the origin's reply is garbled: {garbled}"))
            })?;
            Ok((
                stamp,
                Reply {
                    selections: earlier.into_iter().chain(selections).collect(),
                    copies,
                },
            ))
        })
        .await
    }
}

#[async_trait]
impl GivesViews for Minview {
    fn planning(&self) -> Planning {
        Planning::Paths
    }

    fn lacks(&self) -> Option<Lacks> {
        self.known_lacks()
    }

    async fn find_lacks(&self) -> Result<()> {
        self.learn_lacks().await
    }

    fn sends_patches(&self) -> bool {
        true
    }

    async fn ready(&self) -> Result<()> {
        self.client.ready().await?;
        // Readiness takes no token, and the status does.
        self.client.status().await.map(drop).map_err(of_read)
    }

    async fn fetch(
        &self,
        name: &DocumentName,
        plan: &Arc<CachePlan>,
        _: Order,
        at: Option<Stamp>,
    ) -> Result<(Stamp, Supply)> {
        self.check_functions(plan).await?;
        match self.fetch_at_once(name, plan, at).await {
            // The misses of many clients, or the queries of many subscribers, are one plan.
            Err(problem) if is_too_many_views(&problem) => {
                let [first, second] = plan.halves().ok_or(problem)?.map(Arc::new);
                let (stamp, first) = self.fetch(name, &first, Order::Document, at).await?;
                let (_, second) = self
                    .fetch(name, &second, Order::Document, Some(stamp))
                    .await?;
                Ok((stamp, blocking(move || Ok(first.and(second))).await?))
            }
            outcome => outcome,
        }
    }

    async fn quote(&self, inquiry: &Inquiry) -> Result<Option<Vec<Quote>>> {
        if self.known_lacks().is_some() {
            return Ok(None);
        }
        match self.client.quote(inquiry).await {
            // Earlier releases have no such route, and each refuses it in its own way.
            Err(problem) if !problem.is_outage() => Ok(None),
            outcome => outcome,
        }
    }

    async fn survey(&self, pattern: &NamePattern, views: &[Query]) -> Result<Option<Survey>> {
        match self.client.survey(pattern, views).await {
            // Asking for the documents by name gives the cause, if that is not just an earlier release.
            Err(problem) if !problem.is_outage() => Ok(None),
            outcome => outcome,
        }
    }

    async fn fetch_each(&self, wanted: Vec<Wanted>) -> Result<Vec<Option<Supply>>> {
        let count = wanted.len();
        if let Some(wanted) = wanted
            .iter()
            .find(|one| !one.plan.wanted().all(|view| view.expr().is_core()))
            && self.check_functions(&wanted.plan).await.is_err()
        {
            return Ok((0..count).map(|_| None).collect());
        }
        match batch::fetch(&self.client, wanted, self.max_reply_size).await {
            // The first release has no such route, and takes an unknown POST for a write.
            Err(problem)
                if matches!(
                    problem.kind(),
                    ProblemKind::NoDocument | ProblemKind::Unauthorized | ProblemKind::Forbidden
                ) =>
            {
                Ok((0..count).map(|_| None).collect())
            }
            Err(problem) if is_too_many_views(&problem) => Ok((0..count).map(|_| None).collect()),
            outcome => outcome.map_err(of_read),
        }
    }
}

#[async_trait]
impl ListsDocuments for Minview {
    async fn list(&self, pattern: Option<&NamePattern>) -> Result<Vec<DocumentInfo>> {
        let list = match pattern {
            Some(pattern) => self.client.documents_matching(pattern).await,
            None => self.client.documents().await,
        };
        Ok(list.map_err(of_read)?.documents)
    }

    /// Only a server with no shared feed is asked this.
    async fn members(&self, pattern: &NamePattern, _: bool) -> Result<Members> {
        let infos = self.list(Some(pattern)).await?;
        let documents = infos
            .iter()
            .filter_map(|info| Some((info.name.parse().ok()?, None)))
            .collect();
        Ok(Members {
            documents,
            ttl: None,
            is_reusable: false,
        })
    }
}

#[async_trait]
impl KeepsHistory for Minview {
    async fn stamp(&self, name: &DocumentName, when: When) -> Result<Stamp> {
        self.of_past(self.client.past_stamp(name.as_str(), when).await)
            .await
    }

    async fn fetch_past(
        &self,
        name: &DocumentName,
        plan: &Arc<CachePlan>,
        at: Stamp,
    ) -> Result<Supply> {
        let past = Self {
            client: LinkClient(self.client.for_past_views()),
            features: self.features.clone(),
            functions: self.functions.clone(),
            ..*self
        };
        Ok(past.fetch(name, plan, Order::Document, Some(at)).await?.1)
    }

    async fn versions(&self, name: &DocumentName) -> Result<VersionList> {
        self.of_past(self.client.versions(name.as_str()).await)
            .await
    }

    async fn diff(&self, name: &DocumentName, from: u64, to: u64) -> Result<UpdateBody> {
        self.of_past(self.client.diff(name.as_str(), from, to).await)
            .await
    }
}

#[async_trait]
impl FollowsSources for Minview {
    async fn sources(&self) -> Result<SourceList> {
        match self.client.sources().await {
            // The first release follows none.
            Err(problem) if problem.kind() == ProblemKind::NoDocument => Ok(SourceList::default()),
            sources => sources.map_err(of_read),
        }
    }
}

#[async_trait]
impl GivesFiles for Minview {
    async fn file(&self, name: &DocumentName) -> Result<(Stamp, Bytes)> {
        self.client.get(name.as_str()).await.map_err(of_read)
    }

    async fn prolog(&self, name: &DocumentName) -> Result<(Stamp, Option<Arc<Prolog>>)> {
        match self.client.prolog(name.as_str()).await {
            // Earlier releases have no such route, so the whole file must be read.
            Err(problem) if problem.status == 404 => {}
            outcome => return outcome.map_err(of_read),
        }
        let (stamp, file) = self.file(name).await?;
        blocking(move || {
            let options = ReadOptions {
                verbatim: true,
                ..ReadOptions::default()
            };
            let garbled =
                |error| Problem::upstream(format!("the origin's file is garbled: {error}"));
            let document = Document::parse_with(&file, options).map_err(garbled)?;
            Ok((stamp, document.outside_nodes().cloned()))
        })
        .await
    }
}

#[async_trait]
impl EnforcesDtds for Minview {
    async fn dtd(&self, name: &DocumentName) -> Result<String> {
        self.client.dtd(name.as_str()).await.map_err(of_read)
    }

    async fn put_with_dtd(
        &self,
        name: &DocumentName,
        upload: Upload,
        dtd: String,
        conditions: Conditions,
    ) -> Result<(Written, bool)> {
        if !self.has_feature(FullStatus::PUT_WITH_DTD).await? {
            return Err(Problem::of_kind(
                ProblemKind::UnknownCoding,
                "the origin's release takes a document and its DTD only one after the other",
            ));
        }
        self.client
            .only_if(conditions)
            .upload_with_dtd(name.as_str(), upload, &dtd)
            .await
            .map_err(of_write)
    }

    async fn set_dtd(
        &self,
        name: &DocumentName,
        dtd: Option<String>,
        conditions: Conditions,
    ) -> Result<Written> {
        self.only_if(name, conditions)
            .await?
            .set_dtd(name.as_str(), dtd)
            .await
            .map_err(of_write)
    }
}

#[async_trait]
impl TakesWrites for Minview {
    async fn put(
        &self,
        name: &DocumentName,
        upload: Upload,
        conditions: Conditions,
    ) -> Result<(Written, bool)> {
        self.only_if(name, conditions)
            .await?
            .upload(name.as_str(), upload, None)
            .await
            .map_err(of_write)
    }

    async fn delete(&self, name: &DocumentName, conditions: Conditions) -> Result<Written> {
        self.only_if(name, conditions)
            .await?
            .delete(name.as_str())
            .await
            .map_err(of_write)
    }

    async fn update(
        &self,
        name: &DocumentName,
        update: Update,
        key: Option<String>,
    ) -> Result<Updated> {
        let mut body = update.body();
        let conditions = update.conditions;
        let client = if self.honours(&conditions).await? {
            self.client.only_if(conditions)
        } else {
            // Every release honours `if_version`, which keeps the check here true until the write.
            let stamp = self.head(name, false, Duration::ZERO).await?.stamp;
            conditions.check(Some(stamp))?;
            body.request.if_version.get_or_insert(stamp.version);
            self.client.0.clone()
        };
        client
            .update_with(name.as_str(), &body, key.as_deref())
            .await
            .map_err(of_write)
    }

    async fn rehearse(&self, name: &DocumentName, update: &Update) -> Result<(u64, ChangeRecord)> {
        let explanation = self
            .client
            .explain(name.as_str(), &update.body())
            .await
            .map_err(of_read)?;
        Ok((
            explanation.version,
            explanation
                .change
                .ok_or_else(|| Problem::upstream("the origin did not explain the update"))?,
        ))
    }
}

#[async_trait]
impl TakesNotices for Minview {
    async fn notify(&self, name: &DocumentName, update: Option<Update>) -> Result<Written> {
        let mut notice = NoticeBody::default();
        if let Some(Update {
            request,
            matched,
            began,
            ..
        }) = update
        {
            notice.ops = Some(request.ops);
            notice.namespaces = request.namespaces;
            if (matched.is_some() || began.is_some())
                && self.has_feature(FullStatus::TIMED_NOTICES).await?
            {
                notice.matched = matched;
                notice.began_ms_ago = began.map(|(ago, said)| {
                    ago.saturating_add(said.age() + TIME_ON_THE_WAY)
                        .as_millis()
                        .try_into()
                        .unwrap_or(u64::MAX)
                });
            }
        }
        self.client
            .notify_with(name.as_str(), &notice)
            .await
            .map_err(of_write)
    }
}

/// The origin's refusal of the proxy, or a fault of its own, is not the client's.
fn of_read(problem: Problem) -> Problem {
    match problem.kind() {
        ProblemKind::Unauthorized | ProblemKind::Forbidden => Problem::upstream(format!(
            "the origin refuses the proxy; see --origin-token: {problem}"
        )),
        ProblemKind::NoRoute => {
            Problem::upstream(format!("the path in --origin is wrong: {problem}"))
        }
        ProblemKind::Internal => Problem::upstream(format!("the origin failed: {problem}")),
        _ => problem,
    }
}

fn of_write(problem: Problem) -> Problem {
    if matches!(
        problem.kind(),
        ProblemKind::Unauthorized | ProblemKind::Forbidden
    ) && Caller::current().brings_credentials()
    {
        problem
    } else {
        of_read(problem)
    }
}

fn is_too_many_views(problem: &Problem) -> bool {
    problem.limit.as_deref() == Some("max-queries")
}
