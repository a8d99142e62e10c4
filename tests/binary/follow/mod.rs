//! An origin that follows files, folders and URLs.

#[cfg(unix)]
mod files;
mod urls;

use minview_protocol::wire::QueryRequest;
use tempfile::TempDir;

use crate::support::*;

fn counter(value: u32) -> String {
    format!("<counter>{value}</counter>")
}

/// An origin that polls too seldom to matter, and a proxy.
struct Following {
    origin: Server,
    proxy: Server,
    data: TempDir,
}

impl Following {
    async fn new(source: &str, flags: &[&str]) -> Self {
        Self::on(tempfile::tempdir().unwrap(), source, flags).await
    }

    async fn on(data: TempDir, source: &str, flags: &[&str]) -> Self {
        let source = format!("{DOC}={source}");
        let mut command = origin_command(data.path(), &[&["--follow", &source], flags].concat());
        let origin = Server::start(command.env("MINVIEW_POLL", "1h")).await;
        let proxy = Server::proxy(origin.url(), &[]).await;
        Self {
            origin,
            proxy,
            data,
        }
    }

    async fn restart(mut self, source: &str) -> Self {
        self.origin.kill().await;
        Self::on(self.data, source, &[]).await
    }

    /// The value of a counter through the proxy, or the status of the refusal.
    async fn read(&self, name: &str, fresh: bool) -> Result<u32, u16> {
        let request = QueryRequest {
            fresh,
            ..set(["string(/*)"])
        };
        let reply = self.proxy.client.query(name, &request).await;
        let reply = reply.map_err(|problem| problem.status)?;
        Ok(reply.results[0].to_strings()[0].parse().unwrap())
    }

    /// Why the source is bad, as the origin's status says.
    async fn fault(&self) -> String {
        let status = self.origin.client.full_status().await.unwrap();
        status.sources[0].problem.clone().unwrap_or_default()
    }
}
