//! Who may read and who may write, and which web pages.

use std::net::IpAddr;

use axum::http::{HeaderMap, HeaderValue, header};
use subtle::ConstantTimeEq;

use crate::{Problem, Result};

/// The rules of access.
#[derive(Clone, Default)]
pub struct Access {
    /// Bearer tokens that may read.
    pub read_tokens: Vec<String>,
    /// Bearer tokens that may read and write. With no tokens of either sort, anyone may.
    pub write_tokens: Vec<String>,
    /// Whether the server may listen beyond loopback with no tokens.
    pub no_auth: bool,
    /// Host names that it answers to, besides loopback's. With none, one that listens beyond loopback answers to all.
    pub hosts: Vec<String>,
    /// The origins of web pages, such as `https://app.example`, that may use it.
    pub cors_origins: Vec<String>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Right {
    None,
    Read,
    Write,
}

pub(crate) fn is_loopback_host(host: &str) -> bool {
    host.eq_ignore_ascii_case("localhost")
        || host.trim_matches(['[', ']']).parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
}

impl Access {
    /// Whether any token is set.
    pub fn has_tokens(&self) -> bool {
        !self.read_tokens.is_empty() || !self.write_tokens.is_empty()
    }

    pub(super) fn check_token(&self, needed: Right, token: impl FnOnce() -> Option<String>) -> Result<()> {
        if needed == Right::None || !self.has_tokens() {
            return Ok(());
        }
        let token = token().ok_or_else(|| Problem::new(401, "this needs a token: send `Authorization: Bearer …`"))?;
        let is_among = |tokens: &[String]| {
            tokens.iter().fold(false, |found, own| found | bool::from(own.as_bytes().ct_eq(token.as_bytes())))
        };
        match (is_among(&self.write_tokens), is_among(&self.read_tokens)) {
            (true, _) => Ok(()),
            (_, true) if needed == Right::Read => Ok(()),
            (_, true) => Err(Problem::new(403, "this token may only read")),
            _ => Err(Problem::new(401, "this token is not known")),
        }
    }

    /// Refuses what a web page on another site has made a browser send. It returns the origin if CORS allows it.
    pub(super) fn check_browser(
        &self,
        headers: &HeaderMap,
        is_on_loopback: bool,
        needed: Right,
    ) -> Result<Option<HeaderValue>> {
        let text = |name| headers.get(name).map(|value: &HeaderValue| value.to_str().unwrap_or("?"));
        let authority = text(header::HOST.as_str()).unwrap_or("localhost");
        let host =
            authority.rsplit_once(':').filter(|(_, port)| !port.contains(']')).map_or(authority, |(host, _)| host);
        let is_ours = !is_on_loopback && self.hosts.is_empty()
            || is_loopback_host(host)
            || self.hosts.iter().any(|own| own.eq_ignore_ascii_case(host));
        if !is_ours && needed != Right::None {
            return Err(Problem::new(
                403,
                format!("this server does not answer to the host `{host}`; see --allow-host"),
            ));
        }
        match text(header::ORIGIN.as_str()) {
            Some(origin) if self.cors_origins.iter().any(|allowed| allowed == origin) => {
                Ok(headers.get(header::ORIGIN).cloned())
            }
            Some(origin) if origin.split_once("://").is_some_and(|(_, own)| own.eq_ignore_ascii_case(authority)) => {
                Ok(None)
            }
            None if needed == Right::None || !matches!(text("sec-fetch-site"), Some("cross-site" | "same-site")) => {
                Ok(None)
            }
            _ => Err(Problem::new(403, "a web page of another origin may not use this server; see --cors-origin")),
        }
    }
}
