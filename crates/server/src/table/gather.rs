//! The rows of all documents of a table, kept from one page to the next.

use std::sync::Arc;

use futures_util::TryStreamExt;
use minview_link::limits::check_size;
use minview_protocol::wire::Outcome;
use minview_protocol::{DocumentName, NamePattern, Problem, Result, Stamp, blocking};
use minview_views::Query;
use minview_xpath::{Answer, Expr, Type};

use super::Table;
use super::rows::Rows;
use crate::memory::Charge;
use crate::reply_headers::digest_of_versions;
use crate::{Answers, QuerySet, Report, Scope, Service, body, many};

/// The tables may take one part in this many of the server's memory.
const SHARE_OF_MEMORY: usize = 4;

/// The rows of the tables that were asked for of late.
///
/// Each document's rows are exact at a stamp, and are used only while that is its latest. So a
/// page costs a look at each document's version, and a write costs the rows of its own document.
pub(crate) struct Tables {
    service: Arc<dyn Service>,
    kept: moka::sync::Cache<(Scope, Query), Arc<Gathered>, ahash::RandomState>,
}

/// All rows of a table, before grouping.
pub(crate) struct Gathered {
    /// In the order of their names.
    pub(super) documents: Vec<DocumentRows>,
    /// It changes when any row may have.
    pub(crate) digest: u64,
    is_from_proxy: bool,
    memory_size: usize,
    _charge: Charge,
}

#[derive(Clone)]
pub(super) struct DocumentRows {
    pub(super) name: DocumentName,
    pub(super) rows: Arc<Rows>,
    stamp: Stamp,
    text_size: usize,
}

/// What is known of a table so far.
#[derive(Default)]
struct Gathering {
    documents: Vec<DocumentRows>,
    text_size: usize,
    report: Option<Report>,
}

impl Tables {
    pub(crate) fn new(service: Arc<dyn Service>) -> Self {
        let weigh = |(_, query): &(Scope, Query), gathered: &Arc<Gathered>| {
            u32::try_from(query.memory_size() + gathered.memory_size).unwrap_or(u32::MAX)
        };
        let kept = moka::sync::Cache::builder()
            .max_capacity((service.memory().limit() / SHARE_OF_MEMORY) as u64)
            .eviction_policy(moka::policy::EvictionPolicy::lru())
            .weigher(weigh)
            .build_with_hasher(Default::default());
        Self { service, kept }
    }

    /// The rows as they are now, and what a proxy did to get them.
    pub(crate) async fn gather(&self, table: &Table) -> Result<(Arc<Gathered>, Option<Report>)> {
        let key = (table.scope.clone(), table.query.clone());
        let kept = self.kept.get(&key);
        let (gathering, is_stale) = match &table.scope {
            Scope::Document(name) => self.of_document(name, table, kept.as_deref()).await?,
            Scope::Pattern(pattern) => self.of_pattern(pattern, table, kept.clone()).await?,
        };
        let was_from_proxy = kept.as_ref().is_some_and(|kept| kept.is_from_proxy);
        let hit = (was_from_proxy || is_stale).then(|| Report {
            family: None,
            outcome: Outcome::Hit,
            reason: None,
            origin_bytes: Default::default(),
            is_stale,
        });
        let Some(Gathering {
            documents, report, ..
        }) = gathering
        else {
            return Ok((
                kept.ok_or_else(|| Problem::internal("no rows were kept"))?,
                hit,
            ));
        };
        let report = match (report, hit) {
            (Some(report), Some(hit)) if documents.len() > 1 || is_stale => Some(report.and(hit)),
            (report, hit) => report.or(hit),
        };
        let gathered = Arc::new(self.gathered(documents, report.is_some()));
        self.kept.insert(key, gathered.clone());
        // moka evicts only after dozens of inserts, and one table may be large.
        self.kept.run_pending_tasks();
        Ok((gathered, report))
    }

    /// `None` if `kept` is current. It also says whether the origin has failed.
    async fn of_document(
        &self,
        name: &DocumentName,
        table: &Table,
        kept: Option<&Gathered>,
    ) -> Result<(Option<Gathering>, bool)> {
        let mut set = QuerySet {
            fresh: table.fresh,
            ..QuerySet::default()
        };
        if let Some(kept) = kept.and_then(|kept| kept.documents.first()) {
            let head = self.service.query(name, std::mem::take(&mut set)).await?;
            if head.stamp == kept.stamp {
                return Ok((None, head.is_stale()));
            }
        }
        set.queries.push(table.query.clone());
        let answers = self.service.query(name, set).await?;
        let batch = vec![(name.clone(), Some(answers))];
        Ok((
            Some(self.add(Gathering::default(), batch, table).await?),
            false,
        ))
    }

