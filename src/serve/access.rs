//! The flags that say who may use a server, and reading secrets from files.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::builder::BoolishValueParser;
use minview_server::{Access, Config};

use crate::files;

#[derive(clap::Args)]
#[command(next_help_heading = "Access")]
pub(crate) struct AccessArgs {
    /// Bearer tokens that may read, separated by commas. Other users can see a flag: prefer the
    /// variable
    #[arg(
        long,
        env = "MINVIEW_READ_TOKEN",
        hide_env_values = true,
        value_delimiter = ',',
        value_name = "TOKEN"
    )]
    read_token: Vec<String>,
    /// Bearer tokens that may read and write
    #[arg(
        long,
        env = "MINVIEW_WRITE_TOKEN",
        hide_env_values = true,
        value_delimiter = ',',
        value_name = "TOKEN"
    )]
    write_token: Vec<String>,
    /// A file of tokens that may read, one a line
    #[arg(long, env = "MINVIEW_READ_TOKEN_FILE", value_name = "FILE")]
    read_token_file: Option<PathBuf>,
    /// A file of tokens that may read and write, one a line
    #[arg(long, env = "MINVIEW_WRITE_TOKEN_FILE", value_name = "FILE")]
    write_token_file: Option<PathBuf>,
    /// Listen beyond loopback with no tokens
    #[arg(long, env = "MINVIEW_NO_AUTH", value_parser = BoolishValueParser::new())]
    no_auth: bool,
    /// Host names to answer to, besides loopback's
    #[arg(
        long,
        env = "MINVIEW_ALLOW_HOST",
        value_delimiter = ',',
        value_name = "NAME"
    )]
    allow_host: Vec<String>,
    /// Origins of web pages that may use this server, such as https://app.example
    #[arg(
        long,
        env = "MINVIEW_CORS_ORIGIN",
        value_delimiter = ',',
        value_name = "URL"
    )]
    cors_origin: Vec<String>,
    /// Serve TLS with this certificate chain, in PEM
    #[arg(
        long,
        env = "MINVIEW_TLS_CERT",
        value_name = "FILE",
        requires = "tls_key"
    )]
    tls_cert: Option<PathBuf>,
    /// The certificate's key, in PEM
    #[arg(
        long,
        env = "MINVIEW_TLS_KEY",
        value_name = "FILE",
        requires = "tls_cert"
    )]
    tls_key: Option<PathBuf>,
}

impl AccessArgs {
    pub(crate) fn config(self, listen: SocketAddr) -> Result<Config> {
        let access = Access {
            read_tokens: tokens(&self.read_token, self.read_token_file.as_deref())?,
            write_tokens: tokens(&self.write_token, self.write_token_file.as_deref())?,
            no_auth: self.no_auth,
            hosts: self.allow_host,
            cors_origins: self
                .cors_origin
                .iter()
                .map(|origin| origin.trim_end_matches('/').into())
                .collect(),
        };
        Ok(Config {
            listen,
            tls: self.tls_cert.zip(self.tls_key),
            access,
        })
    }
}

/// An empty variable is no token. An empty file is an error, as it would open the server to all.
pub(crate) fn tokens(given: &[String], file: Option<&Path>) -> Result<Vec<String>> {
    let mut text = given.join("\n");
    if let Some(file) = file {
        let lines = files::read_text(file)?;
        ensure!(
            !lines.trim().is_empty(),
            "{} holds no token",
            file.display()
        );
        text = format!("{text}\n{lines}");
    }
    let tokens: Vec<String> = text
        .lines()
        .map(str::trim)
        .filter(|line| !line.is_empty())
        .map(Into::into)
        .collect();
    let is_printable = tokens
        .iter()
        .flat_map(|token| token.bytes())
        .all(|byte| byte.is_ascii_graphic());
    ensure!(
        is_printable,
        "a token must be printable ASCII with no spaces"
    );
    Ok(tokens)
}

/// Headers as `NAME=VALUE` or `Name: value`. A file may have blank lines and `#` comments. No error
/// shows a value.
pub(crate) fn read_headers(given: &[String], file: Option<&Path>) -> Result<Vec<(String, String)>> {
    let split = |line: &str| {
        line.split_once(['=', ':'])
            .map(|(name, value)| (name.trim().into(), value.trim().into()))
    };
    let mut headers = Vec::new();
    for header in given.iter().filter(|header| !header.is_empty()) {
        headers.push(split(header).context("a header has the form NAME=VALUE")?);
    }
    let Some(file) = file else { return Ok(headers) };
    for (line, number) in files::read_text(file)?.lines().map(str::trim).zip(1..) {
        if !line.is_empty() && !line.starts_with('#') {
            let place = || {
                format!(
                    "{}, line {number}: a header has the form NAME=VALUE",
                    file.display()
                )
            };
            headers.push(split(line).with_context(place)?);
        }
    }
    Ok(headers)
}
