//! The signatures of the functions.

use std::ops::RangeInclusive;

use super::Type;

const EXSLT_REGEX: &str = "http://exslt.org/regular-expressions";
/// Later XPath has its functions in this namespace, so a prefix for it is allowed.
const XPATH_FUNCTIONS: &str = "http://www.w3.org/2005/xpath-functions";
/// The namespace of `table(rows, column, …)`, which is how servers write an
/// [`Expr::Table`](super::Expr::Table) to each other.
pub(super) const TABLE_NAMESPACE: &str = "urn:minview";

macro_rules! functions {
    ($($variant:ident $name:literal $arity:expr => $result:ident,)*) => {
        /// A function: those of XPath 1.0 first, and then those that are added to them.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[allow(missing_docs)]
        pub enum Function { $($variant,)* }

        impl Function {
            pub(super) const ALL: &[Self] = &[$(Self::$variant,)*];

            fn with_local_name(name: &str) -> Option<Self> {
                match name { $($name => Some(Self::$variant),)* _ => None }
            }

            /// As XPath spells it, without a prefix.
            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)* }
            }

            pub(super) fn arity(self) -> RangeInclusive<usize> {
                match self { $(Self::$variant => $arity,)* }
            }

            pub(crate) fn result(self) -> Type {
                match self { $(Self::$variant => Type::$result,)* }
            }
        }
    };
}

functions! {
    Last "last" 0..=0 => Number,
    Position "position" 0..=0 => Number,
    Count "count" 1..=1 => Number,
    Id "id" 1..=1 => Nodes,
    LocalName "local-name" 0..=1 => String,
    NamespaceUri "namespace-uri" 0..=1 => String,
    Name "name" 0..=1 => String,
    String "string" 0..=1 => String,
    Concat "concat" 2..=usize::MAX => String,
    StartsWith "starts-with" 2..=2 => Boolean,
    Contains "contains" 2..=2 => Boolean,
    SubstringBefore "substring-before" 2..=2 => String,
    SubstringAfter "substring-after" 2..=2 => String,
    Substring "substring" 2..=3 => String,
    StringLength "string-length" 0..=1 => Number,
    NormalizeSpace "normalize-space" 0..=1 => String,
    Translate "translate" 3..=3 => String,
    Boolean "boolean" 1..=1 => Boolean,
    Not "not" 1..=1 => Boolean,
    True "true" 0..=0 => Boolean,
    False "false" 0..=0 => Boolean,
    Lang "lang" 1..=1 => Boolean,
    Number "number" 0..=1 => Number,
    Sum "sum" 1..=1 => Number,
    Floor "floor" 1..=1 => Number,
    Ceiling "ceiling" 1..=1 => Number,
    Round "round" 1..=1 => Number,
    LowerCase "lower-case" 1..=1 => String,
    UpperCase "upper-case" 1..=1 => String,
    EndsWith "ends-with" 2..=2 => Boolean,
    NormalizeUnicode "normalize-unicode" 1..=2 => String,
    Matches "matches" 2..=3 => Boolean,
    Replace "replace" 3..=4 => String,
    Abs "abs" 1..=1 => Number,
    StringJoin "string-join" 1..=2 => String,
    Min "min" 1..=1 => Number,
    Max "max" 1..=1 => Number,
    Avg "avg" 1..=1 => Number,
    Fold "fold" 1..=1 => String,
    Test "test" 2..=3 => Boolean,
}

impl Function {
    pub(super) fn named(uri: &str, local: &str) -> Option<Self> {
        let uri = if uri == XPATH_FUNCTIONS { "" } else { uri };
        Self::with_local_name(local).filter(|function| function.namespace() == uri)
    }

    /// Empty for no namespace.
    pub(super) fn namespace(self) -> &'static str {
        if self == Self::Test { EXSLT_REGEX } else { "" }
    }

    /// Whether XPath 1.0 has it.
    pub fn is_core(self) -> bool {
        self as usize <= Self::Round as usize
    }

    /// Whether a call with no argument takes the context node for one.
    pub fn defaults_to_context(self) -> bool {
        self.arity() == (0..=1)
    }

    /// Whether it needs nodes as its argument but none of their values.
    pub fn reads_no_values(self) -> bool {
        matches!(
            self,
            Self::Count
                | Self::LocalName
                | Self::NamespaceUri
                | Self::Name
                | Self::Boolean
                | Self::Not
        )
    }

    pub(super) fn needs_nodes(self) -> bool {
        matches!(
            self,
            Self::Count | Self::Sum | Self::LocalName | Self::NamespaceUri | Self::Name
        )
    }
}
