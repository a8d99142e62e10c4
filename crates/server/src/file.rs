//! A whole document as a reply, written from what all its readers share.

use std::io::{self, Write};
use std::sync::Arc;

use axum::body::Body;
use axum::http::{HeaderValue, header};
use bytes::Bytes;
use bytesize::ByteSize;
use minview_protocol::coding::Coding;
use minview_protocol::headers::CHECKSUM;
use minview_protocol::{Problem, blocking};
use minview_xml::Document;
use minview_xpath::Nodes;

use crate::Handled;
use crate::body;

/// A longer file is streamed.
const MAX_WHOLE: usize = 512 << 10;

/// A document in UTF-8.
#[derive(Clone)]
pub enum File {
    /// With all that stood outside its root element.
    Document(Arc<Document>),
    /// Just its root node.
    Nodes(Nodes),
    /// As another server has sent it.
    Bytes(Bytes),
}

impl File {
    pub(crate) async fn respond(self, content_type: &'static str, coding: Coding) -> Handled {
        let file = self.clone();
        // The checksum goes in a header, so the text is gone through twice.
        let (start, size, checksum) = blocking(move || {
            let mut start = Vec::new();
            let mut size = 0;
            let mut hasher = crc32fast::Hasher::new();
            file.write(|part| {
                size += part.len();
                hasher.update(part);
                if size <= MAX_WHOLE {
                    start.extend_from_slice(part);
                }
            });
            Ok((start, size, hasher.finalize()))
        })
        .await?;
        if size <= MAX_WHOLE {
            return body::whole(content_type, start.into(), coding).await;
        }
        let parts = body::streamed(coding, ByteSize(u64::MAX), move |out| {
            let mut outcome = io::Result::Ok(());
            self.write(|part| {
                if outcome.is_ok() {
                    outcome = out.write_all(part);
                }
            });
            outcome
        });
        let mut response = body::respond(content_type, Body::from_stream(parts), coding);
        let headers = response.headers_mut();
        headers.insert(
            CHECKSUM,
            HeaderValue::from_str(&format!("{checksum:x}")).map_err(Problem::internal)?,
        );
        headers.extend((coding == Coding::Identity).then(|| (header::CONTENT_LENGTH, size.into())));
        Ok(response)
    }

    fn write(&self, mut write: impl FnMut(&[u8])) {
        match self {
            Self::Document(document) => document.write_file(|part| write(part.as_bytes())),
            Self::Nodes(nodes) => (0..nodes.len())
                .for_each(|index| nodes.write_xml(index, |part| write(part.as_bytes()))),
            Self::Bytes(bytes) => write(bytes),
        }
    }
}
