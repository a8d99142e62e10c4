//! `minview update`.

use std::io::IsTerminal;
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use minview_protocol::wire::{Op, Position, UpdateBody, UpdateRequest};

use super::caret::point_at;
use super::explain::write_upkeep;
use super::prefixes::with_own_prefixes;
use super::{BindingArgs, ServerArgs};
use crate::exit::note;
use crate::files;

#[derive(clap::Args)]
#[command(
    subcommand_value_name = "OPERATION",
    subcommand_help_heading = "Operations",
    disable_help_subcommand = true
)]
pub(crate) struct Args {
    /// The document's name
    doc: String,
    #[command(subcommand)]
    operation: Option<Operation>,
    /// Read the update as JSON, with its list of `ops`. With no operation, standard input is read
    #[arg(short, long)]
    file: Option<PathBuf>,
    /// Make the update only at this version
    #[arg(long, global = true, value_name = "VERSION")]
    if_version: Option<u64>,
    /// A repeat with the same key changes nothing, and gets the first reply
    #[arg(long, global = true, value_name = "KEY")]
    idempotency_key: Option<String>,
    /// Change nothing, and say what the update would mean for each cached view
    #[arg(long, global = true)]
    explain: bool,
    /// Let content and new names take the namespaces of the place where they are put
    #[arg(long, global = true)]
    inherit_namespaces: bool,
    #[command(flatten)]
    bindings: BindingArgs,
    #[command(flatten)]
    server: ServerArgs,
}

#[derive(Clone, clap::Subcommand)]
enum Operation {
    /// Add XML as children or siblings of each node that TARGET selects
    Insert {
        target: String,
        xml: String,
        #[arg(long, default_value = "last", value_parser = ["first", "last", "before", "after"])]
        position: String,
    },
    /// Remove each node that TARGET selects
    Delete { target: String },
    /// Put XML in the place of each
    Replace { target: String, xml: String },
    /// Rename each element or attribute
    Rename { target: String, name: String },
    /// Set the value of each. An element's children give way to that text
    Set {
        target: String,
        #[arg(allow_negative_numbers = true)]
        value: String,
    },
    /// Set or add an attribute on each
    SetAttribute {
        target: String,
        name: String,
        #[arg(allow_negative_numbers = true)]
        value: String,
    },
}

impl Args {
    pub(crate) async fn run(self) -> Result<()> {
        let client = self.server.client()?.with_lists(self.bindings.lists());
        let body = self.body()?;
        let request = &body.request;
        let pointed = |problem| {
            point_at(
                problem,
                &request.ops.iter().map(Op::target).collect::<Vec<_>>(),
            )
        };
        let texts = serde_json::to_string(&request.ops)?.replace("\\n", " ");
        let with = |namespaces| {
            let mut body = body.clone();
            body.request.namespaces = namespaces;
            body
        };
        if self.explain {
            let send = async |namespaces| client.explain(&self.doc, &with(namespaces)).await;
            let explanation =
                with_own_prefixes(&client, &self.doc, &texts, &request.namespaces, send)
                    .await
                    .map_err(pointed)?;
            return self
                .server
                .print(&explanation, |out| write_upkeep(out, &explanation));
        }
        let send = async |namespaces| {
            client
                .update_with(
                    &self.doc,
                    &with(namespaces),
                    self.idempotency_key.as_deref(),
                )
                .await
        };
        let updated = with_own_prefixes(&client, &self.doc, &texts, &request.namespaces, send)
            .await
            .map_err(pointed)?;
        let reply = &updated.reply;
        for warning in &updated.warnings {
            note(warning.replace("set `inherit_namespaces`", "pass --inherit-namespaces"));
        }
        if reply.matched.contains(&0) && !texts.contains("_:") {
            super::query::advise_on_prefix(&client, &self.doc, &request.namespaces).await;
        }
        let matched: Vec<String> = reply.matched.iter().map(usize::to_string).collect();
        self.server.print(&updated, |out| {
            writeln!(
                out,
                "version {}, matched {}",
                reply.version,
                matched.join(", ")
            )
        })
    }

    fn body(&self) -> Result<UpdateBody> {
        let mut body: UpdateBody = match (self.operation.clone(), &self.file) {
            (Some(_), Some(_)) => bail!("give an operation or --file, not both"),
            (Some(operation), None) => UpdateRequest::new([operation.into_op()?]).into(),
            (None, file) => {
                let example = format!(
                    "give an operation, such as: minview update {} set '//price' 12",
                    self.doc
                );
                ensure!(file.is_some() || !std::io::stdin().is_terminal(), example);
                let text = files::read_text(file.as_deref().unwrap_or("-".as_ref()))?;
                ensure!(!text.trim().is_empty(), example);
                let is_list = text.trim_start().starts_with('[');
                if is_list {
                    serde_json::from_str::<Vec<Op>>(&text).map(|ops| UpdateRequest::new(ops).into())
                } else {
                    serde_json::from_str(&text)
                }
                .context("the update is not as the API has it")?
            }
        };
        let request = &mut body.request;
        self.bindings
            .add_to(&mut request.namespaces, &mut request.variables);
        request.if_version = self.if_version.or(request.if_version);
        body.inherit_namespaces |= self.inherit_namespaces;
        Ok(body)
    }
}

impl Operation {
    fn into_op(self) -> Result<Op> {
        Ok(match self {
            Self::Insert {
                target,
                xml,
                position,
            } => Op::Insert {
                target,
                xml,
                position: Some(serde_json::from_value::<Position>(position.into())?),
            },
            Self::Delete { target } => Op::Delete { target },
            Self::Replace { target, xml } => Op::Replace { target, xml },
            Self::Rename { target, name } => Op::Rename { target, name },
            Self::Set { target, value } => Op::Set { target, value },
            Self::SetAttribute {
                target,
                name,
                value,
            } => Op::SetAttribute {
                target,
                name,
                value,
            },
        })
    }
}
