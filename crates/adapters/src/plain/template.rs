//! A plain origin's URL, and the requests that are made from it.

use minview_protocol::client::{Request, Url};
use minview_protocol::{DocumentName, Problem, Result};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

/// A longer URL is sent as a form. Servers commonly take 4 kB at least.
const MAX_URL: usize = 3500;
/// All but what every server reads as itself in a query string.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'_')
    .remove(b'.')
    .remove(b'/')
    .remove(b':')
    .remove(b'@')
    .remove(b'*')
    .remove(b'(')
    .remove(b')')
    .remove(b',')
    .remove(b'!')
    .remove(b' ');

pub(super) struct Template {
    /// The URL without the parameter for the expression, with `{doc}` or `{+doc}` in it.
    base: String,
    /// The parameter's name and its `=`.
    parameter: String,
    /// That of some document.
    pub(super) example: Url,
}

impl Template {
    pub(super) fn parse(text: &str) -> Result<Self> {
        let wrong = |cause| {
            Problem::malformed(format!(
                "a plain --origin has the form http://host/any/{{doc}}?query={{xpath}}: {cause}"
            ))
        };
        let (path, query) = text.split_once('?').unwrap_or((text, ""));
        let (ours, others): (Vec<&str>, Vec<&str>) = query
            .split('&')
            .partition(|pair| pair.ends_with("={xpath}"));
        let [parameter] = ours[..] else {
            return Err(wrong("`{xpath}` must be the whole value of one parameter"));
        };
        let base = if others.is_empty() {
            path.into()
        } else {
            format!("{path}?{}", others.join("&"))
        };
        let urls = ["a", "b"].map(|name| Url::parse(&with_name(&base, name)).ok());
        let [Some(example), Some(other)] = urls else {
            return Err(wrong("it is no URL"));
        };
        if example.authority() != other.authority() {
            return Err(wrong("`{doc}` must come after the host"));
        }
        Ok(Self {
            base,
            parameter: parameter.trim_end_matches("{xpath}").into(),
            example,
        })
    }

    pub(super) fn request(&self, name: &DocumentName, xpath: &str) -> Result<Request> {
        let value = utf8_percent_encode(xpath, ESCAPED)
            .to_string()
            .replace(' ', "+");
        let pair = format!("{}{value}", self.parameter);
        let base = with_name(&self.base, &name.encoded().to_string());
        let url = |text: &str| Url::parse(text).map_err(Problem::malformed);
        Ok(if base.len() + pair.len() < MAX_URL {
            Request::get(url(&format!(
                "{base}{}{pair}",
                if base.contains('?') { '&' } else { '?' }
            ))?)
        } else {
            Request::get(url(&base)?).with_body("application/x-www-form-urlencoded", pair)
        })
    }
}

/// `{+doc}` keeps the slashes of a name, as in RFC 6570. All else in it stays encoded.
fn with_name(base: &str, encoded: &str) -> String {
    base.replace("{doc}", encoded)
        .replace("{+doc}", &encoded.replace("%2F", "/"))
}
