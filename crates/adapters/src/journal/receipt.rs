//! The receipts that make it safe to repeat an update.

use md5::{Digest, Md5};
use minview_link::{Fingerprint, Update};
use minview_protocol::wire::Updated;
use minview_protocol::{DocumentName, Problem, Result};
use serde::{Deserialize, Serialize};

use crate::log::{Log, RECEIPTS, Sequence};
use crate::text::hex;

/// How far an update with an idempotency key has come.
#[derive(Serialize, Deserialize)]
enum Progress {
    Started,
    NotMade,
    /// With the CRC-32 of the update.
    Made(u32, Outcome),
}

/// A replica of the first release reads this as the reply alone.
#[derive(Serialize, Deserialize)]
struct Outcome {
    #[serde(flatten)]
    reply: Updated,
    #[serde(default)]
    sha256: Option<String>,
}

pub(super) enum Attempt<'a> {
    /// The update has been made before.
    Repeat(Updated),
    First(Receipt<'a>),
}

/// Says that an update has started. Until it is settled, a repeat is refused.
pub(super) struct Receipt<'a> {
    log: &'a dyn Log,
    topic: String,
    sequence: Sequence,
}

impl<'a> Receipt<'a> {
    pub(super) async fn start(
        log: &'a dyn Log,
        name: &DocumentName,
        key: &str,
        update: &Update,
    ) -> Result<Attempt<'a>> {
        let topic = format!("{RECEIPTS}{}", hex(&Md5::digest(format!("{name}/{key}"))));
        let (sequence, json) = log.last(&topic).await?.unwrap_or_default();
        let unsure = || {
            Problem::upstream(
                "an earlier try with this Idempotency-Key may or may not have been made, \
                 so it is not repeated",
            )
        };
        match serde_json::from_slice(&json) {
            Ok(Progress::Made(crc32, Outcome { reply, sha256 })) => update
                .repeat(&Fingerprint { crc32, sha256 }, reply)
                .map(Attempt::Repeat),
            Ok(Progress::Started) => Err(unsure()),
            _ => {
                let mut receipt = Self {
                    log,
                    topic,
                    sequence,
                };
                receipt.sequence = receipt.note(&Progress::Started).await?.ok_or_else(unsure)?;
                Ok(Attempt::First(receipt))
            }
        }
    }

    /// Without a `reply`, the update is known not to have been made.
    pub(super) async fn settle(self, update: &Update, reply: Option<Updated>) {
        let Fingerprint { crc32, sha256 } = update.fingerprint();
        let progress = reply.map_or(Progress::NotMade, |reply| {
            Progress::Made(crc32, Outcome { reply, sha256 })
        });
        // If this cannot be noted, a repeat of the update is refused.
        let _ = self.note(&progress).await;
    }

    async fn note(&self, progress: &Progress) -> Result<Option<Sequence>> {
        let json = serde_json::to_vec(progress).map_err(Problem::internal)?;
        self.log
            .append(&self.topic, self.sequence, json.into())
            .await
    }
}
