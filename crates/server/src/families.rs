//! What a proxy tells of its families of queries.

use std::time::SystemTime;

use minview_views::family::Quote;
use serde::Serialize;
use utoipa::ToSchema;

/// How a server can tell what views would cost.
pub enum Pricing {
    /// It has their nodes, so it evaluates them.
    BySample,
    /// Its own origin has said, of each view.
    Quoted(Vec<Quote>),
    /// It cannot.
    Unknown,
}

/// What a query set had to do with a wide view.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FamilyReport {
    /// Its miss has paid towards one.
    Paying {
        /// The sum so far.
        paid: u64,
        /// The sum at which the view is fetched, if that is known.
        price: Option<u64>,
    },
    /// It was answered from one that was fetched at this time.
    Widened(SystemTime),
}

/// A view that would answer a whole family of queries.
#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct FamilyStatus {
    /// The document or the pattern.
    pub docs: String,
    /// The wide view.
    pub view: String,
    /// The bytes that the family's misses have cost since the view was last fetched.
    pub paid: u64,
    /// The sum at which it is fetched, once the origin has been asked.
    pub price: Option<u64>,
    /// Whether it is never fetched, as it would not fit the cache.
    pub too_large: bool,
    /// When it was last fetched, as RFC 3339 has it.
    pub widened_at: Option<String>,
}

impl FamilyReport {
    /// As parameters of `Cache-Status`.
    pub(crate) fn parameters(self) -> String {
        match self {
            Self::Paying { paid, price: None } => format!("; family-paid={paid}"),
            Self::Paying {
                paid,
                price: Some(price),
            } => format!("; family-paid={paid}; family-price={price}"),
            Self::Widened(time) => {
                let seconds = time
                    .duration_since(SystemTime::UNIX_EPOCH)
                    .unwrap_or_default();
                format!("; widened={}", seconds.as_secs())
            }
        }
    }
}
