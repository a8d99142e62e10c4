//! Followed files and folders.

use std::fs::{self, File};
use std::os::unix::fs::symlink;
use std::path::Path;

use super::{Following, counter};
use crate::support::*;

fn write(path: &Path, value: u32) {
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(path, counter(value)).unwrap();
}

#[tokio::test]
async fn each_way_of_writing_a_file_is_noticed_without_polling() {
    let folder = tempfile::tempdir().unwrap();
    let at = |name: &str| folder.path().join(name);
    // The layout of a Kubernetes volume.
    write(&at("..1/c.xml"), 1);
    symlink("..1", at("..data")).unwrap();
    symlink("..data/c.xml", at("c.xml")).unwrap();
    let following = Following::new(at("c.xml").to_str().unwrap(), &[]).await;
    let becomes =
        async |value| eventually(async || following.read(DOC, false).await == Ok(value)).await;
    assert_eq!(following.read(DOC, false).await, Ok(1));

    write(&at("..2/c.xml"), 2);
    symlink("..2", at("..next")).unwrap();
    fs::rename(at("..next"), at("..data")).unwrap();
    becomes(2).await;

    write(&at("draft"), 3);
    fs::rename(at("draft"), at("c.xml")).unwrap();
    becomes(3).await;

    let modified = at("c.xml").metadata().unwrap().modified().unwrap();
    write(&at("c.xml"), 4);
    File::open(at("c.xml"))
        .unwrap()
        .set_modified(modified)
        .unwrap();
    becomes(4).await;
}

#[tokio::test]
async fn a_bad_file_keeps_the_last_good_version_also_across_a_restart() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("c.xml");
    let source = file.to_str().unwrap();
    write(&file, 1);
    let mut following = Following::new(source, &[]).await;
    for (bad, words) in [
        ("<counter>2</cou", "line 1"),
        ("<html>Sign in</html>", "HTML page"),
    ] {
        fs::write(&file, bad).unwrap();
        assert_eq!(following.read(DOC, true).await, Err(502));
        assert_eq!(following.read(DOC, false).await, Ok(1));
        following = following.restart(source).await;
        assert_eq!(following.read(DOC, false).await, Ok(1));
        assert_says(following.fault().await, words);
        assert!(following.origin.metric("source_bad_seconds").await > 0.0);
    }
    write(&file, 2);
    assert_eq!(following.read(DOC, true).await, Ok(2));
    assert_eq!(following.origin.metric("source_bad_seconds").await, 0.0);
    let refusal = following.proxy.try_update(set_value("/*", 3)).await;
    assert_eq!(refusal.unwrap_err().status, 422);
    let following = following.restart(source).await;
    assert_eq!(
        following
            .origin
            .client
            .head(DOC, true)
            .await
            .unwrap()
            .version,
        2
    );
}

#[tokio::test]
async fn a_folders_documents_come_and_go_with_its_own_files() {
    let folder = tempfile::tempdir().unwrap();
    let at = |name: &str| folder.path().join(name);
    for name in [
        "in/a.xml",
        "in/deep/b.xml",
        "in/.a.xml",
        "in/a.xml~",
        "in/#a.xml",
        "out/c.xml",
    ] {
        write(&at(name), 1);
    }
    symlink("../out", at("in/away")).unwrap();
    symlink("../out/c.xml", at("in/away.xml")).unwrap();
    fs::write(at("in/broken.xml"), "<").unwrap();
    let following = Following::new(at("in").to_str().unwrap(), &[]).await;
    let listed = following.proxy.client.documents().await.unwrap().documents;
    let names: Vec<&str> = listed.iter().map(|info| &*info.name).collect();
    assert_eq!(names, ["doc/a.xml", "doc/deep/b.xml"]);
    assert_says(following.fault().await, "doc/broken.xml");
    assert_eq!(following.read("doc/a.xml", true).await, Ok(1));

    write(&at("in/new/c.xml"), 2);
    fs::remove_file(at("in/a.xml")).unwrap();
    assert_eq!(following.read("doc/new/c.xml", true).await, Ok(2));
    assert_eq!(following.read("doc/a.xml", true).await, Err(404));
}

#[tokio::test]
async fn a_folder_that_is_gone_or_unmounted_deletes_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let mount = folder.path().join("mount");
    let source = mount.to_str().unwrap();
    write(&mount.join("a.xml"), 1);
    let following = Following::new(source, &[]).await;
    fs::rename(&mount, folder.path().join("elsewhere")).unwrap();
    assert_eq!(following.read("doc/a.xml", true).await, Err(502));
    fs::create_dir(&mount).unwrap();
    assert_eq!(following.read("doc/a.xml", true).await, Err(502));
    let following = following.restart(source).await;
    assert_says(following.fault().await, "unmounted");
    assert_eq!(following.read("doc/a.xml", false).await, Ok(1));
}
