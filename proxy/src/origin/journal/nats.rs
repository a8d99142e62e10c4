//! The log in a NATS JetStream stream, with one subject for each topic.

use std::time::Duration;

use async_nats::jetstream::context::PublishErrorKind;
use async_nats::jetstream::message::{PublishMessage, StreamMessage};
use async_nats::jetstream::stream::{Config, LastRawMessageErrorKind, RawMessageError, Stream};
use async_nats::jetstream::{Context, ErrorCode};
use async_nats::{Client, ConnectOptions, ServerAddr};
use async_trait::async_trait;
use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use minview_protocol::{Problem, Result};

use super::log::{Log, Place};

const TIMEOUT: Duration = Duration::from_secs(2);
const ENTRIES_PER_TOPIC: i64 = 10_000;
const MAX_AGE: Duration = Duration::from_secs(7 * 24 * 3600);
/// Room for the headers, in the server's largest message.
const HEADERS: usize = 1024;

pub(super) struct Nats {
    client: Client,
    context: Context,
    stream: Stream<()>,
    name: String,
}

impl Nats {
    /// `urls` are parted by commas. It connects in the background, and again after every break.
    pub(super) async fn new(urls: &str, name: &str) -> Result<Self> {
        if name.is_empty() || !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte)) {
            return Err(Problem::malformed("--nats-stream takes letters, digits, `-` and `_`"));
        }
        let servers: Vec<ServerAddr> = urls
            .split(',')
            .map(str::parse)
            .collect::<Result<_, _>>()
            .map_err(|_| Problem::malformed("--nats must have the form nats://host:port"))?;
        let delay =
            |tries: usize| Duration::from_millis(50 * tries.min(20) as u64).mul_f64(0.5 + fastrand::f64() / 2.0);
        let mut options = ConnectOptions::new()
            .name("minview")
            .retry_on_initial_connect()
            .ping_interval(TIMEOUT)
            .reconnect_delay_callback(delay);
        options = match servers.first().map(|server| (server.username(), server.password())) {
            Some((Some(user), Some(password))) => {
                options.user_and_password(super::super::decoded(user), super::super::decoded(password))
            }
            Some((Some(token), None)) => options.token(super::super::decoded(token)),
            _ => options,
        };
        let client = options.connect(servers).await.map_err(lost)?;
        let mut context = async_nats::jetstream::new(client.clone());
        context.set_timeout(TIMEOUT);
        Ok(Self { stream: context.get_stream_no_info(name).await.map_err(lost)?, client, context, name: name.into() })
    }

    fn subject(&self, topic: &str) -> String {
        format!("{}.log.{topic}", self.name)
    }

    fn wakeup_subject(&self, topic: &str) -> String {
        format!("{}.wake.{topic}", self.name)
    }

    /// A read that finds no stream makes it, so NATS may come up later or come back empty.
    async fn found(
        &self,
        read: impl Future<Output = Result<StreamMessage, RawMessageError>>,
    ) -> Result<Option<StreamMessage>> {
        let error = match within_time(read).await? {
            Ok(message) => return Ok(Some(message)),
            Err(error) => error,
        };
        match error.kind() {
            LastRawMessageErrorKind::NoMessageFound => Ok(None),
            LastRawMessageErrorKind::JetStream(cause) if cause.error_code() == ErrorCode::STREAM_NOT_FOUND => {
                let (name, subjects) = (self.name.clone(), vec![self.subject(">")]);
                let config = Config {
                    name,
                    subjects,
                    max_messages_per_subject: ENTRIES_PER_TOPIC,
                    max_age: MAX_AGE,
                    ..Config::default()
                };
                within_time(self.context.get_or_create_stream(config)).await?.map(|_| None).map_err(lost)
            }
            _ => Err(lost(error)),
        }
    }
}

#[async_trait]
impl Log for Nats {
    async fn last(&self, topic: &str) -> Result<Option<(Place, Bytes)>> {
        let message = self.found(self.stream.get_last_raw_message_by_subject(&self.subject(topic))).await?;
        Ok(message.map(|message| (message.sequence, message.payload)))
    }

    async fn get(&self, topic: &str, place: Place) -> Result<Option<Bytes>> {
        let message = self.found(self.stream.get_raw_message(place)).await?;
        Ok(message.filter(|message| *message.subject == self.subject(topic)).map(|message| message.payload))
    }

    async fn append(&self, topic: &str, after: Place, entry: Bytes) -> Result<Option<Place>> {
        let message = PublishMessage::build().payload(entry).expected_last_subject_sequence(after);
        match within_time(async { self.context.send_publish(self.subject(topic), message).await?.await }).await? {
            Ok(receipt) => {
                let _readers_also_poll =
                    within_time(self.client.publish(self.wakeup_subject(topic), Bytes::new())).await;
                Ok(Some(receipt.sequence))
            }
            Err(error) if error.kind() == PublishErrorKind::WrongLastSequence => Ok(None),
            Err(error) => Err(lost(error)),
        }
    }

    async fn wakeups(&self, topic: &str) -> Result<BoxStream<'static, ()>> {
        let subscriber = within_time(self.client.subscribe(self.wakeup_subject(topic))).await?.map_err(lost)?;
        Ok(subscriber.ready_chunks(1024).map(drop).boxed())
    }

    fn max_entry_size(&self) -> usize {
        self.client.server_info().max_payload.saturating_sub(HEADERS)
    }
}

/// While it is cut off, the client queues all that it is given.
async fn within_time<T>(work: impl Future<Output = T>) -> Result<T> {
    tokio::time::timeout(TIMEOUT, work).await.map_err(|_| lost("it does not answer"))
}

fn lost(cause: impl std::fmt::Display) -> Problem {
    Problem::upstream(format!("the log in NATS cannot be used: {cause}"))
}
