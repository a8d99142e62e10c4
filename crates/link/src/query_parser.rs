//! Parsing the XPath of one request, within the limits.

use std::collections::BTreeMap;

use minview_xpath::{Bindings, Expr};

use crate::Limits;
use crate::limits::check_size;
use minview_protocol::wire::{Scalar, Variable};
use minview_protocol::{Problem, Result};

/// What a member of a list counts for beside its text, as each becomes a comparison.
const LIST_MEMBER: usize = 16;

/// Parses the queries or targets of one request.
pub struct QueryParser<'a> {
    bindings: Bindings,
    /// The bytes of each variable's value.
    sizes: BTreeMap<String, usize>,
    limits: &'a Limits,
    /// A variable's value is copied to each place that uses it. The copies count towards the
    /// request's size.
    copied_bytes: usize,
}

impl<'a> QueryParser<'a> {
    /// For a request with these prefixes and variables.
    pub fn new(
        namespaces: &BTreeMap<String, String>,
        variables: &BTreeMap<String, Scalar>,
        limits: &'a Limits,
    ) -> Result<Self> {
        let mut parser = Self::with_lists(namespaces, &BTreeMap::new(), limits)?;
        for (name, value) in variables {
            parser.bind(name, constant(value), text_size(value));
        }
        Ok(parser)
    }

    /// The same where a variable may be a list.
    pub fn with_lists(
        namespaces: &BTreeMap<String, String>,
        variables: &BTreeMap<String, Variable>,
        limits: &'a Limits,
    ) -> Result<Self> {
        let mut parser = Self {
            bindings: bindings(namespaces)?,
            sizes: BTreeMap::new(),
            limits,
            copied_bytes: 0,
        };
        for (name, variable) in variables {
            match variable {
                Variable::Scalar(value) => parser.bind(name, constant(value), text_size(value)),
                Variable::List(values) if is_of_one_type(values) => {
                    let list = Expr::list(values.iter().map(constant).collect());
                    let size = values.iter().map(|value| LIST_MEMBER + text_size(value));
                    parser.bind(name, list, size.sum());
                }
                _ => {
                    let detail = format!("the list `{name}` must be all strings or all numbers");
                    return Err(Problem::malformed(detail));
                }
            }
        }
        Ok(parser)
    }

    fn bind(&mut self, name: &str, value: Expr, size: usize) {
        self.bindings.variables.insert(name.into(), value);
        self.sizes.insert(name.into(), size);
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
            self.copied_bytes += self.sizes.get(name).unwrap_or(&0);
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

fn bindings(namespaces: &BTreeMap<String, String>) -> Result<Bindings> {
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
    Ok(Bindings {
        namespaces: namespaces.clone(),
        ..Bindings::default()
    })
}

fn constant(value: &Scalar) -> Expr {
    match value {
        Scalar::Boolean(value) => Expr::boolean(*value),
        Scalar::Number(number) => Expr::number(*number),
        Scalar::String(text) => Expr::string(text),
    }
}

fn text_size(value: &Scalar) -> usize {
    match value {
        Scalar::String(text) => text.len(),
        Scalar::Boolean(_) | Scalar::Number(_) => 0,
    }
}

fn is_of_one_type(values: &[Scalar]) -> bool {
    values
        .iter()
        .all(|value| matches!(value, Scalar::String(_)))
        || values
            .iter()
            .all(|value| matches!(value, Scalar::Number(_)))
}
