//! Who may read and who may write, and which web pages.

use axum::http::{HeaderMap, HeaderValue, header};
use minview_protocol::headers::is_loopback_host;
use minview_protocol::{Problem, ProblemKind, Result};
use subtle::ConstantTimeEq;

/// The rules of access.
#[derive(Clone, Default)]
pub struct Access {
    /// Bearer tokens that may read.
    pub read_tokens: Vec<String>,
    /// Bearer tokens that may read and write. With no tokens of either sort, anyone may.
    pub write_tokens: Vec<String>,
    /// Whether the server may listen beyond loopback with no tokens.
    pub no_auth: bool,
    /// Host names that it answers to, besides loopback's. With none, one that listens beyond
    /// loopback answers to all.
    pub hosts: Vec<String>,
    /// The origins of web pages, such as `https://app.example`, that may use it.
    pub cors_origins: Vec<String>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Right {
    None,
    Read,
    Write,
}

impl Access {
    /// Whether any token is set.
    pub fn has_tokens(&self) -> bool {
        !self.read_tokens.is_empty() || !self.write_tokens.is_empty()
    }

    pub(crate) fn check_token(
        &self,
        needed: Right,
        token: impl FnOnce() -> Option<String>,
    ) -> Result<()> {
        if needed == Right::None || !self.has_tokens() {
            return Ok(());
        }
        let token = token().ok_or_else(|| {
            Problem::of_kind(
                ProblemKind::Unauthorized,
                "this needs a token: send `Authorization: Bearer …`",
            )
        })?;
        let is_among = |tokens: &[String]| {
            tokens.iter().fold(false, |found, own| {
                found | bool::from(own.as_bytes().ct_eq(token.as_bytes()))
            })
        };
        match (is_among(&self.write_tokens), is_among(&self.read_tokens)) {
            (true, _) => Ok(()),
            (_, true) if needed == Right::Read => Ok(()),
            (_, true) => Err(Problem::of_kind(
                ProblemKind::Forbidden,
                "this token may only read",
            )),
            _ => Err(Problem::of_kind(
                ProblemKind::Unauthorized,
                "this token is not known",
            )),
        }
    }

    /// Refuses what a web page on another site has made a browser send. It says whether the reply
    /// needs CORS headers.
    pub(crate) fn check_browser(
        &self,
        headers: &HeaderMap,
        is_on_loopback: bool,
        needed: Right,
    ) -> Result<bool> {
        let text = |name| {
            headers
                .get(name)
                .map(|value: &HeaderValue| value.to_str().unwrap_or("?"))
        };
        let authority = text(header::HOST.as_str()).unwrap_or("localhost");
        let host = authority
            .rsplit_once(':')
            .filter(|(_, port)| !port.contains(']'))
            .map_or(authority, |(host, _)| host);
        let is_ours = !is_on_loopback && self.hosts.is_empty()
            || is_loopback_host(host)
            || self.hosts.iter().any(|own| own.eq_ignore_ascii_case(host));
        if !is_ours && needed != Right::None {
            return Err(Problem::of_kind(
                ProblemKind::Forbidden,
                format!("this server does not answer to the host `{host}`; see --allow-host"),
            ));
        }
        match text(header::ORIGIN.as_str()) {
            Some(origin) if self.cors_origins.iter().any(|allowed| allowed == origin) => Ok(true),
            Some(origin)
                if origin
                    .split_once("://")
                    .is_some_and(|(_, own)| own.eq_ignore_ascii_case(authority)) =>
            {
                Ok(false)
            }
            // Behind a reverse proxy the host is not the page's. A browser vouches for a page of
            // this very site, and lets no other page send a header of ours without asking first.
            Some(_)
                if text("sec-fetch-site") == Some("same-origin")
                    || headers.contains_key("minview-console") =>
            {
                Ok(false)
            }
            None if needed == Right::None
                || !matches!(text("sec-fetch-site"), Some("cross-site" | "same-site")) =>
            {
                Ok(false)
            }
            _ => Err(Problem::of_kind(
                ProblemKind::Forbidden,
                "a web page of another origin may not use this server; see --cors-origin",
            )),
        }
    }
}
