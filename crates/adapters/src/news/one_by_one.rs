//! A stream of news for an origin that has only a feed for each document, and perhaps a listing.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures_util::{StreamExt, TryStreamExt, stream};
use minview_link::Limits;
use minview_link::listing::Listing;
use minview_protocol::{DocumentName, NamePattern, Problem, ProblemKind, Result, Stamp};
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::document_feed::{DocumentFeed, Parcel, Progress};
use super::{AsOf, Coverage, CoveredBy, GivesNews, Holdings, News, NewsStream};
use crate::{GivesFeed, Head, ListsDocuments, Members};

/// How many documents of a pattern are checked at once.
const AT_ONCE: usize = 32;
/// How often a document's feed is started for one request.
const TRIES: usize = 3;
const MAX_WAITING_NEWS: usize = 256;

/// Reads the feed of each covered document on a task of its own, and joins them into one stream.
///
/// One document that fails harms no other: it is only no longer said to be current. New documents
/// of a pattern are found when the pattern is confirmed, by listing it.
#[derive(Clone)]
pub(crate) struct OneByOne {
    /// What messages call this kind of origin.
    pub(crate) kind: &'static str,
    pub(crate) feed: Arc<dyn GivesFeed>,
    pub(crate) list: Option<Arc<dyn ListsDocuments>>,
    pub(crate) limits: Limits,
}

/// One open stream.
struct Joined {
    origin: OneByOne,
    reader: mpsc::Sender<Parcel>,
    covered: Mutex<Covered>,
    /// Cancelled when the stream is dropped.
    ended: CancellationToken,
}

#[derive(Default)]
struct Covered {
    feeds: BTreeMap<DocumentName, Arc<DocumentFeed>>,
    named: HashSet<DocumentName>,
    /// Each with the time until which its last listing lasts.
    patterns: HashMap<NamePattern, Option<Instant>>,
}

#[async_trait]
impl GivesNews for OneByOne {
    async fn open(&self, holdings: Holdings) -> Result<NewsStream> {
        let (reader, mut parcels) = mpsc::channel::<Parcel>(MAX_WAITING_NEWS);
        let named = holdings.named.0.iter().map(|listed| listed.name.clone());
        let patterns = holdings.patterns.into_iter().map(|pattern| (pattern, None));
        let joined = Arc::new(Joined {
            origin: self.clone(),
            reader,
            covered: Mutex::new(Covered {
                feeds: BTreeMap::new(),
                named: named.collect(),
                patterns: patterns.collect(),
            }),
            ended: CancellationToken::new(),
        });
        for listed in holdings.named.0.iter().chain(&holdings.members.0) {
            joined.feed(&listed.name, listed.stamp);
        }
        let end_tasks = joined.ended.clone().drop_guard();
        let own = joined.clone();
        let news = async_stream::stream! {
            let _end_tasks = end_tasks;
            yield Ok(Vec::new());
            while let Some((news, waiting)) = parcels.recv().await {
                if let [News::Gone(name)] = &news[..] {
                    own.covered.lock().named.remove(name);
                }
                yield Ok(news);
                waiting.map(|waiting| waiting.send(()));
            }
        };
        Ok(NewsStream {
            news: news.boxed(),
            coverage: joined,
        })
    }
}

#[async_trait]
impl Coverage for Joined {
    async fn add_document(&self, name: &DocumentName, since: Stamp, _: Duration) -> Result<()> {
        let hold = |feed: Arc<DocumentFeed>| async move {
            feed.wait_until(|progress| progress.is_covered).await?;
            // Under this lock, no removal can stop the feed between the test and the name's entry.
            let mut covered = self.covered.lock();
            if feed.has_ended() {
                return Err(has_ended());
            }
            Ok(covered.named.insert(name.clone()))
        };
        let held = self.with_feed(name, since, hold).await;
        let covered =
            matches!(held, Ok(Some(_))).then(|| News::Covered(name.clone(), CoveredBy::Name));
        self.tell(covered.into_iter().collect()).await?;
        held.map(drop)
    }

