//! `minview explain`.

use std::io::{self, Write};

use anyhow::Result;
use minview_protocol::wire::Explanation;

use super::{QuerySetArgs, ServerArgs};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    set: QuerySetArgs,
    #[command(flatten)]
    server: ServerArgs,
}

impl Args {
    pub(crate) async fn run(self) -> Result<()> {
        let request = self.set.request()?;
        let client = self.server.client()?.with_lists(self.set.bindings.lists());
        let ask = async |request| client.explain(&self.set.doc, &request).await;
        let explanation = self.set.send(&client, &request, ask).await?;
        self.server
            .print(&explanation, |out| write_plan(out, &explanation))
    }
}

pub(super) fn write_plan(out: &mut dyn Write, explanation: &Explanation) -> io::Result<()> {
    let asked = if explanation.views.is_empty() {
        "nothing."
    } else {
        "for:"
    };
    writeln!(
        out,
        "At version {}, the origin would be asked {asked}",
        explanation.version
    )?;
    for (index, view) in explanation.views.iter().enumerate() {
        writeln!(
            out,
            "  view {index}: {}  ({})",
            view.xpath,
            view.extractions.join(", ")
        )?;
    }
    for (index, query) in explanation.queries.iter().enumerate() {
        writeln!(out, "\nquery {index}: {}", query.query)?;
        for step in &query.rules {
            writeln!(
                out,
                "  DTD, {}: {} becomes {}",
                step.rule, step.before, step.after
            )?;
        }
        if let Some(rewritten) = &query.rewritten {
            writeln!(out, "  asked as: {rewritten}")?;
        }
        let reason = query
            .reason
            .as_ref()
            .map_or(String::new(), |reason| format!(": {reason}"));
        writeln!(out, "  {}{reason}", query.outcome.name())?;
        query
            .rebuild
            .iter()
            .try_for_each(|line| writeln!(out, "  {line}"))?;
    }
    Ok(())
}

pub(super) fn write_upkeep(out: &mut dyn Write, explanation: &Explanation) -> io::Result<()> {
    let matched = explanation
        .change
        .as_ref()
        .map_or(&[][..], |change| &change.matched);
    writeln!(
        out,
        "At version {}, it would match {matched:?}. Nothing was changed.",
        explanation.version
    )?;
    for view in &explanation.upkeep {
        writeln!(
            out,
            "{:<10}  {}\n            {}",
            view.outcome.name(),
            view.view,
            view.reason
        )?;
    }
    Ok(())
}
