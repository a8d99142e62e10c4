//! A list of views in a binary body.

use minview_protocol::{Problem, Result};
use minview_views::Query;
use minview_views::extract::Request;
use minview_xml::Decoder;
use minview_xpath::Expr;

/// Reads a coded [`Request`], and gives only its views.
pub fn decode_views(input: &mut Decoder<'_>) -> Result<Vec<Query>> {
    let parse = |_, text: &str, bindings: &_| Expr::parse(text, bindings).map_err(Problem::from);
    let request = Request::decode(input, parse)?;
    Ok(request.views.into_iter().map(|(view, _)| view).collect())
}
