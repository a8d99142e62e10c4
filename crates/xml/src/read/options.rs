//! The choices in reading a document.

/// How to read a document.
#[derive(Clone, Copy, Debug)]
pub struct ReadOptions<'a> {
    /// The encoding that the transport names. A byte order mark overrides it, and it overrides the
    /// XML declaration.
    pub charset: Option<&'a str>,
    /// The most elements that may be open at once.
    pub max_depth: usize,
    /// The most bytes that entities and attribute defaults may add, beyond the size of the input
    /// itself.
    pub max_entity_growth: usize,
    /// The input came from [`Document::to_file`](crate::Document::to_file), so values of ID
    /// attributes are to stay as they are.
    pub verbatim: bool,
    /// Whether to leave out each namespace declaration that repeats what is in scope.
    pub prunes_declarations: bool,
}

impl Default for ReadOptions<'_> {
    fn default() -> Self {
        Self {
            charset: None,
            max_depth: usize::MAX,
            max_entity_growth: 32 << 20,
            verbatim: false,
            prunes_declarations: false,
        }
    }
}

/// What a document's external DTD and entities hold. The document's own declarations come first.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Outside {
    /// By name, the text of each general entity, or why that could not be read.
    pub entities: Vec<(String, Result<String, String>)>,
    /// Element, attribute and value of each default to fill in.
    pub defaults: Vec<(String, String, String)>,
}
