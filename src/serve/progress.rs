//! Showing how far a long start has come, on a terminal and in the log.

use std::convert::Infallible;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use minview_origin::Progress;

/// A start that is shorter shows nothing.
const SHORT_START: Duration = Duration::from_millis(500);
const DRAW_INTERVAL: Duration = Duration::from_millis(100);
const LOG_INTERVAL: Duration = Duration::from_secs(5);

/// Runs `start`, and shows its `progress` meanwhile. `url` is where the health checks answer.
pub(crate) async fn showing<T>(
    progress: &Progress,
    url: &str,
    start: impl Future<Output = T>,
) -> T {
    tokio::select! {
        outcome = start => outcome,
        never = show(progress, url) => match never {},
    }
}

async fn show(progress: &Progress, url: &str) -> Infallible {
    tokio::time::sleep(SHORT_START).await;
    let style = ProgressStyle::with_template("{msg} {bar:40} {pos}/{len}");
    let bar = ProgressBar::no_length()
        .with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
        .with_finish(ProgressFinish::AndClear);
    let mut logged: Option<(&str, Instant)> = None;
    loop {
        let (stage, tally) = match progress.files.total() {
            0 => ("loading documents", &progress.documents),
            _ => ("reading files", &progress.files),
        };
        let (done, total) = (tally.done(), tally.total());
        if logged.is_none_or(|(last, at)| last != stage || at.elapsed() >= LOG_INTERVAL) {
            bar.suspend(|| tracing::info!(url, stage, done, total, "starting"));
            logged = Some((stage, Instant::now()));
        }
        bar.set_length(total);
        bar.set_position(done);
        bar.set_message(stage);
        tokio::time::sleep(DRAW_INTERVAL).await;
    }
}
