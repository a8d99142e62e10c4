//! The servers of one run: an origin that has the document, and proxies in front of it. Each link
//! has a meter.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use minview_protocol::Client;
use minview_protocol::client::{Http, Options, Request, Url};
use tempfile::TempDir;

use crate::{Process, Relay};

pub(crate) struct Rig {
    program: PathBuf,
    /// Its process and data, unless it is the user's.
    own: Option<(Process, TempDir)>,
    /// The origin's host and port.
    address: String,
    token: Option<String>,
    /// The document's name. It is new, so that nothing at the user's origin is overwritten.
    pub(crate) name: String,
    /// The origin, with no meter on the way.
    pub(crate) origin: Client,
}

/// A way to the origin, direct or through a proxy, with a meter on the origin link.
pub(crate) struct Route {
    pub(crate) client: Client,
    pub(crate) meter: Relay,
    pub(crate) proxy: Option<Process>,
}

impl Rig {
    /// `theirs` is the URL of a running origin, and its token.
    pub(crate) async fn start(
        program: &Path,
        theirs: Option<&str>,
        token: Option<String>,
        xml: Vec<u8>,
    ) -> Result<Self> {
        let (own, address) = match theirs {
            Some(url) => {
                let url = Url::parse(url).ok().filter(|url| url.scheme() == "http");
                let url = url.context("--origin must have the form http://host:port")?;
                (
                    None,
                    format!(
                        "{}:{}",
                        url.host_str().unwrap_or_default(),
                        url.port().unwrap_or(80)
                    ),
                )
            }
            None => {
                let data = tempfile::tempdir()?;
                let process = start_origin(program, &data).await?;
                let address = process.address().to_owned();
                (Some((process, data)), address)
            }
        };
        let origin = Client::new(&format!("http://{address}"), options(&token, false))?;
        let name = if own.is_some() {
            "load".into()
        } else {
            format!("load-{:x}", fastrand::u32(..))
        };
        origin
            .put(&name, xml)
            .await
            .context("the document was not stored")?;
        Ok(Self {
            program: program.into(),
            own,
            address,
            token,
            name,
            origin,
        })
    }

    pub(crate) async fn direct(&self, compression: bool) -> Result<Route> {
        let meter = Relay::start(&self.address).await?;
        Ok(Route {
            client: Client::new(&meter.url(), options(&self.token, compression))?,
            meter,
            proxy: None,
        })
    }

    /// A new proxy, with these flags besides.
    pub(crate) async fn proxied(&self, compression: bool, flags: &[&str]) -> Result<Route> {
        let meter = Relay::start(&self.address).await?;
        let proxy = self.start_proxy(&meter, compression, flags).await?;
        Ok(Route {
            client: Client::new(&proxy.url, options(&self.token, false))?,
            meter,
            proxy: Some(proxy),
        })
    }

    /// Kills a proxy with no warning, and starts it again at its address.
    pub(crate) async fn restart_proxy(&self, route: &mut Route, flags: &[&str]) -> Result<()> {
        let old = route.proxy.as_mut().context("there is no proxy")?;
        old.child.kill().await?;
        let flags = [flags, &["--listen", old.address()]].concat();
        route.proxy = Some(self.start_proxy(&route.meter, true, &flags).await?);
        Ok(())
    }

    async fn start_proxy(
        &self,
        meter: &Relay,
        compression: bool,
        flags: &[&str],
    ) -> Result<Process> {
        let args = [
            "proxy",
            "--origin",
            &meter.url(),
            "--origin-compression",
            if compression { "on" } else { "off" },
        ];
        let mut command = Process::command(&self.program, args.iter().chain(flags));
        command.envs(self.token.iter().flat_map(|token| {
            [
                ("MINVIEW_ORIGIN_TOKEN", token),
                ("MINVIEW_WRITE_TOKEN", token),
            ]
        }));
        Process::start(&mut command).await
    }

    /// A new proxy that takes the origin for a plain one, and so hears of writes only by notices.
    /// It is promised that the document satisfies `dtd`.
    pub(crate) async fn plainly_proxied(&self, dtd: Option<&str>) -> Result<Route> {
        let plain = crate::plain::serve(self.origin.clone(), self.name.clone()).await?;
        let meter = Relay::start(&plain.to_string()).await?;
        let url = format!("{}/{{doc}}?query={{xpath}}", meter.url());
        let args = [
            "proxy",
            "--origin",
            &url,
            "--origin-compression",
            "off",
            "--ttl",
            "1d",
        ];
        let mut command = Process::command(&self.program, args);
        // The proxy reads the file only as it starts.
        let file = tempfile::NamedTempFile::new()?;
        if let Some(dtd) = dtd {
            std::fs::write(&file, dtd)?;
            let assumption = format!("{}={}", self.name, file.path().display());
            command.args(["--assume-dtd", &assumption]);
        }
        let proxy = Process::start(&mut command).await?;
        Ok(Route {
            client: Client::new(&proxy.url, options(&None, false))?,
            meter,
            proxy: Some(proxy),
        })
    }

    /// Kills the origin with no warning, and starts it again behind `meter`.
    pub(crate) async fn restart_origin(&mut self, meter: &Relay) -> Result<()> {
        let (process, data) = self
            .own
            .as_mut()
            .context("only an origin that loadgen has started is killed")?;
        process.child.kill().await?;
        *process = start_origin(&self.program, data).await?;
        self.address = process.address().into();
        self.origin = Client::new(&process.url, options(&self.token, false))?;
        meter.retarget(&self.address);
        Ok(())
    }

    /// The origin's host and port.
    pub(crate) fn address(&self) -> &str {
        &self.address
    }

    pub(crate) fn token(&self) -> Option<&str> {
        self.token.as_deref()
    }

    /// Takes the document off the user's origin.
    pub(crate) async fn finish<T>(self, outcome: Result<T>) -> Result<T> {
        let removal = if self.own.is_none() {
            self.origin.delete(&self.name).await.map(drop)
        } else {
            Ok(())
        };
        let value = outcome?;
        removal
            .with_context(|| format!("`{}` is still at the origin", self.name))
            .map(|()| value)
    }

    /// One of a proxy's metrics, by its name and labels.
    pub(crate) async fn metric(&self, route: &Route, name: &str) -> Result<f64> {
        let url = Url::parse(&format!(
            "{}/metrics",
            route.proxy.as_ref().context("there is no proxy")?.url
        ))?;
        let reply = Http::new(&url, options(&self.token, false))?
            .send(Request::get(url))
            .await?;
        let text = String::from_utf8_lossy(&reply.body);
        let value = text
            .lines()
            .find_map(|line| line.strip_prefix(name)?.strip_prefix(' ')?.parse().ok());
        value.with_context(|| format!("the proxy has no metric {name}"))
    }
}

async fn start_origin(program: &Path, data: &TempDir) -> Result<Process> {
    Process::start(Process::command(program, ["origin", "--data"]).arg(data.path())).await
}

fn options(token: &Option<String>, compression: bool) -> Options {
    Options {
        token: token.clone(),
        compression,
        ..Options::default()
    }
}
