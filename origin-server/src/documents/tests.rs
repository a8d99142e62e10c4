//! What is left in memory of names that have no document.

use futures_util::future::join_all;

use super::*;

fn open(folder: &Path) -> Arc<Documents> {
    Documents::open(folder, Options::default()).unwrap().into()
}

async fn put(documents: &Arc<Documents>, name: &str, dtd: Option<&str>) -> Result<u64> {
    let upload = Upload {
        bytes: "<r/>".into(),
        charset: None,
    };
    let name = name.parse()?;
    let put = documents.put(&name, upload, dtd.map(Into::into), Conditions::default());
    Ok(put.await?.0.version)
}

async fn delete(documents: &Arc<Documents>, name: &str) -> Result<u64> {
    let name = name.parse()?;
    Ok(documents
        .delete(&name, Conditions::default())
        .await?
        .version)
}

#[tokio::test]
async fn a_refused_put_of_a_new_name_leaves_no_slot() {
    let folder = tempfile::tempdir().unwrap();
    let documents = open(folder.path());
    let refusal = put(&documents, "a", Some("<!ELEMENT other EMPTY>")).await;
    assert_eq!(refusal.unwrap_err().status, 422);
    assert_eq!(documents.slots.read().len(), 0);
    assert_eq!(put(&documents, "a", None).await, Ok(1));
}

#[tokio::test]
async fn a_deleted_name_leaves_no_slot_and_its_versions_still_rise() {
    let folder = tempfile::tempdir().unwrap();
    let documents = open(folder.path());
    assert_eq!(put(&documents, "a", None).await, Ok(1));
    assert_eq!(delete(&documents, "a").await, Ok(2));
    assert_eq!(documents.slots.read().len(), 0);
    assert_eq!(put(&documents, "a", None).await, Ok(3));
    assert_eq!(delete(&documents, "a").await, Ok(4));

    drop(documents);
    let documents = open(folder.path());
    assert_eq!(documents.slots.read().len(), 0);
    assert_eq!(put(&documents, "a", None).await, Ok(5));
}

#[tokio::test]
async fn puts_that_race_with_deletes_each_get_their_own_version() {
    let folder = tempfile::tempdir().unwrap();
    let documents = open(folder.path());
    let writer = async |_| {
        let mut versions = Vec::new();
        for _ in 0..10 {
            versions.push(put(&documents, "a", None).await.unwrap());
            match delete(&documents, "a").await {
                Ok(version) => versions.push(version),
                Err(problem) => assert_eq!(problem.kind(), ProblemKind::NoDocument),
            }
        }
        versions
    };
    let mut versions = join_all((0..4).map(writer)).await.concat();
    versions.sort_unstable();
    assert_eq!(versions, Vec::from_iter(1..=versions.len() as u64));
    assert_eq!(documents.slots.read().len(), 0);
}