    /// The same for a pattern. Only the documents that have changed are asked.
    async fn of_pattern(
        &self,
        pattern: &NamePattern,
        table: &Table,
        kept: Option<Arc<Gathered>>,
    ) -> Result<(Option<Gathering>, bool)> {
        let held = Arc::new(self.service.hold(pattern, table.fresh).await?);
        let (service, members_of) = (self.service.clone(), held.clone());
        let sorted = blocking(move || {
            let members = service.members(&members_of, "", usize::MAX)?;
            let heads = members.into_iter().map(|(name, feed)| (name, feed.head()));
            Ok(sort_out(heads.collect(), kept.as_deref()))
        });
        let Some((mut gathering, changed)) = sorted.await? else {
            return Ok((None, held.is_stale));
        };
        let set = QuerySet {
            queries: vec![table.query.clone()],
            pattern: Some(pattern.clone()),
            ..QuerySet::default()
        };
        let mut batches = std::pin::pin!(many::batches(self.service.clone(), changed, set));
        while let Some(batch) = batches.try_next().await? {
            gathering = self.add(gathering, batch, table).await?;
        }
        // There are two sorted runs, which this merges.
        gathering.documents.sort_by(|a, b| a.name.cmp(&b.name));
        Ok((Some(gathering), held.is_stale))
    }

    async fn add(
        &self,
        mut gathering: Gathering,
        batch: Vec<(DocumentName, Option<Answers>)>,
        table: &Table,
    ) -> Result<Gathering> {
        let answers = batch
            .iter()
            .flat_map(|(_, all)| all)
            .flat_map(|all| &all.answers);
        let size: usize = answers.map(Answer::text_size).sum();
        gathering.text_size += size;
        let limit = self.service.limits().max_reply_size;
        check_size("the table", gathering.text_size, limit, "max-reply-size")?;
        let types: Vec<Type> = table
            .query
            .expr()
            .predicates()
            .map(Expr::value_type)
            .collect();
        body::sized(size, move || {
            for (name, answers) in batch {
                let Some(Answers {
                    stamp,
                    answers,
                    report,
                    ..
                }) = answers
                else {
                    continue;
                };
                let [Answer::String(text)] = &answers[..] else {
                    return Err(Problem::internal("a table has no cells"));
                };
                Report::add_to(&mut gathering.report, report);
                gathering.documents.push(DocumentRows {
                    name,
                    stamp,
                    rows: Rows::read(text, &types)?.into(),
                    text_size: text.len(),
                });
            }
            Ok(gathering)
        })
        .await
    }

    fn gathered(&self, documents: Vec<DocumentRows>, is_from_proxy: bool) -> Gathered {
        let rows = documents.iter().map(|document| document.rows.memory_size());
        let memory_size = size_of_val(&documents[..]) + rows.sum::<usize>();
        Gathered {
            digest: digest_of_versions(documents.iter().map(|one| (&one.name, one.stamp))),
            documents,
            is_from_proxy,
            memory_size,
            _charge: self.service.memory().charge(memory_size),
        }
    }
}

/// The kept rows that are still current, and the documents to ask. `None` if nothing has changed.
/// `heads` are in the order of their names.
fn sort_out(
    heads: Vec<(DocumentName, Stamp)>,
    kept: Option<&Gathered>,
) -> Option<(Gathering, Vec<DocumentName>)> {
    let documents = kept.map_or(&[][..], |kept| &kept.documents);
    let kept_heads = documents.iter().map(|one| (&one.name, &one.stamp));
    if kept.is_some() && kept_heads.eq(heads.iter().map(|(name, stamp)| (name, stamp))) {
        return None;
    }
    let mut documents = documents.iter().peekable();
    let mut gathering = Gathering::default();
    let mut changed = Vec::new();
    for (name, stamp) in heads {
        while documents.next_if(|one| one.name < name).is_some() {}
        match documents.next_if(|one| one.name == name && one.stamp == stamp) {
            Some(current) => {
                gathering.text_size += current.text_size;
                gathering.documents.push(current.clone());
            }
            None => changed.push(name),
        }
    }
    Some((gathering, changed))
}
