//! The log in a NATS JetStream stream, with one subject for each topic.

use std::sync::Arc;
use std::time::Duration;

use async_nats::jetstream::context::PublishErrorKind;
use async_nats::jetstream::message::{PublishMessage, StreamMessage};
use async_nats::jetstream::stream::{self, LastRawMessageErrorKind, RawMessageError, Stream};
use async_nats::jetstream::{Context, ErrorCode};
use async_nats::{Client, ConnectOptions, ServerAddr};
use async_trait::async_trait;
use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use minview_protocol::{Problem, Result};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::{Log, RECEIPTS, Sequence};
use crate::NatsSettings;
use crate::text::decoded;

const TIMEOUT: Duration = Duration::from_secs(2);
const ENTRIES_PER_TOPIC: i64 = 10_000;
const MAX_AGE: Duration = Duration::from_secs(7 * 24 * 3600);
/// Room for the headers, in the server's largest message.
const HEADERS: usize = 1024;
/// How many receipts each replica keeps a copy of, and for how long.
const MAX_RECEIPTS: u64 = 100_000;
const RECEIPT_LIFE: Duration = Duration::from_secs(3600);
/// How often a replica looks whether NATS has been restarted.
const RESTART_POLL: Duration = Duration::from_millis(100);

#[derive(Clone)]
pub(super) struct Nats {
    client: Client,
    context: Context,
    stream: Stream<()>,
    name: String,
    /// By topic, the latest receipt that any replica has written of late, and the run that it was
    /// written in.
    receipts: moka::sync::Cache<String, (Bytes, String)>,
    /// Ends the task that keeps those. The task's own clone has none.
    _stop: Option<Arc<DropGuard>>,
}

impl Nats {
    /// It connects in the background and after every break.
    pub(super) async fn new(settings: &NatsSettings) -> Result<Self> {
        let name = settings.stream.as_str();
        if name.is_empty()
            || !name
                .bytes()
                .all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
        {
            return Err(Problem::malformed(
                "--nats-stream takes letters, digits, `-` and `_`",
            ));
        }
        let servers: Vec<ServerAddr> = settings
            .urls
            .split(',')
            .map(str::parse)
            .collect::<Result<_, _>>()
            .map_err(|_| Problem::malformed("--nats must have the form nats://host:port"))?;
        let delay = |tries: usize| {
            Duration::from_millis(50 * tries.min(20) as u64).mul_f64(0.5 + fastrand::f64() / 2.0)
        };
        let mut options = ConnectOptions::new()
            .name("minview")
            .retry_on_initial_connect()
            .ping_interval(TIMEOUT)
            .reconnect_delay_callback(delay);
        options = match servers
            .first()
            .map(|server| (server.username(), server.password()))
        {
            Some((Some(user), Some(password))) => {
                options.user_and_password(decoded(user), decoded(password))
            }
            Some((Some(token), None)) => options.token(decoded(token)),
            _ => options,
        };
        if let Some(file) = &settings.ca {
            // The client would read it only while connecting, where an error is just another failed
            // try.
            let pem = std::fs::read(file).map_err(|error| unusable("--nats-ca", &error))?;
            if !reqwest::Certificate::from_pem_bundle(&pem).is_ok_and(|roots| !roots.is_empty()) {
                return Err(unusable("--nats-ca", &"it holds no PEM certificate"));
            }
            options = options
                .add_root_certificates(file.clone())
                .require_tls(true);
        }
        if let Some(file) = &settings.credentials {
            options = options
                .credentials_file(file)
                .await
                .map_err(|error| unusable("--nats-credentials", &error))?;
        }
        let client = options.connect(servers).await.map_err(lost)?;
        let mut context = async_nats::jetstream::new(client.clone());
        context.set_timeout(TIMEOUT);
        let stream = context.get_stream_no_info(name).await.map_err(lost)?;
        let receipts = moka::sync::Cache::builder()
            .max_capacity(MAX_RECEIPTS)
            .time_to_live(RECEIPT_LIFE)
            .build();
        let nats = Self {
            client,
            context,
            stream,
            name: name.into(),
            receipts,
            _stop: None,
        };
        let stop = CancellationToken::new();
        tokio::spawn(
            stop.clone()
                .run_until_cancelled_owned(nats.clone().keep_receipts()),
        );
        Ok(Self {
            _stop: Some(stop.drop_guard().into()),
            ..nats
        })
    }

