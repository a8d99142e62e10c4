//! Strings, numbers and booleans.

use std::fmt;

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

/// The value of a variable.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(
    untagged,
    expecting = "expected a string, a number, a boolean or a list"
)]
#[non_exhaustive]
pub enum Variable {
    /// One value.
    Scalar(Scalar),
    /// Strings, or numbers, for one side of a comparison. `@id = $list` holds if it does for any.
    List(Vec<Scalar>),
}

impl From<Scalar> for Variable {
    fn from(value: Scalar) -> Self {
        Self::Scalar(value)
    }
}

impl fmt::Display for Scalar {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Boolean(value) => value.fmt(f),
            Self::Number(number) => number.fmt(f),
            Self::String(text) => text.fmt(f),
        }
    }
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
