//! The functions that BaseX 10 renamed.
//!
//! A query is written before it is known which server will run it. It has one of these characters
//! in the place of each such name. No literal can hold them, as XML does not allow them.

/// Opens a database, or some of its documents.
pub(super) const OPEN: char = '\u{1}';
/// Stores a document. It takes the database, and then [`PUT_ARGUMENTS`].
pub(super) const PUT: char = '\u{2}';
/// `$input` and `$path`, in the order that [`PUT`] takes them.
pub(super) const PUT_ARGUMENTS: char = '\u{3}';
/// Lists the running queries.
pub(super) const JOBS: char = '\u{4}';
/// Stops one.
pub(super) const STOP_JOB: char = '\u{5}';

/// The path of the context document in its database.
pub(super) const PATH: char = '\u{6}';

pub(super) struct Dialect([(char, &'static str); 6]);

pub(super) const BEFORE_10: Dialect = Dialect([
    (OPEN, "db:open"),
    (PUT, "db:replace"),
    (PUT_ARGUMENTS, "$path,$input"),
    (JOBS, "jobs:list-details"),
    (STOP_JOB, "jobs:stop"),
    // `db:path` would lock every database.
    (PATH, "substring-after(substring(document-uri(.),2),'/')"),
]);

pub(super) const FROM_10: Dialect = Dialect([
    (OPEN, "db:get"),
    (PUT, "db:put"),
    (PUT_ARGUMENTS, "$input,$path"),
    (JOBS, "job:list-details"),
    (STOP_JOB, "job:remove"),
    (PATH, "db:path(.)"),
]);

impl Dialect {
    pub(super) fn spell(&self, query: &str) -> String {
        self.0
            .iter()
            .fold(query.into(), |query: String, (stand_in, name)| {
                query.replace(*stand_in, name)
            })
    }
}
