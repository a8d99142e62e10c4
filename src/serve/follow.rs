//! The flags for the sources that an origin follows.

use std::path::PathBuf;

use anyhow::Result;
use minview_link::parse_time;
use minview_origin::Following;

use super::access::read_headers;
use crate::files;

#[derive(clap::Args)]
#[command(next_help_heading = "Followed sources")]
pub(crate) struct FollowArgs {
    /// Keep the document NAME in step with a file or a URL, or NAME/… with a folder. It may be
    /// repeated
    #[arg(long, env = "MINVIEW_FOLLOW", hide_env_values = true)]
    #[arg(value_delimiter = '\n', value_name = "NAME=SOURCE")]
    follow: Vec<String>,
    /// How often a source is checked. A change to a local file is mostly noticed at once
    #[arg(long, env = "MINVIEW_POLL", default_value = "60s")]
    #[arg(value_name = "TIME", value_parser = parse_time)]
    poll: humantime::Duration,
    /// A header for every followed URL, or as DOC/NAME=VALUE for one. For a secret, prefer the file
    #[arg(long, env = "MINVIEW_FOLLOW_HEADER", hide_env_values = true)]
    #[arg(value_name = "NAME=VALUE")]
    follow_header: Vec<String>,
    /// A file of such headers, one a line
    #[arg(long, env = "MINVIEW_FOLLOW_HEADER_FILE", value_name = "FILE")]
    follow_header_file: Option<PathBuf>,
    /// Certificates in PEM to trust for followed URLs, in place of the system's
    #[arg(long, env = "MINVIEW_FOLLOW_CA", value_name = "FILE")]
    follow_ca: Option<PathBuf>,
    #[command(flatten)]
    reading: files::ReadingArgs,
}

impl FollowArgs {
    pub(crate) fn following(&self) -> Result<Following> {
        // They are parsed here, as clap's own error would repeat a URL with its secrets.
        let given = self.follow.iter().filter(|source| !source.is_empty());
        let sources = given
            .map(|source| source.parse())
            .collect::<Result<_, _>>()?;
        let mut following = Following::new(sources, *self.poll);
        following.headers = read_headers(&self.follow_header, self.follow_header_file.as_deref())?;
        following.ca = self.follow_ca.as_deref().map(files::read).transpose()?;
        following.reading = self.reading.reading();
        Ok(following)
    }
}
