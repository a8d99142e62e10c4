//! Tests whose tools are in Python: Playwright with Chromium, schemathesis, and the compose file's
//! runner.

use tokio::process::Command;

use crate::support::*;

async fn pytest(file: &str) {
    let mut command = Command::new("python3");
    command.args([
        "-B",
        "-m",
        "pytest",
        "-p",
        "no:cacheprovider",
        "-q",
        &format!("tests/external/{file}"),
    ]);
    output(command.env("PROGRAM", PROGRAM)).await;
}

#[tokio::test]
async fn the_console_and_the_web_page_example_work_in_chromium() {
    pytest("browser.py").await;
}

#[tokio::test]
async fn the_commands_of_the_compose_file_work_as_local_processes() {
    pytest("compose.py").await;
}

#[tokio::test]
async fn both_servers_keep_to_their_openapi_document() {
    let wait = ["--max-wait", "100ms"];
    let pair = Pair::with(SHOP, &wait, &wait).await;
    let folder = tempfile::tempdir().unwrap();
    let config = concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/tests/external/schemathesis.toml"
    );
    for server in pair.both() {
        server.put(SHOP).await;
        let mut command = Command::new("schemathesis");
        command.args([
            "--config-file",
            config,
            "run",
            &format!("{}/openapi.json", server.url()),
        ]);
        output(command.current_dir(&folder)).await;
    }
}
