//! Requests and replies.

use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, header};
use reqwest::Url;

use crate::{Problem, Result};

/// One request.
#[derive(Clone)]
pub struct Request {
    pub(crate) method: Method,
    pub(crate) url: Url,
    pub(crate) headers: HeaderMap,
    pub(crate) body: Bytes,
    /// Whether it needs the right to write.
    pub(crate) writes: bool,
    /// Whether sending it twice does no more than sending it once.
    pub(crate) may_repeat: bool,
    /// Whether the server is a minview, which takes compressed bodies and gives checksums.
    pub(crate) is_native: bool,
    /// Whether it needs a connection of its own.
    pub(crate) is_alone: bool,
    pub(crate) progress: Option<Arc<dyn Fn(usize) + Send + Sync>>,
}

impl Request {
    /// A GET.
    pub fn get(url: Url) -> Self {
        Self {
            method: Method::GET,
            url,
            headers: HeaderMap::new(),
            body: Bytes::new(),
            writes: false,
            may_repeat: true,
            is_native: false,
            is_alone: false,
            progress: None,
        }
    }

    /// The same as a POST that changes nothing.
    pub fn with_body(mut self, content_type: &str, body: impl Into<Bytes>) -> Self {
        self.headers.extend(
            HeaderValue::from_str(content_type)
                .ok()
                .map(|value| (header::CONTENT_TYPE, value)),
        );
        Self {
            method: Method::POST,
            body: body.into(),
            ..self
        }
    }

    /// The same with more headers.
    #[doc(hidden)]
    pub fn with_headers(mut self, headers: HeaderMap) -> Self {
        self.headers.extend(headers);
        self
    }

    /// The same on a connection of its own, so that no large reply holds it up.
    #[doc(hidden)]
    pub fn alone(self) -> Self {
        Self {
            is_alone: true,
            ..self
        }
    }

    pub(crate) fn with_header(mut self, name: HeaderName, value: &str) -> Result<Self> {
        let value = HeaderValue::from_str(value)
            .map_err(|_| Problem::malformed(format!("`{name}` must be printable ASCII")))?;
        self.headers.insert(name, value);
        Ok(self)
    }
}

/// A whole reply.
#[derive(Debug)]
pub struct Reply {
    /// Its status.
    pub status: StatusCode,
    /// Its headers.
    pub headers: HeaderMap,
    /// Its body, decompressed.
    pub body: Bytes,
}

impl Reply {
    /// The encoding that its `Content-Type` names.
    pub fn charset(&self) -> Option<String> {
        crate::coding::charset(&self.headers)
    }
}

/// A document as it was sent.
#[derive(Clone, Debug)]
pub struct Upload {
    /// The XML, in any encoding.
    pub bytes: Bytes,
    /// What `Content-Type` says of that.
    pub charset: Option<String>,
}
