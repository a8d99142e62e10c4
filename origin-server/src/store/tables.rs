//! What the data file holds.

use redb::TableDefinition;

use super::Digest;

/// `format` and `epoch`.
pub(super) const META: TableDefinition<&str, u64> = TableDefinition::new("meta");
/// The latest version and tag of every name, also of a deleted one.
pub(super) const HEADS: TableDefinition<&str, (u64, u32)> = TableDefinition::new("heads");
/// The version and tag of a document's snapshot, and its DTD then.
pub(super) const SNAPSHOTS: TableDefinition<&str, (u64, u32, Option<&str>)> =
    TableDefinition::new("snapshots");
/// A snapshot's XML, in numbered parts that are each compressed with zstd.
pub(super) const PARTS: TableDefinition<(&str, u64), &[u8]> = TableDefinition::new("parts");
/// By name and version: the tag, and as JSON what happened.
pub(super) const LOG: TableDefinition<(&str, u64), (u32, &str)> = TableDefinition::new("log");
/// By name and idempotency key, a [`Receipt`](super::Receipt) as JSON. And those keys in the order
/// that they came.
pub(super) const RECEIPTS: TableDefinition<(&str, &str), &str> = TableDefinition::new("receipts");
pub(super) const RECEIPT_ORDER: TableDefinition<u64, (&str, &str)> =
    TableDefinition::new("receipt order");

/// The documents that a followed folder has brought, and so may take away.
pub(super) const FOLLOWED: TableDefinition<&str, ()> = TableDefinition::new("followed");

/// For a followed document, a version and its tag, and the digest of the source's bytes that it was
/// made of. It spares a restart from parsing them again. A release that does not know it leaves it
/// behind at an older version, where it says nothing.
pub(super) const SOURCES: TableDefinition<&str, (u64, u32, &Digest)> =
    TableDefinition::new("sources");

/// The version of the tables and of all that is in them, footprints included.
/// A folder stays at the first until its log needs more, so the first release can open it until
/// then.
pub(super) const FIRST_FORMAT: u64 = 1;
/// A log entry may have `scopes`. A document may be XML 1.1, or be valid only by its internal
/// subset or with repeated namespace declarations.
pub(super) const FORMAT: u64 = 2;

/// By name and version, for `--keep-history`: a [`Kept`](super::Kept) as JSON, and its bytes.
pub(super) const PAST: TableDefinition<(&str, u64), &str> = TableDefinition::new("past");
pub(super) const PAST_BYTES: TableDefinition<(&str, u64), &[u8]> =
    TableDefinition::new("past bytes");