    async fn add_pattern(
        &self,
        pattern: &NamePattern,
        known: Listing,
        fresh: bool,
        max_age: Duration,
    ) -> Result<()> {
        let asked = Instant::now();
        let lasts_until = self.covered.lock().patterns.get(pattern).copied().flatten();
        let mut lasts_until = lasts_until.filter(|until| !fresh && asked < *until);
        let mut expires = lasts_until;
        let mut listed = HashMap::new();
        let is_new_listing = lasts_until.is_none();
        if is_new_listing {
            let Members {
                documents,
                ttl,
                is_reusable,
            } = self.list(pattern, fresh).await?;
            expires = ttl.map(|ttl| asked + ttl);
            lasts_until = expires.filter(|_| is_reusable);
            listed.extend(documents);
        }
        let known = known
            .0
            .into_iter()
            .map(|listed| (listed.name, listed.stamp));
        let known: HashMap<DocumentName, Stamp> = known.collect();
        let mut names: HashSet<DocumentName> = listed.keys().cloned().collect();
        names.extend(self.names_matching(pattern, |feed| !feed.has_ended()));

        // The pattern is noted first, so that no other's removal stops the feeds of its documents.
        self.covered
            .lock()
            .patterns
            .entry(pattern.clone())
            .or_default();
        let check = |name: DocumentName| {
            let since = known.get(&name).copied().unwrap_or_default();
            let head = listed.get(&name).copied();
            // One that the listing lacks is gone, or has been written since. Its feed must tell.
            let fresh = fresh || is_new_listing && head.is_none();
            async move {
                let catch_up = |feed| self.catch_up(&name, feed, head.flatten(), fresh, max_age);
                self.with_feed(&name, since, catch_up).await
            }
        };
        let listing = AsOf {
            time: asked,
            expires,
        };
        let and = async |all: AsOf, one: Option<AsOf>| Ok(one.map_or(all, |one| all.and(one)));
        let checks = stream::iter(names).map(check).buffer_unordered(AT_ONCE);
        let as_of: Result<AsOf> = checks.try_fold(listing, and).await;
        let members = self
            .names_matching(pattern, DocumentFeed::is_covered)
            .into_iter();
        let mut news = Vec::from_iter(members.map(|name| News::Covered(name, CoveredBy::Pattern)));
        news.push(News::PatternCovered(pattern.clone()));
        news.push(News::PatternCurrent(pattern.clone(), as_of?));
        self.covered
            .lock()
            .patterns
            .insert(pattern.clone(), lasts_until);
        self.tell(news).await
    }

    async fn remove(&self, names: Vec<DocumentName>, patterns: Vec<NamePattern>) -> Result<()> {
        // The place is taken first, so that these news come before those of any later feed.
        let place = self.reader.reserve().await.map_err(|_| has_ended())?;
        let mut covered = self.covered.lock();
        let Covered {
            feeds,
            named,
            patterns: held,
        } = &mut *covered;
        names.iter().for_each(|name| _ = named.remove(name));
        patterns.iter().for_each(|pattern| _ = held.remove(pattern));
        let mut news: Vec<News> = patterns.into_iter().map(News::PatternUncovered).collect();
        news.extend(names.into_iter().map(News::Uncovered));
        feeds.retain(|name, feed| {
            let is_held = named.contains(name) || held.keys().any(|own| own.matches(name.as_str()));
            let is_starting = !feed.is_covered();
            if !is_held && !is_starting {
                feed.stop();
                news.push(News::Uncovered(name.clone()));
            }
            !feed.has_ended()
        });
        place.send((news, None));
        Ok(())
    }

    async fn report_missing(&self, name: &DocumentName) -> Result<()> {
        let place = self.reader.reserve().await.map_err(|_| has_ended())?;
        let (waiting, taken) = oneshot::channel();
        {
            let mut covered = self.covered.lock();
            covered.feeds.remove(name).inspect(|feed| feed.stop());
            place.send((vec![News::Gone(name.clone())], Some(waiting)));
        }
        taken.await.map_err(|_| has_ended())
    }

    async fn confirm_all(&self, _: Duration) -> Result<()> {
        Ok(())
    }

    fn hurry(&self, name: &DocumentName) {
        if let Some(feed) = self.covered.lock().feeds.get(name) {
            feed.retry_now.notify_waiters();
        }
    }

    fn is_shared(&self) -> bool {
        false
    }
}

