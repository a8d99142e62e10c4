//! Strings, numbers and booleans.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// The value of a variable, or of a query that selects no nodes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(untagged, expecting = "expected a string, a number or a boolean")]
#[allow(missing_docs)]
pub enum Scalar {
    Boolean(bool),
    Number(#[serde(serialize_with = "whole_or_fraction")] f64),
    String(String),
}

/// A whole number has no `.0`, unless it is so large that a reader could take it for another, or is
/// negative zero.
pub(super) fn whole_or_fraction<S: serde::Serializer>(
    number: &f64,
    out: S,
) -> Result<S::Ok, S::Error> {
    let whole = *number as i64;
    if (whole as f64).to_bits() == number.to_bits() && number.abs() < 1e15 {
        out.serialize_i64(whole)
    } else {
        out.serialize_f64(*number)
    }
}
