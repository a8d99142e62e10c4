//! Whole documents that clients are reading. They share one copy, and it crosses the link once.

use std::sync::{Arc, Weak};

use ahash::AHashMap;
use bytes::Bytes;
use minview_protocol::{DocumentName, Result, Stamp};
use parking_lot::Mutex;

/// It is locked while the document is fetched.
type Latest = tokio::sync::Mutex<Option<(Stamp, Weak<Bytes>)>>;

#[derive(Default)]
pub(crate) struct SharedFiles(Mutex<AHashMap<DocumentName, Weak<Latest>>>);

/// One reader's hold on a copy.
struct Share {
    bytes: Arc<Bytes>,
    _latest: Arc<Latest>,
}

impl AsRef<[u8]> for Share {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl SharedFiles {
    /// The copy that others are reading if it is at `head`, or else what `fetch` gives.
    pub(crate) async fn get(
        &self,
        name: &DocumentName,
        head: impl Future<Output = Result<Stamp>>,
        fetch: impl Future<Output = Result<(Stamp, Bytes)>>,
    ) -> Result<(Stamp, Bytes)> {
        let shared = self.latest(name);
        let mut latest = shared.lock().await;
        let known = latest
            .as_ref()
            .and_then(|(stamp, bytes)| Some((*stamp, bytes.upgrade()?)));
        let (stamp, bytes) = match known {
            Some((stamp, bytes)) if head.await == Ok(stamp) => (stamp, bytes),
            _ => fetch.await.map(|(stamp, bytes)| (stamp, Arc::new(bytes)))?,
        };
        *latest = Some((stamp, Arc::downgrade(&bytes)));
        Ok((
            stamp,
            Bytes::from_owner(Share {
                bytes,
                _latest: shared.clone(),
            }),
        ))
    }

    fn latest(&self, name: &DocumentName) -> Arc<Latest> {
        let mut all = self.0.lock();
        all.get(name).and_then(Weak::upgrade).unwrap_or_else(|| {
            let latest = Arc::default();
            all.retain(|_, other| other.strong_count() > 0);
            all.insert(name.clone(), Arc::downgrade(&latest));
            latest
        })
    }
}