impl Joined {
    /// The document's feed. If none runs, one is started after the state `since`.
    fn feed(&self, name: &DocumentName, since: Stamp) -> Arc<DocumentFeed> {
        let mut covered = self.covered.lock();
        if let Some(feed) = covered.feeds.get(name).filter(|feed| !feed.has_ended()) {
            return feed.clone();
        }
        let feed = DocumentFeed::start(
            self.origin.feed.clone(),
            name.clone(),
            since,
            self.reader.clone(),
            self.ended.child_token(),
        );
        covered.feeds.insert(name.clone(), feed.clone());
        feed
    }

    /// Runs `work` on a document's feed. `None` if there is no such document.
    ///
    /// A feed ends at a deletion, though the document may have been made again, and another request
    /// may stop it. Then `work` runs on a new one, which starts from nothing.
    async fn with_feed<T, F: Future<Output = Result<T>>>(
        &self,
        name: &DocumentName,
        mut since: Stamp,
        work: impl Fn(Arc<DocumentFeed>) -> F,
    ) -> Result<Option<T>> {
        for tries in 0..TRIES {
            // A feed that has started since this call has looked for the document late enough.
            let is_new = tries > 0
                || since == Stamp::default() && !self.covered.lock().feeds.contains_key(name);
            let feed = self.feed(name, std::mem::take(&mut since));
            let problem = match work(feed.clone()).await {
                Ok(outcome) => return Ok(Some(outcome)),
                Err(problem) => problem,
            };
            if problem.kind() == ProblemKind::NoDocument && !feed.has_ended() {
                self.report_missing(name).await?;
            }
            self.forget_ended(name);
            match problem.kind() {
                ProblemKind::NoDocument if is_new => return Ok(None),
                ProblemKind::NoDocument => {}
                ProblemKind::Conflict if !self.ended.is_cancelled() => {}
                _ => return Err(problem),
            }
        }
        Err(Problem::busy(format!(
            "`{name}` keeps being deleted and made again"
        )))
    }

    fn forget_ended(&self, name: &DocumentName) {
        let feeds = &mut self.covered.lock().feeds;
        if feeds.get(name).is_some_and(|feed| feed.has_ended()) {
            feeds.remove(name);
        }
    }

    fn names_matching(
        &self,
        pattern: &NamePattern,
        test: fn(&DocumentFeed) -> bool,
    ) -> Vec<DocumentName> {
        let covered = self.covered.lock();
        let running = pattern
            .search(&covered.feeds, "")
            .filter(|(_, feed)| test(feed));
        running.map(|(name, _)| name.clone()).collect()
    }

    async fn list(&self, pattern: &NamePattern, fresh: bool) -> Result<Members> {
        let Some(list) = &self.origin.list else {
            return Err(Problem::impossible(format!(
                "a {} origin cannot tell which documents there are, so ask for each by its name",
                self.origin.kind
            )));
        };
        list.members(pattern, fresh).await
    }

    /// Waits until a feed has sent the document's latest state, which a listing may have `found`.
    async fn catch_up(
        &self,
        name: &DocumentName,
        feed: Arc<DocumentFeed>,
        found: Option<Head>,
        fresh: bool,
        max_age: Duration,
    ) -> Result<AsOf> {
        let asked = Instant::now();
        let known = feed.wait_until(|progress| progress.is_covered).await?.as_of;
        let known = known.filter(|known| !fresh && known.serves(asked, max_age));
        let head = match (found, known) {
            (Some(head), _) => head,
            (None, Some(known)) => return Ok(known),
            (None, None) => self.origin.feed.head(name, fresh, max_age).await?,
        };
        // A feed that is current as of later has passed that state, also if its history has changed.
        let answered = Instant::now();
        let has_passed = |Progress { stamp, as_of, .. }: &Progress| {
            stamp.epoch == head.stamp.epoch && stamp.version >= head.stamp.version
                || as_of.is_some_and(|as_of| as_of.time > answered)
        };
        let what = || format!("version {} of `{name}`", head.stamp.version);
        self.origin
            .limits
            .wait(what, feed.wait_until(has_passed))
            .await?;
        Ok(head.as_of)
    }

    /// Waits until the reader has taken in `news`, and all before them.
    async fn tell(&self, news: Vec<News>) -> Result<()> {
        let (waiting, taken) = oneshot::channel();
        self.reader
            .send((news, Some(waiting)))
            .await
            .map_err(|_| has_ended())?;
        taken.await.map_err(|_| has_ended())
    }
}

fn has_ended() -> Problem {
    Problem::conflict("the stream of news has ended")
}
