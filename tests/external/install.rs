//! Both ways to install give a binary that runs `demo` outside the checkout.

use std::path::Path;

use minview_loadgen::Process;
use tokio::process::Command;

use crate::support::*;

/// It builds on the dependencies that the tests were compiled with, and leaves their binary alone.
async fn install_and_run(source: &[&str], folder: &Path) {
    let mut install = Command::new(env!("CARGO"));
    install
        .args(["install", "--debug", "--root"])
        .arg(folder)
        .args(source)
        .current_dir(folder);
    // A packaged crate has lost the workspace's profile.
    install.args(["--config", "profile.dev.package.'*'.debug = false"]);
    install.env(
        "CARGO_BUILD_BUILD_DIR",
        Path::new(env!("CARGO_TARGET_TMPDIR")).parent().unwrap(),
    );
    output(install.arg("--target-dir").arg(folder.join("target"))).await;
    let demo =
        Server::start(Process::command(&folder.join("bin/minview"), ["demo"]).current_dir(folder))
            .await;
    let reply = demo
        .client
        .query("auction", &set(["name(/*)"]))
        .await
        .unwrap();
    assert_eq!(reply.results[0].to_strings(), ["site"]);
    assert_says(
        demo.http(reqwest::Method::GET, "/")
            .send()
            .await
            .unwrap()
            .text()
            .await
            .unwrap(),
        "Query set",
    );
}

#[tokio::test]
async fn from_git() {
    let folder = tempfile::tempdir().unwrap();
    // A repository of its own has the files as they are now, and is whole even if the checkout is
    // shallow.
    let repository = tempfile::tempdir().unwrap();
    let steps: [&[&str]; 3] = [
        &["init"],
        &["--work-tree", env!("CARGO_MANIFEST_DIR"), "add", "--all"],
        &[
            "-c",
            "user.name=test",
            "-c",
            "user.email=test@example.com",
            "commit",
            "--no-gpg-sign",
            "-m",
            "All",
        ],
    ];
    for step in steps {
        output(Command::new("git").args(step).current_dir(&repository)).await;
    }
    let url = format!("file://{}", repository.path().display());
    install_and_run(&["--locked", "--git", &url, "minview"], folder.path()).await;
}

#[tokio::test]
async fn from_the_packaged_crates() {
    let folder = tempfile::tempdir().unwrap();
    let mut package = Command::new(env!("CARGO"));
    package.args([
        "package",
        "--workspace",
        "--no-verify",
        "--allow-dirty",
        "--exclude-lockfile",
        "--target-dir",
    ]);
    output(package.arg(folder.path())).await;
    let suffix = concat!("-", env!("CARGO_PKG_VERSION"));
    let mut patches = String::from("[patch.crates-io]\n");
    for entry in std::fs::read_dir(folder.path().join("package")).unwrap() {
        let path = entry.unwrap().path();
        if let Some(name) = path
            .to_str()
            .unwrap()
            .strip_suffix(&format!("{suffix}.crate"))
        {
            output(
                Command::new("tar")
                    .arg("xmf")
                    .arg(&path)
                    .current_dir(&folder),
            )
            .await;
            let name = name.rsplit('/').next().unwrap();
            patches += &format!("{name} = {{ path = \"../{name}{suffix}\" }}\n");
        }
    }
    let root = folder.path().join(format!("minview{suffix}"));
    let manifest = std::fs::read_to_string(root.join("Cargo.toml")).unwrap();
    std::fs::write(root.join("Cargo.toml"), manifest + &patches).unwrap();
    // The same releases of the dependencies as in the other test.
    std::fs::copy("Cargo.lock", root.join("Cargo.lock")).unwrap();
    output(
        Command::new(env!("CARGO"))
            .args(["update", "--workspace"])
            .current_dir(&root),
    )
    .await;
    install_and_run(
        &["--locked", "--path", root.to_str().unwrap()],
        folder.path(),
    )
    .await;
}
