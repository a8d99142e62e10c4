//! Real origins and proxies in one process, on a paused clock and joined by links in memory.

mod following;
mod keeping;
mod link;
mod races;
mod schedules;
mod surveys;
mod whole;

use std::sync::Arc;
use std::time::Duration;

use link::Link;
use minview_adapters::Settings;
use minview_link::Limits;
use minview_origin::Origin;
use minview_protocol::wire::{Op, QueryRequest, UpdateRequest};
use minview_protocol::{Client, Result};
use minview_server::Service;
use tempfile::TempDir;
use tokio::task::JoinHandle;

use crate::{Config, Proxy};

const SECOND: Duration = Duration::from_secs(1);
const FEED: &str = "/v1/feeds/";
const FETCH: &str = "/extract";

/// An origin and a row of proxies, each in front of the one before.
struct World {
    folder: TempDir,
    /// `links[0]` leads to the origin, and `links[1]` to the first proxy.
    links: Vec<Link>,
    /// Links with no faults, for the test's own clients. They lead to the same servers, and one
    /// more leads to the last proxy.
    direct: Vec<Link>,
    configs: Vec<Config>,
}

impl World {
    /// With one proxy for each bound.
    async fn new(seed: u64, bounds: &[Duration]) -> Self {
        let config = |bound: &Duration| Config {
            max_staleness: *bound,
            http2: false,
            ..Config::new("http://localhost")
        };
        Self::of(seed, bounds.iter().map(config).collect()).await
    }

    async fn of(seed: u64, configs: Vec<Config>) -> Self {
        let links = |count| (0..count).map(|_| Link::new(seed)).collect();
        let world = Self {
            folder: tempfile::tempdir().unwrap(),
            links: links(configs.len()),
            direct: links(configs.len() + 1),
            configs,
        };
        for server in 0..world.direct.len() {
            world.restart(server).await;
        }
        world
    }

    /// Starts a server anew. Number 0 is the origin, which keeps its folder.
    async fn restart(&self, server: usize) {
        let links = || {
            self.links
                .get(server)
                .into_iter()
                .chain([&self.direct[server]])
        };
        links().for_each(|link| link.lead_to(None));
        let service: Arc<dyn Service> = match server.checked_sub(1) {
            None => Arc::new(self.open_origin().await),
            Some(index) => {
                let config = self.configs[index].clone();
                let settings = Settings {
                    carrier: Some(Arc::new(self.links[index].clone())),
                    ..config.origin_settings()
                };
                let origin = minview_adapters::connect(&settings).await.unwrap();
                Arc::new(Proxy::in_front_of(origin, config).unwrap())
            }
        };
        links().for_each(|link| link.lead_to(Some(service.clone())));
    }

    /// The origin before it lets go of the folder once its last task has ended.
    async fn open_origin(&self) -> Origin {
        for _ in 0..1000 {
            if let Ok(origin) = Origin::open(self.folder.path(), false, Limits::default()) {
                return origin.keep_history(3600 * SECOND).await.unwrap();
            }
            tokio::time::sleep(SECOND / 100).await;
        }
        panic!("the folder stays in use");
    }

    fn origin(&self) -> Client {
        self.direct[0].client()
    }

    /// The last proxy.
    fn proxy(&self) -> Client {
        self.direct.last().unwrap().client()
    }

    /// Asks the last proxy, and gives the version and the nodes.
    fn ask(&self, name: &str, query: &str) -> JoinHandle<Result<(u64, String)>> {
        self.ask_for(name, QueryRequest::new([query]))
    }

    fn ask_for(&self, name: &str, request: QueryRequest) -> JoinHandle<Result<(u64, String)>> {
        let proxy = self.proxy();
        let name = name.to_owned();
        tokio::spawn(async move {
            let reply = proxy.query(&name, &request).await?;
            let nodes = reply.results.iter().flat_map(|result| result.to_strings());
            Ok((reply.version, nodes.collect()))
        })
    }
}

fn insert(xml: &str) -> UpdateRequest {
    UpdateRequest::new([Op::Insert {
        target: "/r".into(),
        xml: xml.into(),
        position: None,
    }])
}

async fn assert_gives(asked: JoinHandle<Result<(u64, String)>>, version: u64, nodes: &str) {
    assert_eq!(asked.await.unwrap().unwrap(), (version, nodes.into()));
}

/// Returns once every task is waiting, as only then does a paused clock move.
async fn settle() {
    tokio::time::sleep(SECOND / 100).await;
}
