//! Where a document lies in BaseX, and the XQuery that finds, stores and removes it.
//!
//! `db/path.xml` is one document of a database, and `db` alone is its only document. Every query
//! names the database by a literal, as only then does BaseX lock just that one.

use minview_protocol::{DocumentName, Problem, Result};

use super::dialect::{OPEN, PATH, PUT, PUT_ARGUMENTS};
use super::xquery::literal;

/// A document is uploaded to a database with such a name, and moved from there in one step.
pub(super) const STAGED: &str = "minview-upload-";

/// Both are XQuery literals.
pub(super) struct Location {
    database: String,
    path: Option<String>,
}

impl Location {
    pub(super) fn of(name: &DocumentName) -> Result<Self> {
        let (database, path) = name
            .as_str()
            .split_once('/')
            .map_or((name.as_str(), None), |(a, b)| (a, Some(b)));
        let is_allowed = |c: char| c.is_alphanumeric() || "-+=~!#$%^&()[]{}@'`_.".contains(c);
        let is_name = database.len() <= 128
            && database.chars().all(is_allowed)
            && !database.starts_with('.')
            && !database.ends_with('.')
            && !database.starts_with(STAGED);
        let wrong = || {
            Problem::malformed(format!(
                "`{name}` cannot be the name of a document in BaseX"
            ))
        };
        Ok(Self {
            database: literal(database).filter(|_| is_name).ok_or_else(wrong)?,
            path: path
                .map(|path| literal(path).ok_or_else(wrong))
                .transpose()?,
        })
    }

    /// `body`, with the document as `$d`.
    pub(super) fn with_document(&self, body: &str) -> String {
        format!(
            "let $d:={} return if(empty($d))then {} else if(count($d)>1)then {} else({body})",
            self.documents(),
            raise("none"),
            raise("many")
        )
    }

    /// `body` if there is at least one document, with them as `$d`.
    pub(super) fn if_present(&self, body: &str) -> String {
        format!(
            "(if(db:exists({}))then(let $d:={} return if(exists($d))then({body})else())else())",
            self.database,
            self.documents()
        )
    }

    /// A string that changes with every write to the database. It needs `$d`.
    ///
    /// The timestamp is that of a folder, and stands still for a client that has turned `AUTOFLUSH`
    /// off. A resource's date is kept in memory and always moves, but a new database takes it over
    /// from its input file.
    pub(super) fn database_state(&self) -> String {
        format!(
            "concat(db:property({0},'timestamp'),' ',db:property({0},'nodes'),' ',\
             head(db:list-details({0},head($d)!{PATH}))/@modified-date,' /',head($d)!{PATH})",
            self.database
        )
    }

    /// The same for all its documents together. It needs no `$d`.
    pub(super) fn folder_state(&self) -> String {
        format!(
            "concat(db:property({0},'timestamp'),' ',db:property({0},'nodes'),' ',\
             head(db:list-details({0}))/@modified-date)",
            self.database
        )
    }

    /// The document at the path `$path` of its database, if there is one.
    pub(super) fn at_path(&self) -> String {
        format!("{OPEN}({},$path)[{PATH}=$path]", self.database)
    }

    /// Whether other documents may share its database.
    pub(super) fn has_path(&self) -> bool {
        self.path.is_some()
    }

    /// The path that the document gets, unless it takes the place of one.
    pub(super) fn new_path(&self) -> String {
        self.path
            .clone()
            .unwrap_or_else(|| format!("concat({},'.xml')", self.database))
    }

    /// Moves the document from the database `staged` to here.
    ///
    /// An existing database keeps its options. A write leaves its value indexes off until it is
    /// optimised.
    pub(super) fn put(&self, staged: &str) -> String {
        let database = &self.database;
        let replace = self.if_alone(&format!(
            "let $path:=head(($all,{})),$input:={OPEN}('{staged}')\
             return({PUT}({database},{PUT_ARGUMENTS}),db:drop('{staged}'),db:optimize({database}))",
            self.new_path()
        ));
        format!("if(db:exists({database}))then({replace})else db:alter('{staged}',{database})")
    }

    pub(super) fn delete(&self) -> String {
        let database = &self.database;
        self.if_alone(&match &self.path {
            Some(path) => format!("db:delete({database},{path}),db:optimize({database})"),
            None => format!("db:drop({database})"),
        })
    }

    /// `write`, unless it would reach more than this one document. BaseX takes a path for the
    /// folder of that name too.
    fn if_alone(&self, write: &str) -> String {
        let path = self
            .path
            .as_ref()
            .map(|path| format!(",{path}"))
            .unwrap_or_default();
        format!(
            "let $all:=db:list({}{path})return if(count($all)>1 or count($all)!=count({}))then {} else({write})",
            self.database,
            self.documents(),
            raise("others")
        )
    }

    fn documents(&self) -> String {
        match &self.path {
            Some(path) => format!("{OPEN}({},{path})[{PATH}={path}]", self.database),
            None => format!("{OPEN}({})", self.database),
        }
    }
}

/// An error that [`refused`](super::reply::refused) knows by `code`.
pub(super) fn raise(code: &str) -> String {
    format!("error(xs:QName('local:{code}'))")
}
