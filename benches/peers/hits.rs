//! Cache hits under `wrk`: our proxy, nginx's `proxy_cache` in front of the same origin, and a bare
//! server.

use std::time::Duration;

use tokio::process::Command;

use crate::report::Report;
use crate::report::Target::{AtLeast, AtMost};
use crate::support::*;

const ROUNDS: usize = 5;

pub(crate) async fn run(report: &mut Report) {
    let item = "<item id=\"1\"><name>A name</name><note>Some words about it, of the usual length.</note></item>";
    let xml = format!(
        "<r><small>{}</small><large>{}</large></r>",
        item.repeat(10),
        item.repeat(1040)
    );
    let pair = Pair::new(&xml).await;
    let folder = tempfile::tempdir().unwrap();
    let port = free_port();
    std::fs::write(
        folder.path().join("nginx.conf"),
        nginx_config(port, pair.origin.url()),
    )
    .unwrap();
    // Its workers may run as another user.
    output(Command::new("chmod").arg("755").arg(folder.path())).await;
    let mut nginx = Command::new("nginx")
        .args(["-e", "stderr", "-c", "nginx.conf", "-p"])
        .arg(folder.path())
        .spawn()
        .expect("nginx");
    eventually(async || {
        tokio::net::TcpStream::connect(("127.0.0.1", port))
            .await
            .is_ok()
    })
    .await;
    for (size, name) in [("1 kB", "small"), ("100 kB", "large")] {
        let route = format!("/v1/docs/{DOC}/query?q=/r/{name}/item");
        let reply = pair
            .origin
            .http(reqwest::Method::GET, &route)
            .send()
            .await
            .unwrap();
        let reply = reply.bytes().await.unwrap();
        let bare = crate::bare::http_server(&reply).await;
        let library = crate::bare::library_server(&reply).await;
        let mut rounds = [Vec::new(), Vec::new(), Vec::new(), Vec::new()];
        for _ in 0..ROUNDS {
            rounds[0].push(wrk(&format!("{}{route}", pair.proxy.url())).await);
            rounds[1].push(wrk(&format!("http://127.0.0.1:{port}{route}")).await);
            rounds[2].push(wrk(&format!("http://{bare}{route}")).await);
            rounds[3].push(wrk(&format!("http://{library}{route}")).await);
        }
        let [ours, theirs, bare, library] = rounds.each_mut().map(|rounds| {
            rounds.sort_by(|a, b| a.0.total_cmp(&b.0));
            rounds[ROUNDS / 2].0
        });
        let rates = format!("{ours:.0} and {theirs:.0} a second");
        report.ratio(
            &format!("Hits of {size}, rate: minview over nginx"),
            ours / theirs,
            rates,
            AtLeast(1.2),
        );
        report.ratio(
            "The same: minview over a bare server",
            ours / bare,
            format!("{bare:.0} a second"),
            AtLeast(0.9),
        );
        report.figure(
            "The same: the HTTP library alone over a bare server",
            format!("{:.2} × ({library:.0} a second)", library / bare),
        );
        let [ours, theirs, ..] =
            rounds.map(|rounds| crate::report::median(rounds.iter().map(|(_, p99)| *p99)));
        report.times(
            &format!("Hits of {size}, p99: minview over nginx"),
            [ours, theirs],
            AtMost(1.0),
        );
    }
    signal(nginx.id().unwrap(), "TERM").await;
    nginx.wait().await.unwrap();
}

/// The rate, and the 99th percentile of the latency.
async fn wrk(url: &str) -> (f64, Duration) {
    let printed = output(Command::new("wrk").args(["-t1", "-c64", "-d3s", "--latency", url])).await;
    assert!(
        !printed.contains("Non-2xx") && !printed.contains("Socket errors"),
        "{printed}"
    );
    let after = |label| {
        printed
            .lines()
            .find_map(|line| line.trim().strip_prefix(label))
            .unwrap()
            .trim()
    };
    (
        after("Requests/sec:").parse().unwrap(),
        humantime::parse_duration(after("99%")).unwrap(),
    )
}

/// On loopback, one read and one write of the whole file is quicker than `sendfile`.
fn nginx_config(port: u16, origin: &str) -> String {
    let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path {kind};"));
    format!(
        "daemon off; pid nginx.pid; worker_processes auto; events {{}}
         http {{
           access_log off; sendfile off; output_buffers 1 256k; keepalive_requests 100000000; {}
           proxy_cache_path cache keys_zone=answers:1m;
           server {{
             listen 127.0.0.1:{port} reuseport;
             location / {{
               proxy_pass {origin}; proxy_cache answers; proxy_cache_lock on; proxy_cache_valid 200 1h; proxy_ignore_headers Cache-Control Vary;
             }}
           }}
         }}",
        temporary.concat()
    )
}
