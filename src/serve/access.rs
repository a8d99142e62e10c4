//! The flags that say who may use a server, and reading secrets from files.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::builder::BoolishValueParser;
use minview_server::{Access, Config};

use crate::files;

#[derive(Clone, clap::Args)]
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
    /// How long a client may take nothing of a large reply before it is cut off
    #[arg(
        long,
        env = "MINVIEW_MAX_STALL",
        default_value = "60s",
        help_heading = "Limits"
    )]
    #[arg(value_name = "TIME", value_parser = minview_link::parse_time)]
    max_stall: humantime::Duration,
}

impl AccessArgs {
    pub(crate) fn config(&self, listen: SocketAddr) -> Result<Config> {
        let access = Access {
            read_tokens: tokens(&self.read_token, self.read_token_file.as_deref())?,
            write_tokens: tokens(&self.write_token, self.write_token_file.as_deref())?,
            no_auth: self.no_auth,
            hosts: self.allow_host.clone(),
            cors_origins: self
                .cors_origin
                .iter()
                .map(|origin| origin.trim_end_matches('/').into())
                .collect(),
        };
        Ok(Config {
            listen,
            tls: self.tls_cert.clone().zip(self.tls_key.clone()),
            access,
            max_stall: *self.max_stall,
        })
    }
}

/// In a file, a word that starts with `#` starts a comment. An empty variable is no token. An empty
/// file is an error, as it would open the server to all.
pub(crate) fn tokens(given: &[String], file: Option<&Path>) -> Result<Vec<String>> {
    const RULE: &str = "a token must be printable ASCII with no spaces";
    let is_token = |text: &str| text.bytes().all(|byte| byte.is_ascii_graphic());
    let lines = given.iter().flat_map(|text| text.lines()).map(str::trim);
    let mut tokens: Vec<String> = lines
        .filter(|line| !line.is_empty())
        .map(Into::into)
        .collect();
    ensure!(tokens.iter().all(|token| is_token(token)), RULE);
    let Some(file) = file else { return Ok(tokens) };
    let count = tokens.len();
    for (line, number) in files::read_text(file)?.lines().zip(1..) {
        let words: Vec<&str> = line
            .split_whitespace()
            .take_while(|word| !word.starts_with('#'))
            .collect();
        ensure!(
            words.len() < 2 && words.iter().all(|word| is_token(word)),
            "{}, line {number}: {RULE}",
            file.display()
        );
        tokens.extend(words.into_iter().map(Into::into));
    }
    ensure!(tokens.len() > count, "{} holds no token", file.display());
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
