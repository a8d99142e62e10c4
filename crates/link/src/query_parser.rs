//! Parsing the XPath of one request, within the limits.

use std::collections::BTreeMap;

use minview_xpath::{Bindings, Expr};

use crate::Limits;
use crate::limits::check_size;
use minview_protocol::wire::Scalar;
use minview_protocol::{Problem, Result};

/// Parses the queries or targets of one request.
pub struct QueryParser<'a> {
    bindings: Bindings,
    variables: &'a BTreeMap<String, Scalar>,
    limits: &'a Limits,
    /// A variable's value is copied to each place that uses it. The copies count towards the
    /// request's size.
    copied_bytes: usize,
}

impl<'a> QueryParser<'a> {
    /// For a request with these prefixes and variables.
    pub fn new(
        namespaces: &BTreeMap<String, String>,
        variables: &'a BTreeMap<String, Scalar>,
        limits: &'a Limits,
    ) -> Result<Self> {
        Ok(Self {
            bindings: bindings(namespaces, variables)?,
            variables,
            limits,
            copied_bytes: 0,
        })
    }

    /// Parses one expression.
    pub fn parse(&mut self, text: &str) -> Result<Expr> {
        self.count_copies(text)?;
        let limits = self.limits;
        check_size(
            "its text",
            text.len(),
            limits.max_query_length,
            "max-query-length",
        )?;
        Ok(Expr::parse_within(
            text,
            &self.bindings,
            limits.max_query_nesting.into(),
        )?)
    }

    fn count_copies(&mut self, text: &str) -> Result<()> {
        let ends_name = |c| !minview_xml::is_name_char(c) && c != ':';
        for name in text
            .split('$')
            .skip(1)
            .filter_map(|rest| rest.split(ends_name).next())
        {
            if let Some(Scalar::String(value)) = self.variables.get(name) {
                self.copied_bytes += value.len();
            }
        }
        let what = "the request with its variables put in";
        check_size(
            what,
            self.copied_bytes,
            self.limits.max_request_size,
            "max-request-size",
        )
    }
}

fn bindings(
    namespaces: &BTreeMap<String, String>,
    variables: &BTreeMap<String, Scalar>,
) -> Result<Bindings> {
    if let Some((prefix, _)) = namespaces
        .iter()
        .find(|(prefix, uri)| !minview_xml::is_ncname(prefix) || uri.is_empty())
    {
        let advice = if prefix.is_empty() {
            "; XPath 1.0 has no default namespace, so choose a prefix"
        } else {
            ""
        };
        return Err(Problem::malformed(format!(
            "`{prefix}` is not a prefix with a namespace{advice}"
        )));
    }
    let constant = |value: &Scalar| match value {
        Scalar::Boolean(value) => Expr::boolean(*value),
        Scalar::Number(number) => Expr::number(*number),
        Scalar::String(text) => Expr::string(text),
    };
    Ok(Bindings {
        namespaces: namespaces.clone(),
        variables: variables
            .iter()
            .map(|(name, value)| (name.clone(), constant(value)))
            .collect(),
    })
}
