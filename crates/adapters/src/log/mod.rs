//! Ordered logs by topic, with compare-and-append. Replicas share one in NATS.

mod memory;
mod nats;
mod topics;

use minview_protocol::Result;
pub(crate) use topics::{Log, RECEIPTS, Sequence};

use crate::NatsSettings;

pub(crate) async fn open(nats: Option<&NatsSettings>) -> Result<Box<dyn Log>> {
    Ok(match nats {
        Some(settings) => Box::new(nats::Nats::new(settings).await?),
        None => Box::new(memory::InMemory::new()),
    })
}
