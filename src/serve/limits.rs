//! The flags for the limits that both servers keep.

use bytesize::ByteSize;
use minview_link::{Limits, parse_time};

#[derive(clap::Args)]
#[command(next_help_heading = "Limits")]
pub(crate) struct LimitArgs {
    /// The largest document, as sent and after any update
    #[arg(long, env = "MINVIEW_MAX_DOCUMENT_SIZE", default_value = "1GiB")]
    #[arg(value_name = "SIZE")]
    max_document_size: ByteSize,
    /// The deepest that elements may nest
    #[arg(long, env = "MINVIEW_MAX_DEPTH", default_value = "10000")]
    #[arg(value_name = "N")]
    max_depth: usize,
    /// The most that entities and attribute defaults may add to a document, beyond doubling it
    #[arg(long, env = "MINVIEW_MAX_ENTITY_GROWTH", default_value = "32MiB")]
    #[arg(value_name = "SIZE")]
    max_entity_growth: ByteSize,
    /// The largest request other than a document, also once decompressed
    #[arg(long, env = "MINVIEW_MAX_REQUEST_SIZE", default_value = "16MiB")]
    #[arg(value_name = "SIZE")]
    max_request_size: ByteSize,
    /// The longest query or target
    #[arg(long, env = "MINVIEW_MAX_QUERY_LENGTH", default_value = "64KiB")]
    #[arg(value_name = "SIZE")]
    max_query_length: ByteSize,
    /// The deepest that brackets may nest in a query, at most 90
    #[arg(long, env = "MINVIEW_MAX_QUERY_NESTING", default_value = "64")]
    #[arg(value_name = "N", value_parser = clap::value_parser!(u8).range(1..=90))]
    max_query_nesting: u8,
    /// The most queries in a set, or operations in an update
    #[arg(long, env = "MINVIEW_MAX_QUERIES", default_value = "10000")]
    #[arg(value_name = "N")]
    max_queries: usize,
    /// The most text in the answers of one reply
    #[arg(long, env = "MINVIEW_MAX_REPLY_SIZE", default_value = "1GiB")]
    #[arg(value_name = "SIZE")]
    max_reply_size: ByteSize,
    /// The longest that one request may evaluate
    #[arg(long, env = "MINVIEW_MAX_EVALUATION_TIME", default_value = "30s")]
    #[arg(value_name = "TIME", value_parser = parse_time)]
    max_evaluation_time: humantime::Duration,
    /// The longest that a request waits for a version to arrive
    #[arg(long, env = "MINVIEW_MAX_WAIT", default_value = "10s")]
    #[arg(value_name = "TIME", value_parser = parse_time)]
    max_wait: humantime::Duration,
    /// The most requests in flight, not counting event streams
    #[arg(long, env = "MINVIEW_MAX_REQUESTS", default_value = "1024")]
    #[arg(value_name = "N")]
    max_requests: usize,
    /// The most event streams open
    #[arg(long, env = "MINVIEW_MAX_SUBSCRIBERS", default_value = "50000")]
    #[arg(value_name = "N")]
    max_subscribers: usize,
    /// How far a subscriber may fall behind before it is cut off
    #[arg(long, env = "MINVIEW_MAX_SUBSCRIBER_BACKLOG", default_value = "8MiB")]
    #[arg(value_name = "SIZE")]
    max_subscriber_backlog: ByteSize,
    /// How long the queries of a subscriber that has left can be resumed with deltas
    #[arg(long, env = "MINVIEW_MAX_ABSENCE", default_value = "5m")]
    #[arg(value_name = "TIME", value_parser = parse_time)]
    max_absence: humantime::Duration,
}

impl From<LimitArgs> for Limits {
    fn from(flags: LimitArgs) -> Self {
        Self {
            max_document_size: flags.max_document_size,
            max_depth: flags.max_depth,
            max_entity_growth: flags.max_entity_growth,
            max_request_size: flags.max_request_size,
            max_query_length: flags.max_query_length,
            max_query_nesting: flags.max_query_nesting,
            max_queries: flags.max_queries,
            max_reply_size: flags.max_reply_size,
            max_evaluation_time: flags.max_evaluation_time,
            max_wait: flags.max_wait,
            max_requests: flags.max_requests,
            max_subscribers: flags.max_subscribers,
            max_subscriber_backlog: flags.max_subscriber_backlog,
            max_absence: flags.max_absence,
        }
    }
}

#[cfg(test)]
mod tests {
    use clap::{Args, FromArgMatches};

    use super::*;

    #[test]
    fn the_flags_have_the_defaults_of_the_library() {
        let matches =
            LimitArgs::augment_args(clap::Command::new("test")).get_matches_from(["test"]);
        assert_eq!(
            Limits::from(LimitArgs::from_arg_matches(&matches).unwrap()),
            Limits::default()
        );
    }
}
