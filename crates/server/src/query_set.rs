//! A query set, from a request's body or its URL.

use crate::body::parse_json;
use minview_link::{Limits, QueryParser};
use minview_protocol::wire::{self, QueryRequest, Scalar, When};
use minview_protocol::{Problem, Result, Stamp};
use minview_views::{Order, Query};
use serde_json::Value;

/// A parsed query set.
#[derive(Clone, Debug, Default)]
pub struct QuerySet {
    /// The queries.
    pub queries: Vec<Query>,
    /// Whether document order may be given up.
    pub order: Order,
    /// The least version to answer at.
    pub min_version: Option<u64>,
    /// Whether the origin must be checked first.
    pub fresh: bool,
    /// A recent state to answer at, if it is still at hand.
    pub at: Option<Stamp>,
    /// A version from the history to answer at.
    pub when: Option<When>,
}

impl QuerySet {
    pub(crate) fn parse(request: &QueryRequest, limits: &Limits) -> Result<Self> {
        limits.check_count(request.queries.len(), "queries")?;
        let mut parser = QueryParser::new(&request.namespaces, &request.variables, limits)?;
        let mut queries = Vec::with_capacity(request.queries.len());
        for (index, text) in request.queries.iter().enumerate() {
            queries.push(
                parser
                    .parse(text)
                    .map_err(|problem| problem.in_query(index))?
                    .into(),
            );
        }
        Ok(Self {
            queries,
            order: if request.order == Some(wire::Order::Any) {
                Order::Any
            } else {
                Order::Document
            },
            min_version: request.min_version,
            fresh: request.fresh,
            at: None,
            when: None,
        })
    }

    /// It refuses a set about the past, for a route that gives the present.
    pub(crate) fn of_the_present(self) -> Result<Self> {
        match self.when {
            Some(_) => Err(Problem::malformed(
                "only a query of one document takes `at_version` or `as_of`",
            )),
            None => Ok(self),
        }
    }
}

/// The request in a body, and the past version that it names.
pub(crate) fn request_in_body(body: &[u8]) -> Result<(QueryRequest, Option<When>)> {
    let problem = match parse_json(body) {
        Ok(request) => return Ok((request, None)),
        Err(problem) => problem,
    };
    let mut fields: serde_json::Map<String, Value> =
        parse_json(body).map_err(|_| problem.clone())?;
    let [version, time] = ["at_version", "as_of"].map(|field| fields.remove(field));
    if version.is_none() && time.is_none() {
        return Err(problem);
    }
    let text = |value: Value| match value {
        Value::Null => None,
        Value::String(text) => Some(text),
        other => Some(other.to_string()),
    };
    let when = when(
        version.and_then(text).as_deref(),
        time.and_then(text).as_deref(),
    )?;
    Ok((
        parse_json(Value::Object(fields).to_string().as_bytes())?,
        when,
    ))
}

/// The past version that a URL's query string names.
pub(crate) fn when_in_url(text: &str) -> Result<Option<When>> {
    let find = |name| {
        form_urlencoded::parse(text.as_bytes())
            .find(|(key, _)| key == name)
            .map(|(_, value)| value)
    };
    // The `+` of an offset is seldom escaped, and then arrives as a space.
    let time = find("as_of").map(|time| {
        if time.contains('T') {
            time.replace(' ', "+")
        } else {
            time.into()
        }
    });
    when(find("at_version").as_deref(), time.as_deref())
}

fn when(version: Option<&str>, time: Option<&str>) -> Result<Option<When>> {
    match (version, time) {
        (Some(_), Some(_)) => Err(Problem::malformed("give `at_version` or `as_of`, not both")),
        (Some(version), None) => version
            .parse()
            .map(|version| Some(When::Version(version)))
            .map_err(|_| Problem::malformed("`at_version` must be a version")),
        (None, time) => time.map(When::parse_time).transpose(),
    }
}

/// The request that a URL's query string spells.
pub(crate) fn request_in_url(text: &str) -> Result<QueryRequest> {
    let mut request = QueryRequest::default();
    for (key, value) in form_urlencoded::parse(text.as_bytes()) {
        let wrong =
            |form: &str| Problem::malformed(format!("`{key}` must be {form}, not `{value}`"));
        let pair = |form| {
            value
                .split_once('=')
                .map(|(name, rest)| (name.to_owned(), rest.to_owned()))
                .ok_or_else(|| wrong(form))
        };
        match (&*key, &*value) {
            ("q", _) => request.queries.push(value.into()),
            ("ns", _) => request.namespaces.extend([pair("prefix=uri")?]),
            ("var", _) => request
                .variables
                .extend([pair("name=text").map(|(name, text)| (name, Scalar::String(text)))?]),
            ("order", "document") => request.order = Some(wire::Order::Document),
            ("order", "any") => request.order = Some(wire::Order::Any),
            ("order", _) => return Err(wrong("`document` or `any`")),
            ("min_version", _) => {
                request.min_version = Some(value.parse().map_err(|_| wrong("a version"))?)
            }
            ("fresh", "" | "1" | "true") => request.fresh = true,
            ("fresh", "0" | "false") => request.fresh = false,
            ("fresh", _) => return Err(wrong("`true` or `false`")),
            // Others may be a cache's or a tracker's, but a misspelled one must not pass for a
            // promise.
            _ => {
                let meant = key
                    .to_lowercase()
                    .replace('-', "_")
                    .replace("minversion", "min_version");
                if ["min_version", "fresh", "at_version", "as_of"].contains(&&*meant)
                    && meant != key
                {
                    return Err(Problem::malformed(format!("`{key}` is spelled `{meant}`")));
                }
            }
        }
    }
    if request.queries.is_empty() {
        Err(Problem::malformed("give each query as a parameter `q`"))
    } else {
        Ok(request)
    }
}
