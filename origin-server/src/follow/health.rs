//! Whether a source is bad, since when and why.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::SystemTime;

use minview_protocol::wire::SourceStatus;
use minview_protocol::{DocumentName, NamePattern, Problem, Result};
use parking_lot::Mutex;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, EncodeMetric};
use prometheus_client::metrics::MetricType;
use prometheus_client::metrics::gauge::ConstGauge;

use super::folder::Faults;
use super::source::Source;

/// How many bad files of a folder are named.
const MAX_NAMED: usize = 5;

#[derive(Debug)]
pub(super) struct Health {
    name: DocumentName,
    shown: String,
    bad: Mutex<Option<(String, SystemTime)>>,
    was_checked: AtomicBool,
}

impl Health {
    pub(super) fn new(source: &Source) -> Self {
        Self {
            name: source.name.clone(),
            shown: source.shown(),
            bad: Mutex::default(),
            was_checked: AtomicBool::new(false),
        }
    }

    /// Takes in the outcome of a check. Only a change is logged.
    pub(super) fn note(&self, outcome: &Result<Faults>) {
        self.was_checked.store(true, Ordering::Relaxed);
        let cause = match outcome {
            Ok(faults) => summary(faults),
            Err(problem) => Some(problem.to_string()),
        };
        let mut bad = self.bad.lock();
        if cause.as_ref() == bad.as_ref().map(|(cause, _)| cause) {
            return;
        }
        let Self {
            name,
            shown: source,
            ..
        } = self;
        match &cause {
            Some(cause) => tracing::warn!(%name, source, cause, "a source is bad"),
            None => tracing::info!(%name, source, "a source is good again"),
        }
        let since = bad
            .as_ref()
            .map_or_else(SystemTime::now, |(_, since)| *since);
        *bad = cause.map(|cause| (cause, since));
    }

    /// Whether a check has ended, well or badly.
    pub(super) fn was_checked(&self) -> bool {
        self.was_checked.load(Ordering::Relaxed)
    }

    pub(super) fn status(&self) -> SourceStatus {
        let mut status = SourceStatus::default();
        status.name = self.name.to_string();
        status.source = self.shown.clone();
        if let Some((cause, since)) = &*self.bad.lock() {
            status.problem = Some(cause.clone());
            status.bad_since = Some(humantime::format_rfc3339_seconds(*since).to_string());
        }
        status
    }
}

/// For each source, how long it has been bad.
#[derive(Debug)]
pub(super) struct Metric(pub(super) Vec<Arc<Health>>);

impl Collector for Metric {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> std::fmt::Result {
        if self.0.is_empty() {
            return Ok(());
        }
        let help = "How long a followed source has been bad, or 0 while it is good.";
        let mut family =
            encoder.encode_descriptor("source_bad_seconds", help, None, MetricType::Gauge)?;
        for health in &self.0 {
            let since = health.bad.lock().as_ref().map(|(_, since)| *since);
            let seconds = since.map_or(0.0, |since| {
                since.elapsed().unwrap_or_default().as_secs_f64().max(0.001)
            });
            // The encoder does not escape, and a name has no backslash or line break.
            let name = health.name.as_str().replace('"', "\\\"");
            ConstGauge::new(seconds).encode(family.encode_family(&[("source", name)])?)?;
        }
        Ok(())
    }
}

/// What `outcome` means for a client that wants `name` fresh, or else all that match `pattern`.
pub(super) fn verdict(
    outcome: &Result<Faults>,
    name: &str,
    pattern: Option<&NamePattern>,
) -> Result<()> {
    // A fault is of a file or of a whole folder.
    let concerns = |(own, _): &(&String, &Problem)| match pattern {
        Some(pattern) => pattern.matches(own) || pattern.may_match_below(own),
        None => name
            .strip_prefix(own.as_str())
            .is_some_and(|rest| rest.is_empty() || rest.starts_with('/')),
    };
    let fault = match outcome {
        Ok(faults) => faults
            .iter()
            .find(concerns)
            .map(|(name, problem)| (name.as_str(), problem)),
        Err(problem) => Some((name, problem)),
    };
    fault.map_or(Ok(()), |(name, problem)| {
        Err(Problem::upstream(format!(
            "the source of `{name}` is bad: {problem}"
        )))
    })
}

fn summary(faults: &Faults) -> Option<String> {
    let mut parts: Vec<String> = faults
        .iter()
        .take(MAX_NAMED)
        .map(|(name, problem)| format!("`{name}`: {problem}"))
        .collect();
    parts.extend(
        (faults.len() > MAX_NAMED).then(|| format!("and {} more", faults.len() - MAX_NAMED)),
    );
    (!parts.is_empty()).then(|| parts.join("; "))
}
