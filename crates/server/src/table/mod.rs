//! Tables.
//!
//! The cells of each document are the answer to one query, an [`Expr::Table`]. A proxy caches that
//! and keeps it fresh like any view, so only cells cross the link. Grouping, sorting and paging
//! happen here, over the [`Rows`] of all documents, and cost the origin nothing.
//!
//! [`Expr::Table`]: minview_xpath::Expr::Table
//! [`Rows`]: rows::Rows

mod gather;
mod order;
mod request;
mod rows;
mod select;
mod write;

pub(crate) use gather::Tables;
pub(crate) use request::{Table, request_in_url};
pub(crate) use select::Page;