    /// Copies the receipts that replicas announce, and after a restart of NATS puts back those that
    /// it has lost. Without its receipt, a retried write would be made twice.
    async fn keep_receipts(self) {
        let Ok(mut announced) = self
            .client
            .subscribe(self.wakeup_subject(&format!("{RECEIPTS}>")))
            .await
        else {
            return;
        };
        let prefix = self.wakeup_subject("");
        let mut restored_in = self.run();
        let mut polls = tokio::time::interval(RESTART_POLL);
        loop {
            tokio::select! {
                Some(message) = announced.next() => {
                    // The first release announces with no content.
                    let topic = message.subject.strip_prefix(&prefix).filter(|_| !message.payload.is_empty());
                    topic.inspect(|topic| self.copy_receipt(topic, &message.payload));
                }
                _ = polls.tick() => {
                    let run = self.run();
                    if run != restored_in && self.restore_receipts().await.is_ok() {
                        restored_in = run;
                    }
                }
            }
        }
    }

    fn copy_receipt(&self, topic: &str, receipt: &[u8]) {
        self.receipts
            .insert(topic.into(), (Bytes::copy_from_slice(receipt), self.run()));
    }

    async fn restore_receipts(&self) -> Result<()> {
        let topics: Vec<Arc<String>> = self.receipts.iter().map(|(topic, _)| topic).collect();
        for topic in topics {
            self.last(&topic).await?;
        }
        Ok(())
    }

    async fn last_as_stored(&self, topic: &str) -> Result<Option<(Sequence, Bytes)>> {
        let message = self
            .found(
                self.stream
                    .get_last_raw_message_by_subject(&self.subject(topic)),
            )
            .await?;
        Ok(message.map(|message| (message.sequence, message.payload)))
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
            LastRawMessageErrorKind::JetStream(cause)
                if cause.error_code() == ErrorCode::STREAM_NOT_FOUND =>
            {
                let name = self.name.clone();
                let subjects = vec![self.subject(">")];
                let config = stream::Config {
                    name,
                    subjects,
                    max_messages_per_subject: ENTRIES_PER_TOPIC,
                    max_age: MAX_AGE,
                    ..stream::Config::default()
                };
                within_time(self.context.get_or_create_stream(config))
                    .await?
                    .map(|_| None)
                    .map_err(lost)
            }
            _ => Err(lost(error)),
        }
    }
}

#[async_trait]
impl Log for Nats {
    async fn last(&self, topic: &str) -> Result<Option<(Sequence, Bytes)>> {
        let stored = self.last_as_stored(topic).await?;
        let copy = self
            .receipts
            .get(topic)
            .filter(|(_, run)| *run != self.run());
        match copy.filter(|_| stored.is_none()) {
            Some((receipt, _)) => {
                self.append(topic, 0, receipt).await?;
                self.last_as_stored(topic).await
            }
            None => Ok(stored),
        }
    }

    async fn get(&self, topic: &str, sequence: Sequence) -> Result<Option<Bytes>> {
        let message = self.found(self.stream.get_raw_message(sequence)).await?;
        Ok(message
            .filter(|message| *message.subject == self.subject(topic))
            .map(|message| message.payload))
    }

    async fn append(&self, topic: &str, after: Sequence, entry: Bytes) -> Result<Option<Sequence>> {
        let message = PublishMessage::build()
            .payload(entry.clone())
            .expected_last_subject_sequence(after);
        match within_time(async {
            self.context
                .send_publish(self.subject(topic), message)
                .await?
                .await
        })
        .await?
        {
            Ok(receipt) => {
                let mut announcement = Bytes::new();
                if topic.starts_with(RECEIPTS) {
                    self.copy_receipt(topic, &entry);
                    announcement = entry;
                }
                // A lost wake-up does no harm, as readers also poll.
                let _ = within_time(
                    self.client
                        .publish(self.wakeup_subject(topic), announcement),
                )
                .await;
                Ok(Some(receipt.sequence))
            }
            Err(error) if error.kind() == PublishErrorKind::WrongLastSequence => Ok(None),
            Err(error) => Err(lost(error)),
        }
    }

    async fn wakeups(&self, topic: &str) -> Result<BoxStream<'static, ()>> {
        let subscriber = within_time(self.client.subscribe(self.wakeup_subject(topic)))
            .await?
            .map_err(lost)?;
        Ok(subscriber.ready_chunks(1024).map(drop).boxed())
    }

    fn max_entry_size(&self) -> usize {
        self.client
            .server_info()
            .max_payload
            .saturating_sub(HEADERS)
    }

    /// A NATS server draws a new id each time that it starts.
    fn run(&self) -> String {
        self.client.server_info().server_id
    }
}

/// While it is cut off, the client queues all that it is given.
async fn within_time<T>(work: impl Future<Output = T>) -> Result<T> {
    tokio::time::timeout(TIMEOUT, work)
        .await
        .map_err(|_| lost("it does not answer"))
}

fn unusable(flag: &str, cause: &dyn std::fmt::Display) -> Problem {
    Problem::malformed(format!("the file of {flag} cannot be used: {cause}"))
}

fn lost(cause: impl std::fmt::Display) -> Problem {
    Problem::upstream(format!("the log in NATS cannot be used: {cause}"))
}
