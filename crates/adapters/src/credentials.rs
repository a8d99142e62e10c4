//! The headers that let the proxy in at an HTTP origin. No message and no log repeats their values.

use base64::prelude::{BASE64_STANDARD, Engine};
use minview_protocol::client::Url;
use minview_protocol::{Problem, Result};
use reqwest::header::{self, HeaderMap, HeaderName, HeaderValue};

use crate::Settings;
use crate::text::decoded;

/// The proxy sets these for each request.
const OWN_HEADERS: [HeaderName; 6] = [
    header::ACCEPT_ENCODING,
    header::CONNECTION,
    header::CONTENT_ENCODING,
    header::CONTENT_LENGTH,
    header::CONTENT_TYPE,
    header::TRANSFER_ENCODING,
];
/// A shorter value is no secret, and hiding it would spoil every message.
const SHORTEST_SECRET: usize = 4;

pub(crate) struct Credentials {
    headers: HeaderMap,
    secrets: Vec<String>,
}

impl Credentials {
    pub(crate) fn new(url: &Url, settings: &Settings) -> Result<Self> {
        let mut headers = HeaderMap::new();
        for (name, value) in &settings.headers {
            // What is no name may be a secret in the wrong place.
            let name = HeaderName::try_from(name)
                .map_err(|_| Problem::malformed("an --origin-header has the form NAME=VALUE"))?;
            let value = HeaderValue::try_from(value).map_err(|_| {
                Problem::malformed(format!(
                    "the --origin-header `{name}` has a control character"
                ))
            })?;
            if OWN_HEADERS.contains(&name) {
                return Err(Problem::malformed(format!(
                    "--origin-header cannot set `{name}`, as the proxy does"
                )));
            }
            headers.append(name, value);
        }
        let password = url.password().map(decoded).or(settings.password.clone());
        let has_user = !url.username().is_empty();
        let ways = [
            has_user && settings.password.is_some(),
            headers.contains_key(header::AUTHORIZATION),
            settings.link.token.is_some(),
        ];
        if ways.into_iter().filter(|&is_given| is_given).count() > 1 {
            return Err(Problem::malformed(
                "give only one of --origin-password, \
                 --origin-token and an --origin-header `Authorization`",
            ));
        }
        match &settings.password {
            Some(given) if !has_user && !given.is_empty() => {
                return Err(Problem::malformed(
                    "--origin-password needs a user in the URL, as in http://user@host",
                ));
            }
            Some(_) if has_user => {
                let pair = format!(
                    "{}:{}",
                    decoded(url.username()),
                    password.as_deref().unwrap_or_default()
                );
                let basic =
                    HeaderValue::try_from(format!("Basic {}", BASE64_STANDARD.encode(pair)));
                headers.insert(header::AUTHORIZATION, basic.map_err(Problem::internal)?);
            }
            _ => {}
        }
        // The last word of a value is what follows a scheme such as `Bearer`.
        let words = headers
            .values()
            .filter_map(|value| value.to_str().ok()?.rsplit(' ').next().map(String::from));
        let secrets = words.chain(password).chain(settings.link.token.clone());
        Ok(Self {
            secrets: secrets
                .filter(|secret| secret.len() >= SHORTEST_SECRET)
                .collect(),
            headers,
        })
    }

    pub(crate) fn headers(&self) -> HeaderMap {
        self.headers.clone()
    }

    /// `text` without the secrets, for a server that repeats them in its errors.
    pub(crate) fn hidden_in(&self, text: &str) -> String {
        self.secrets
            .iter()
            .fold(text.into(), |text: String, secret| {
                text.replace(secret, "…")
            })
    }
}
