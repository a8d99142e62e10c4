//! What files have before their root elements. Views hold only nodes, and a DOCTYPE is none.

use std::sync::{Arc, LazyLock};

use minview_adapters::GivesFiles;
use minview_link::feed::Event;
use minview_protocol::{DocumentName, Problem, Result, Stamp};
use minview_server::Feed;
use minview_views::Query;
use minview_xpath::{Axis, Expr, Step, Test};

/// The nodes that can be in a prolog.
static TOP_LEVEL: LazyLock<Query> = LazyLock::new(|| {
    let all = |test| Expr::absolute(vec![Step::new(Axis::Child, test)]);
    Expr::union(vec![all(Test::Comment), all(Test::Instruction(None))]).into()
});

/// The prolog of each document that parts were asked of, with a state that it is right for.
pub(crate) struct Prologs(moka::sync::Cache<DocumentName, (Stamp, Arc<str>)>);

impl Prologs {
    pub(crate) fn new(max_bytes: u64) -> Self {
        let weigh =
            |_: &_, (_, text): &(_, Arc<str>)| u32::try_from(text.len() + 256).unwrap_or(u32::MAX);
        Self(
            moka::sync::Cache::builder()
                .max_capacity(max_bytes)
                .weigher(weigh)
                .build(),
        )
    }

    /// The prolog at `stamp`, a state in `feed`. It is a conflict if that can no longer be told.
    pub(crate) async fn at(
        &self,
        origin: &dyn GivesFiles,
        name: &DocumentName,
        stamp: Stamp,
        feed: &Feed,
    ) -> Result<Arc<str>> {
        let is_right =
            |(known, _): &(Stamp, _)| is_kept(feed, *known, stamp) || is_kept(feed, stamp, *known);
        let prolog = match self.0.get(name).filter(is_right) {
            Some(prolog) => prolog,
            None => origin.prolog(name).await?,
        };
        if !is_right(&prolog) {
            self.0.insert(name.clone(), prolog);
            return Err(Problem::conflict("the document has changed meanwhile"));
        }
        self.0.insert(name.clone(), (stamp, prolog.1.clone()));
        Ok(prolog.1)
    }
}

/// Whether the feed shows that no version after `from`, up to `to`, has changed the prolog. A file
/// with another declaration or DOCTYPE comes as an opaque event.
fn is_kept(feed: &Feed, from: Stamp, to: Stamp) -> bool {
    let is_harmless = |event: &&Arc<Event>| {
        let mut operations = event.operations.iter();
        !event.is_opaque() && operations.all(|op| op.touched_read(&TOP_LEVEL).is_none())
    };
    let reaches = |events: Vec<Arc<Event>>| {
        events
            .iter()
            .take_while(is_harmless)
            .any(|event| event.stamp == to)
    };
    from == to || feed.since(from).is_some_and(reaches)
}
