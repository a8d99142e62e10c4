//! What a proxy can stand in front of, one folder each, and the log that its replicas share.
//!
//! A new kind of origin is a folder whose `connect` gives an [`Origin`], and a line in [`connect`].
//! One that has no versions of its own gets them from the journal. Nothing here is stable.

mod abilities;
mod basex;
mod credentials;
mod journal;
mod log;
mod minview;
mod news;
mod plain;
mod settings;
mod text;

pub use abilities::{
    DocumentNews, EnforcesDtds, FollowsSources, GivesFeed, GivesFiles, GivesViews, Head,
    KeepsHistory, ListsDocuments, Members, Origin, Planning, TakesNotices, TakesWrites, Wanted,
};
use minview_protocol::client::Url;
use minview_protocol::{Problem, Result};
pub use news::{AsOf, Coverage, CoveredBy, GivesNews, Holdings, News, NewsStream};
pub use settings::{NatsSettings, Settings};

/// The origin that the form of the URL calls for. No message repeats the URL, as it may hold a
/// password.
pub async fn connect(settings: &Settings) -> Result<Origin> {
    let forms =
        "http(s)://host:port, http(s)://host/any/{doc}?query={xpath} or basex://user@host:port";
    let unknown = || Problem::malformed(format!("--origin must have the form {forms}"));
    let url = Url::parse(&settings.url).map_err(|_| unknown())?;
    match url.scheme() {
        "basex" => basex::connect(&url, settings).await,
        "http" | "https" if settings.url.contains('{') => plain::connect(settings).await,
        "http" | "https" if url.query().is_none() => minview::connect(&url, settings),
        _ => Err(unknown()),
    }
}
