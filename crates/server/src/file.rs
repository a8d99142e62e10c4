//! A whole document as a reply, written from what all its readers share.

use std::sync::Arc;

use axum::body::Body;
use axum::http::{HeaderValue, header};
use bytes::Bytes;
use minview_protocol::coding::Coding;
use minview_protocol::headers::CHECKSUM;
use minview_protocol::{Problem, blocking};
use minview_xml::Document;
use minview_xpath::Nodes;

use crate::Handled;
use crate::body;
use crate::render::{self, Clip, MAX_WHOLE, Reply};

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
        let parts = render::streamed(coding, u64::MAX, |reply| self.add_to(reply)).await?;
        let mut response = body::respond(content_type, Body::from_stream(parts), coding);
        let headers = response.headers_mut();
        headers.insert(
            CHECKSUM,
            HeaderValue::from_str(&format!("{checksum:x}")).map_err(Problem::internal)?,
        );
        headers.extend((coding == Coding::Identity).then(|| (header::CONTENT_LENGTH, size.into())));
        Ok(response)
    }

    /// Each window is cut from one pass over the text, so that pass must not copy it.
    fn add_to(self, reply: &mut Reply) {
        let file = match self {
            Self::Document(document) if document.is_xml_1_1() => {
                Self::Bytes(document.to_file().into())
            }
            other => other,
        };
        let mut done = 0;
        reply.lazy(move |out, room| {
            let mut clip = Clip::new(done, room);
            match &file {
                Self::Document(document) if document.has_crlf() => document
                    .write_file_with_lf(|part| push_with_crlf(clip.of(part.as_bytes()), out)),
                other => other.write(|part| out.extend_from_slice(clip.of(part))),
            }
            clip.rest().inspect(|&rest| done = rest).is_none()
        });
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

fn push_with_crlf(text: &[u8], out: &mut Vec<u8>) {
    for (index, line) in text.split(|&byte| byte == b'\n').enumerate() {
        out.extend_from_slice(if index > 0 { b"\r\n" } else { b"" });
        out.extend_from_slice(line);
    }
}
