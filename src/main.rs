//! The one binary: both servers, the demo, the load generator and the client commands.

mod client;
mod demo;
mod diff;
mod exit;
mod files;
mod serve;
mod temporal;

use std::io::Write;
use std::process::ExitCode;

use clap::{CommandFactory, Parser};

/// Syntax trees are walked by recursion, to a depth that the parser bounds.
const STACK_SIZE: usize = 8 << 20;
/// Each request in flight may hold a thread, and `--max-requests` bounds those.
const MAX_BLOCKING_THREADS: usize = 1 << 14;

/// A caching XPath proxy that sends each node over the origin link once
#[derive(Parser)]
#[command(name = "minview", version, after_help = exit::HELP)]
enum Command {
    /// Run an origin and a proxy in one process, and show the saving
    Demo(demo::Args),
    /// Hold documents and answer XPath
    Origin(serve::origin::Args),
    /// Answer XPath from cached views of an origin
    Proxy(Box<serve::proxy::Args>),
    /// Store a document or a folder, or attach a DTD
    Put(client::put::Args),
    /// Print the names of the documents
    List(client::documents::ListArgs),
    /// Print a document, a part of it, or its DTD
    Get(client::documents::GetArgs),
    /// Remove a document, or detach its DTD
    Delete(client::documents::Args),
    /// Answer XPath 1.0 queries
    Query(client::query::Args),
    /// Print rows from one document or many, grouped, sorted and paged
    Table(client::table::Args),
    /// Change a document
    Update(client::update::Args),
    /// Print answers, and then each change to them
    Watch(client::watch::Args),
    /// Show the views for a query set, and how each answer is rebuilt
    Explain(client::explain::Args),
    /// Print the versions of a document that are kept
    Log(client::log::Args),
    /// Check or mend a document whose elements carry intervals, or show it at one time
    #[command(subcommand)]
    Temporal(temporal::Command),
    /// Print how one XML file or version differs from another
    Diff(diff::Args),
    /// Send a workload directly and through a proxy, and compare
    Loadgen(minview_loadgen::Args),
    /// Print the completion script for a shell
    Completions { shell: clap_complete::Shell },
}

fn main() -> ExitCode {
    let command = Command::parse();
    // Each subscriber is a socket, and the usual soft limit is 1,024.
    let _lower_limit_stays = rlimit::increase_nofile_limit(u64::MAX);
    if matches!(command, Command::Proxy(_)) {
        minview_heap::share_between_threads();
    }
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .enable_all()
        .thread_stack_size(STACK_SIZE)
        .max_blocking_threads(MAX_BLOCKING_THREADS)
        .build();
    let outcome = runtime.map_err(Into::into).and_then(|runtime| {
        let outcome = runtime.block_on(run(command));
        // A write that is cut short here was never acknowledged.
        runtime.shutdown_timeout(std::time::Duration::from_secs(2));
        outcome
    });
    outcome.map_or_else(|error| exit::report(&error), |()| ExitCode::SUCCESS)
}

async fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Demo(args) => args.run().await,
        Command::Origin(args) => args.run().await,
        Command::Proxy(args) => args.run().await,
        Command::Put(args) => args.run().await,
        Command::List(args) => args.run().await,
        Command::Get(args) => args.run().await,
        Command::Delete(args) => args.delete().await,
        Command::Query(args) => args.run().await,
        Command::Table(args) => args.run().await,
        Command::Update(args) => args.run().await,
        Command::Watch(args) => args.run().await,
        Command::Explain(args) => args.run().await,
        Command::Log(args) => args.run().await,
        Command::Temporal(command) => command.run(),
        Command::Diff(args) => args.run().await,
        Command::Loadgen(args) => {
            // Dropping the run stops its servers and removes their data.
            let program = std::env::current_exe()?;
            let stop = serve::stop_signal()?;
            tokio::select! {
                outcome = args.run(&program) => outcome,
                () = stop => anyhow::bail!("interrupted"),
            }
        }
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Command::command(), "minview", &mut script);
            Ok(std::io::stdout().write_all(&script)?)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_flag_of_a_server_has_a_variable() {
        let command = Command::command();
        command.clone().debug_assert();
        for flag in ["origin", "proxy"]
            .iter()
            .flat_map(|name| command.find_subcommand(name).unwrap().get_arguments())
        {
            let expected = format!(
                "MINVIEW_{}",
                flag.get_long().unwrap().to_uppercase().replace('-', "_")
            );
            assert_eq!(
                flag.get_env().and_then(|name| name.to_str()),
                Some(&*expected)
            );
        }
    }
}
