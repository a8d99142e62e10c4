//! What was measured beside its target, as a Markdown table.

use std::fmt;
use std::time::{Duration, Instant};

use crate::support::Server;

#[derive(Default)]
pub(crate) struct Report(pub(crate) Vec<Row>);

pub(crate) struct Row {
    pub(crate) work: String,
    measured: String,
    target: String,
    /// How many times better than the target it is. Below 1, it falls short.
    pub(crate) margin: Option<f64>,
}

pub(crate) enum Target {
    AtLeast(f64),
    AtMost(f64),
}

impl Report {
    /// `figures` are those that the ratio was made from.
    pub(crate) fn ratio(&mut self, work: &str, ratio: f64, figures: String, target: Target) {
        let (target, margin) = match target {
            Target::AtLeast(least) => (format!("at least {least} ×"), ratio / least),
            Target::AtMost(most) => (format!("at most {most} ×"), most / ratio),
        };
        self.add(Row {
            work: work.into(),
            measured: format!("{ratio:.2} × ({figures})"),
            target,
            margin: Some(margin),
        });
    }

    /// One time divided by another.
    pub(crate) fn times(&mut self, work: &str, [first, second]: [Duration; 2], target: Target) {
        self.ratio(
            work,
            first.div_duration_f64(second),
            format!("{} and {}", time(first), time(second)),
            target,
        );
    }

    pub(crate) fn under(&mut self, work: &str, measured: Duration, limit: Duration) {
        let target = format!("under {}", time(limit));
        let margin = limit.div_duration_f64(measured);
        self.add(Row {
            work: work.into(),
            measured: time(measured),
            target,
            margin: Some(margin),
        });
    }

    /// One time divided by another, with no target.
    pub(crate) fn beside(&mut self, work: &str, [first, second]: [Duration; 2]) {
        let ratio = first.div_duration_f64(second);
        self.figure(
            work,
            format!("{ratio:.2} × ({} and {})", time(first), time(second)),
        );
    }

    /// A figure with no target.
    pub(crate) fn figure(&mut self, work: &str, measured: String) {
        self.add(Row {
            work: work.into(),
            measured,
            target: String::new(),
            margin: None,
        });
    }

    fn add(&mut self, row: Row) {
        eprintln!("{}: {}", row.work, row.measured);
        self.0.push(row);
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "| work | measured | target |\n| --- | --- | --- |")?;
        for row in &self.0 {
            let is_short = row.margin.is_some_and(|margin| margin < 1.0);
            let verdict = if is_short { ": **short**" } else { "" };
            writeln!(
                f,
                "| {} | {} | {}{verdict} |",
                row.work, row.measured, row.target
            )?;
        }
        Ok(())
    }
}

pub(crate) fn time(time: Duration) -> String {
    let (value, unit) = match time.as_secs_f64() {
        seconds @ 1.0.. => (seconds, "s"),
        seconds @ 0.001.. => (seconds * 1e3, "ms"),
        seconds => (seconds * 1e6, "µs"),
    };
    let digits = format!(
        "{value:.*}",
        usize::from(value < 100.0) + usize::from(value < 10.0)
    );
    format!("{} {unit}", digits.parse().unwrap_or(value))
}

pub(crate) fn timed<T>(work: impl FnOnce() -> T) -> (Duration, T) {
    let started = Instant::now();
    let value = std::hint::black_box(work());
    (started.elapsed(), value)
}

pub(crate) fn median(times: impl IntoIterator<Item = Duration>) -> Duration {
    minview_loadgen::percentile(&mut times.into_iter().collect::<Vec<_>>(), 0.5)
}

pub(crate) async fn awaited<T>(work: impl Future<Output = T>) -> (Duration, T) {
    let started = Instant::now();
    let value = work.await;
    (started.elapsed(), value)
}

/// A figure of `/proc/PID/status` in bytes: `VmRSS` now, or `VmHWM` at its most.
pub(crate) fn memory(server: &Server, figure: &str) -> f64 {
    let path = format!("/proc/{}/status", server.process.child.id().unwrap());
    let status = std::fs::read_to_string(path).unwrap();
    let mut words = status
        .split_whitespace()
        .skip_while(|word| !word.starts_with(figure));
    words.nth(1).unwrap().parse::<f64>().unwrap() * 1024.0
}
