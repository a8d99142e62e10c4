//! What BaseX's items and errors mean.

use minview_protocol::{Problem, ProblemKind, Result};

pub(super) fn text_of(item: Vec<u8>) -> Result<String> {
    String::from_utf8(item).map_err(garbled)
}

pub(super) fn garbled(cause: impl std::fmt::Display) -> Problem {
    Problem::upstream(format!("BaseX's reply is garbled: {cause}"))
}

/// What BaseX rejects is the client's error, and no outage.
pub(super) fn refused(message: String) -> Problem {
    // The rest may be a Java stack trace.
    let is_cause = |line: &&str| line.starts_with('[') || line.starts_with("java.");
    let cause = message
        .lines()
        .find(is_cause)
        .or(message.lines().next())
        .unwrap_or_default();
    match cause
        .strip_prefix('[')
        .and_then(|rest| rest.split_once(']'))
        .map_or("", |(code, _)| code)
    {
        "db:open" | "db:get" | "local:none" => Problem::of_kind(ProblemKind::NoDocument, cause),
        "local:many" => Problem::impossible(
            "BaseX has several documents under this name; name one as `db/path.xml`",
        ),
        "local:others" => Problem::impossible(
            "nothing was written, as BaseX holds other documents or binary files under this name; \
             name one document as `db/path.xml`",
        ),
        "local:path" => Problem::malformed("BaseX would store this document under another path"),
        "local:changed" => {
            Problem::busy("nothing was written, as the database was written to directly meanwhile")
        }
        "local:late" => Problem::busy("nothing was written, as BaseX took too long to start")
            .of_limit("write-lease"),
        "basex:permission" => Problem::of_kind(
            ProblemKind::Forbidden,
            format!("BaseX does not let the proxy's user do this: {cause}"),
        ),
        _ => Problem::impossible(format!("BaseX rejects it: {cause}")),
    }
}
