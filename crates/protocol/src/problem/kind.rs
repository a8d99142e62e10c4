//! The kinds of failure.

/// In front of a kind's name in RFC 9457's `type`.
const TYPE_PREFIX: &str = "urn:minview:problem:";

macro_rules! kinds {
    ($($(#[$doc:meta])* $kind:ident = $status:literal, $name:literal;)*) => {
        /// What kind of failure a [`Problem`](crate::Problem) is. Branch on this, not on its words.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum ProblemKind {
            $($(#[$doc])* $kind,)*
        }

        impl ProblemKind {
            /// Of those with one status, the most general is first.
            const ALL: &[Self] = &[$(Self::$kind,)*];

            /// The HTTP status that it has.
            pub fn status(self) -> u16 {
                match self {
                    $(Self::$kind => $status,)*
                }
            }

            fn name(self) -> &'static str {
                match self {
                    $(Self::$kind => $name,)*
                }
            }
        }
    };
}

kinds! {
    /// The request is not well-formed.
    Malformed = 400, "malformed";
    /// A query uses a prefix that the request does not bind.
    UnboundPrefix = 400, "unbound-prefix";
    /// A query uses a variable that the request does not bind.
    UnboundVariable = 400, "unbound-variable";
    /// The request has no token, or one that is not known.
    Unauthorized = 401, "unauthorized";
    /// The caller may not do this.
    Forbidden = 403, "forbidden";
    /// There is no such document.
    NoDocument = 404, "no-document";
    /// The document has no DTD.
    NoDtd = 404, "no-dtd";
    /// The server has no such route, as when its base URL is wrong.
    NoRoute = 404, "no-route";
    /// The route does not take this method.
    WrongMethod = 405, "wrong-method";
    /// The request's body stopped arriving.
    Stalled = 408, "stalled";
    /// The document is at another version.
    Conflict = 409, "conflict";
    /// That version is no longer kept.
    Gone = 410, "gone";
    /// `If-Match` or `If-None-Match` does not hold.
    ConditionFailed = 412, "condition-failed";
    /// Something is past a limit on its size.
    TooLarge = 413, "too-large";
    /// The body has a `Content-Encoding` that is not known.
    UnknownCoding = 415, "unknown-coding";
    /// The request is well-formed, but impossible or invalid.
    Impossible = 422, "impossible";
    /// A fault of the server's own.
    Internal = 500, "internal";
    /// The server behind this one failed.
    Upstream = 502, "upstream";
    /// It may work later.
    Busy = 503, "busy";
    /// The server behind this one took too long.
    Timeout = 504, "timeout";
    /// The data folder cannot be written to.
    Storage = 507, "storage";
}

impl ProblemKind {
    /// RFC 9457's `type`.
    pub(super) fn type_uri(self) -> String {
        format!("{TYPE_PREFIX}{}", self.name())
    }

    pub(super) fn of_type_uri(uri: &str) -> Option<Self> {
        let name = uri.strip_prefix(TYPE_PREFIX)?;
        Self::ALL.iter().copied().find(|kind| kind.name() == name)
    }

    /// For a server that names no kind, as the first release, or one that this release lacks.
    pub(super) fn of_status(status: u16) -> Self {
        let general = Self::ALL
            .iter()
            .copied()
            .find(|kind| kind.status() == status);
        general.unwrap_or(match status {
            429 => Self::Busy,
            400..500 => Self::Malformed,
            _ => Self::Internal,
        })
    }
}
