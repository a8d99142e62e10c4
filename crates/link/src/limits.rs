//! The limits that both servers keep, and running work within them.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bytesize::ByteSize;
use minview_protocol::client::Upload;
use minview_protocol::coding::unzip;
use minview_xml::{Document, ReadOptions};

use minview_protocol::{Problem, ProblemKind, Result, blocking};

/// Each field is a flag of both servers, whose help says what it bounds.
#[derive(Clone, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "the help of the flags describes them")]
pub struct Limits {
    pub max_document_size: ByteSize,
    pub max_depth: usize,
    pub max_entity_growth: ByteSize,
    pub max_request_size: ByteSize,
    pub max_query_length: ByteSize,
    pub max_query_nesting: u8,
    pub max_queries: usize,
    pub max_reply_size: ByteSize,
    pub max_evaluation_time: humantime::Duration,
    pub max_wait: humantime::Duration,
    pub max_requests: usize,
    pub max_subscribers: usize,
    pub max_subscriber_backlog: ByteSize,
    pub max_absence: humantime::Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            max_document_size: ByteSize::gib(1),
            max_depth: 10_000,
            max_entity_growth: ByteSize::mib(32),
            max_request_size: ByteSize::mib(16),
            max_query_length: ByteSize::kib(64),
            max_query_nesting: 64,
            max_queries: 10_000,
            max_reply_size: ByteSize::gib(1),
            max_evaluation_time: Duration::from_secs(30).into(),
            max_wait: Duration::from_secs(10).into(),
            max_requests: 1024,
            max_subscribers: 50_000,
            max_subscriber_backlog: ByteSize::mib(8),
            max_absence: Duration::from_secs(300).into(),
        }
    }
}

/// Reads a flag's length of time, such as `500ms` or `2m`. A bare number is seconds.
pub fn parse_time(text: &str) -> Result<humantime::Duration, String> {
    const YEAR: Duration = Duration::from_secs(366 * 24 * 60 * 60);
    let time = match text.parse() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).map_err(|error| error.to_string())?,
        Err(_) => humantime::parse_duration(text).map_err(|error| error.to_string())?,
    };
    if time <= YEAR {
        Ok(time.into())
    } else {
        Err("it must be at most a year".into())
    }
}

/// Raises its flag when the request that waits for the work is over.
struct StopOnDrop(Arc<AtomicBool>);

impl Drop for StopOnDrop {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

impl Limits {
    /// Runs `work` off the async threads. Its flag is raised when time is up, or when this future
    /// is dropped.
    pub async fn evaluate<T: Send + 'static>(
        &self,
        work: impl FnOnce(&AtomicBool) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let stop = StopOnDrop(Arc::default());
        let flag = stop.0.clone();
        let outcome =
            tokio::time::timeout(*self.max_evaluation_time, blocking(move || work(&flag))).await;
        outcome.unwrap_or_else(|_| {
            Err(
                Problem::impossible(format!("evaluation took over {}", self.max_evaluation_time))
                    .of_limit("max-evaluation-time"),
            )
        })
    }

    /// Waits for a version, which `what` describes.
    pub async fn wait<T>(
        &self,
        what: impl FnOnce() -> String,
        arrival: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let wait: Duration = *self.max_wait;
        let late = |_| {
            Err(Problem::timeout(format!(
                "{} did not arrive within {}",
                what(),
                self.max_wait
            ))
            .of_limit("max-wait"))
        };
        tokio::time::timeout(wait, arrival)
            .await
            .unwrap_or_else(late)
    }

    /// How to read a document whose `Content-Type` names this `charset`.
    pub fn read_options<'a>(&self, charset: Option<&'a str>) -> ReadOptions<'a> {
        let max_entity_growth = self.max_entity_growth.as_u64() as usize;
        ReadOptions {
            charset,
            max_depth: self.max_depth,
            max_entity_growth,
            ..ReadOptions::default()
        }
    }

    /// Parses an upload, which may be a gzipped file. Call it on a blocking thread.
    pub fn parse_document(&self, upload: &Upload) -> Result<Document> {
        let limit = self.max_document_size.as_u64();
        let Some(bytes) = unzip(&upload.bytes, limit).map_err(Problem::malformed)? else {
            let options = self.read_options(upload.charset.as_deref());
            return Ok(Document::parse_with(&upload.bytes, options)?);
        };
        self.check_document_size(bytes.len())?;
        // The upload's charset is of the archive, not of what is in it.
        Ok(Document::parse_with(&bytes, self.read_options(None))?)
    }

    /// Refuses a document of `size` bytes if that is too many.
    pub fn check_document_size(&self, size: usize) -> Result<()> {
        check_size(
            "the document",
            size,
            self.max_document_size,
            "max-document-size",
        )
    }

    /// Refuses more than `--max-queries` of `what`.
    pub fn check_count(&self, count: usize, what: &str) -> Result<()> {
        if count <= self.max_queries {
            return Ok(());
        }
        Err(Problem::of_kind(
            ProblemKind::TooLarge,
            format!("{count} {what} are more than {}", self.max_queries),
        )
        .of_limit("max-queries"))
    }

    /// For text that another server has accepted already.
    pub fn lifted() -> Self {
        let max_query_nesting = minview_xpath::MAX_NESTING as u8;
        Self {
            max_query_length: ByteSize(u64::MAX),
            max_query_nesting,
            max_queries: usize::MAX,
            ..Self::default()
        }
    }
}

/// Refuses `what` if its size is past the limit that `flag` sets.
pub fn check_size(what: &str, size: usize, limit: ByteSize, flag: &str) -> Result<()> {
    if size as u64 <= limit.as_u64() {
        Ok(())
    } else {
        Err(too_large(what, limit, flag))
    }
}

/// The error for `what` being past the limit that `flag` sets.
pub fn too_large(what: &str, limit: ByteSize, flag: &str) -> Problem {
    Problem::of_kind(
        ProblemKind::TooLarge,
        format!("{what} is larger than {limit}"),
    )
    .of_limit(flag)
}
