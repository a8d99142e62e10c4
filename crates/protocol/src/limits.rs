//! The limits that both servers keep, and running work within them.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bytesize::ByteSize;
use minview_xml::ReadOptions;
use minview_xpath::{Bindings, Expr, Stopped};

use crate::{Problem, Result};

macro_rules! limits {
    ($($(#[$doc:meta])* $name:ident: $type:ty = $default:literal, $env:literal, $unit:literal $(, $parser:expr)?;)*) => {
        /// Each field is a flag.
        #[derive(Clone, Debug, clap::Args)]
        #[command(next_help_heading = "Limits")]
        pub struct Limits {$(
            $(#[$doc])*
            #[arg(long, env = $env, default_value = $default, value_name = $unit $(, value_parser = $parser)?)]
            pub $name: $type,
        )*}

        impl Default for Limits {
            fn default() -> Self {
                Self { $($name: $default.parse().expect("a default is well-formed"),)* }
            }
        }
    };
}

limits! {
    /// The largest document, as sent and after any update
    max_document_size: ByteSize = "1GiB", "MINVIEW_MAX_DOCUMENT_SIZE", "SIZE";
    /// The deepest that elements may nest
    max_depth: usize = "10000", "MINVIEW_MAX_DEPTH", "N";
    /// The most that entities and attribute defaults may add to a document, beyond doubling it
    max_entity_growth: ByteSize = "32MiB", "MINVIEW_MAX_ENTITY_GROWTH", "SIZE";
    /// The largest request other than a document, also once decompressed
    max_request_size: ByteSize = "16MiB", "MINVIEW_MAX_REQUEST_SIZE", "SIZE";
    /// The longest query or target
    max_query_length: ByteSize = "64KiB", "MINVIEW_MAX_QUERY_LENGTH", "SIZE";
    /// The deepest that brackets may nest in a query, at most 90
    max_query_nesting: u8 = "64", "MINVIEW_MAX_QUERY_NESTING", "N", clap::value_parser!(u8).range(1..=90);
    /// The most queries in a set, or operations in an update
    max_queries: usize = "10000", "MINVIEW_MAX_QUERIES", "N";
    /// The most text in the answers of one reply
    max_reply_size: ByteSize = "1GiB", "MINVIEW_MAX_REPLY_SIZE", "SIZE";
    /// The longest that one request may evaluate
    max_evaluation_time: humantime::Duration = "30s", "MINVIEW_MAX_EVALUATION_TIME", "TIME", parse_time;
    /// The longest that a request waits for a version to arrive
    max_wait: humantime::Duration = "10s", "MINVIEW_MAX_WAIT", "TIME", parse_time;
    /// The most requests in flight, not counting event streams
    max_requests: usize = "1024", "MINVIEW_MAX_REQUESTS", "N";
    /// The most event streams open
    max_subscribers: usize = "50000", "MINVIEW_MAX_SUBSCRIBERS", "N";
    /// How far a subscriber may fall behind before it is cut off
    max_subscriber_backlog: ByteSize = "8MiB", "MINVIEW_MAX_SUBSCRIBER_BACKLOG", "SIZE";
    /// How long the queries of a subscriber that has left can be resumed with deltas
    max_absence: humantime::Duration = "5m", "MINVIEW_MAX_ABSENCE", "TIME", parse_time;
}

/// Reads a flag's length of time, such as `500ms` or `2m`. A bare number is seconds.
pub fn parse_time(text: &str) -> Result<humantime::Duration, String> {
    const YEAR: Duration = Duration::from_secs(366 * 24 * 60 * 60);
    let time = match text.parse() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).map_err(|error| error.to_string())?,
        Err(_) => humantime::parse_duration(text).map_err(|error| error.to_string())?,
    };
    if time <= YEAR { Ok(time.into()) } else { Err("it must be at most a year".into()) }
}

/// Runs `work` off the async threads.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    tokio::task::spawn_blocking(work).await.map_err(|_| Problem::internal("the work on this request failed"))?
}

/// Raises its flag when the request that waits for the work is over.
struct StopOnDrop(Arc<AtomicBool>);

impl Drop for StopOnDrop {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

impl Limits {
    /// Runs `work` off the async threads. Its flag is raised when time is up, or when this future is dropped.
    pub async fn evaluate<T: Send + 'static>(
        &self,
        work: impl FnOnce(&AtomicBool) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let stop = StopOnDrop(Arc::default());
        let flag = stop.0.clone();
        let outcome = tokio::time::timeout(*self.max_evaluation_time, blocking(move || work(&flag))).await;
        outcome.unwrap_or_else(|_| {
            Err(Problem::impossible(format!("evaluation took over {}", self.max_evaluation_time))
                .of_limit("max-evaluation-time"))
        })
    }

    /// Waits for a version, which `what` describes.
    pub async fn wait<T>(&self, what: impl FnOnce() -> String, arrival: impl Future<Output = Result<T>>) -> Result<T> {
        let wait: Duration = *self.max_wait;
        let late = |_| {
            Err(Problem::timeout(format!("{} did not arrive within {}", what(), self.max_wait)).of_limit("max-wait"))
        };
        tokio::time::timeout(wait, arrival).await.unwrap_or_else(late)
    }

    /// How to read a document whose `Content-Type` names this `charset`.
    pub fn read_options<'a>(&self, charset: Option<&'a str>) -> ReadOptions<'a> {
        let max_entity_growth = self.max_entity_growth.as_u64() as usize;
        ReadOptions { charset, max_depth: self.max_depth, max_entity_growth, ..ReadOptions::default() }
    }

    /// Refuses a document of `size` bytes if that is too many.
    pub fn check_document_size(&self, size: usize) -> Result<()> {
        check_size("the document", size, self.max_document_size, "max-document-size")
    }

    pub(crate) fn check_count(&self, count: usize, what: &str) -> Result<()> {
        if count <= self.max_queries {
            return Ok(());
        }
        Err(Problem::new(413, format!("{count} {what} are more than {}", self.max_queries)).of_limit("max-queries"))
    }

    pub(crate) fn parse_query(&self, text: &str, bindings: &Bindings) -> Result<Expr> {
        check_size("its text", text.len(), self.max_query_length, "max-query-length")?;
        Expr::parse_within(text, bindings, self.max_query_nesting.into()).map_err(|error| {
            let mut problem = Problem::new(if error.past_limit { 413 } else { 400 }, &error);
            problem.offset = Some(error.offset);
            if error.past_limit && error.message.contains("nest") {
                problem.of_limit("max-query-nesting")
            } else {
                problem
            }
        })
    }

    /// For text that another server has accepted already.
    pub(crate) fn lifted() -> Self {
        let max_query_nesting = minview_xpath::MAX_NESTING as u8;
        Self { max_query_length: ByteSize(u64::MAX), max_query_nesting, max_queries: usize::MAX, ..Self::default() }
    }
}

pub(crate) fn check_size(what: &str, size: usize, limit: ByteSize, flag: &str) -> Result<()> {
    if size as u64 <= limit.as_u64() { Ok(()) } else { Err(too_large(what, limit, flag)) }
}

pub(crate) fn too_large(what: &str, limit: ByteSize, flag: &str) -> Problem {
    Problem::new(413, format!("{what} is larger than {limit}")).of_limit(flag)
}

impl From<Stopped> for Problem {
    fn from(stopped: Stopped) -> Self {
        Self::impossible(stopped)
    }
}
