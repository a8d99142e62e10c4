//! Lists as the values of variables.
//!
//! The types of the released requests hold only scalars. So lists are taken out of a request before
//! it is read, and travel beside it.

use std::collections::BTreeMap;

use minview_link::{Limits, QueryParser, Update};
use minview_protocol::Result;
use minview_protocol::wire::{Scalar, UpdateBody, Variable};
use minview_xpath::Prefixes;
use serde_json::Value;

use crate::body::parse_json;

pub(crate) type Variables = BTreeMap<String, Variable>;

/// What `read` makes of a body without its lists, and those lists.
pub(crate) fn beside<T>(body: &[u8], read: impl Fn(&[u8]) -> Result<T>) -> Result<(T, Variables)> {
    match read(body) {
        Ok(request) => Ok((request, Variables::new())),
        Err(problem) => {
            let (rest, lists) = split(body).ok_or(problem)?;
            Ok((read(rest.to_string().as_bytes())?, lists))
        }
    }
}

/// `None` if the body has no lists.
fn split(body: &[u8]) -> Option<(Value, Variables)> {
    let mut rest: Value = parse_json(body).ok()?;
    let mut lists = Variables::new();
    let variables = rest.get_mut("variables")?.as_object_mut()?;
    variables.retain(
        |name, value| match serde::Deserialize::deserialize(&*value) {
            Ok(list @ Variable::List(_)) => lists.insert(name.clone(), list).is_some(),
            _ => true,
        },
    );
    (!lists.is_empty()).then_some((rest, lists))
}

pub(crate) fn with_scalars(mut lists: Variables, scalars: &BTreeMap<String, Scalar>) -> Variables {
    let variable = |(name, value): (&String, &Scalar)| (name.clone(), value.clone().into());
    lists.extend(scalars.iter().map(variable));
    lists
}

/// The update in a body. Its lists are written out in its targets, as it goes on to origins and
/// feeds that may know none.
pub(crate) fn update_in(body: &[u8], limits: &Limits) -> Result<Update> {
    let (mut body, lists): (UpdateBody, _) = beside(body, parse_json)?;
    if !lists.is_empty() {
        let request = &mut body.request;
        let variables = with_scalars(lists, &request.variables);
        let mut parser = QueryParser::with_lists(&request.namespaces, &variables, limits)?;
        let mut prefixes = Prefixes::using(&request.namespaces);
        for (index, op) in request.ops.iter_mut().enumerate() {
            let target = parser.parse(op.target());
            *op.target_mut() = prefixes.print(&target.map_err(|p| p.in_operation(index))?);
        }
    }
    Update::parse(body, limits)
}
