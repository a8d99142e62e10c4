//! A query set, from a request's body or its URL.

use std::collections::BTreeMap;

use minview_link::{Limits, QueryParser};
use minview_protocol::wire::{self, QueryRequest, Scalar, Variable, When};
use minview_protocol::{NamePattern, Problem, Result, Stamp};
use minview_views::{Order, Query};
use serde_json::Value;

use crate::body::parse_json;
use crate::lists::{Variables, with_scalars};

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
    /// The pattern that its documents were picked by, if any.
    pub pattern: Option<NamePattern>,
    /// Whether only the XML of its answers is needed, and not their nodes.
    pub takes_text: bool,
}

impl QuerySet {
    /// `more` has the variables that `request` cannot hold.
    pub(crate) fn parse(request: &QueryRequest, more: Variables, limits: &Limits) -> Result<Self> {
        limits.check_count(request.queries.len(), "queries")?;
        let variables = with_scalars(more, &request.variables);
        let mut parser = QueryParser::with_lists(&request.namespaces, &variables, limits)?;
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
            ..Self::default()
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

/// The request that a URL's query string spells, and its variables.
pub(crate) fn request_in_url(text: &str) -> Result<(QueryRequest, Variables)> {
    let mut request = QueryRequest::default();
    let mut settings = UrlSettings::default();
    for (key, value) in form_urlencoded::parse(text.as_bytes()) {
        let wrong = |form| wrong_form(&key, &value, form);
        match (&*key, &*value) {
            ("q", _) => request.queries.push(value.into()),
            ("order", "document") => request.order = Some(wire::Order::Document),
            ("order", "any") => request.order = Some(wire::Order::Any),
            ("order", _) => return Err(wrong("`document` or `any`")),
            ("min_version", _) => {
                request.min_version = Some(value.parse().map_err(|_| wrong("a version"))?)
            }
            _ => settings.read(&key, &value)?,
        }
    }
    if request.queries.is_empty() {
        return Err(Problem::malformed("give each query as a parameter `q`"));
    }
    request.namespaces = settings.namespaces;
    request.fresh = settings.fresh;
    Ok((request, settings.variables))
}

/// The parameters of every URL that has XPath in it.
#[derive(Default)]
pub(crate) struct UrlSettings {
    pub(crate) namespaces: BTreeMap<String, String>,
    pub(crate) variables: Variables,
    pub(crate) fresh: bool,
}

impl UrlSettings {
    /// Takes in a parameter that its route has no other use for.
    pub(crate) fn read(&mut self, key: &str, value: &str) -> Result<()> {
        let pair = |form| {
            value
                .split_once('=')
                .ok_or_else(|| wrong_form(key, value, form))
        };
        match (key, value) {
            ("ns", _) => {
                let (prefix, uri) = pair("prefix=uri")?;
                self.namespaces.insert(prefix.into(), uri.into());
            }
            ("var", _) => {
                let (name, text) = pair("name=text")?;
                self.variables
                    .insert(name.into(), Scalar::String(text.into()).into());
            }
            ("list", _) => {
                let (name, text) = pair("name=text")?;
                match self
                    .variables
                    .entry(name.into())
                    .or_insert(Variable::List(Vec::new()))
                {
                    Variable::List(members) => members.push(Scalar::String(text.into())),
                    _ => return Err(wrong_form(key, value, "for a name that no `var` has")),
                }
            }
            ("fresh", "" | "1" | "true") => self.fresh = true,
            ("fresh", "0" | "false") => self.fresh = false,
            ("fresh", _) => return Err(wrong_form(key, value, "`true` or `false`")),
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
        Ok(())
    }
}

pub(crate) fn wrong_form(key: &str, value: &str, form: &str) -> Problem {
    Problem::malformed(format!("`{key}` must be {form}, not `{value}`"))
}
