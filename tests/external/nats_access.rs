//! A NATS server that wants TLS and a user's credentials.

use std::fs;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use nkeys::KeyPair;
use serde_json::{Value, json};

use crate::servers::{Basex, start_nats};
use crate::support::*;

fn token(issuer: &KeyPair, subject: &KeyPair, nats: Value) -> String {
    let claims =
        json!({"iat": 1, "iss": issuer.public_key(), "sub": subject.public_key(), "nats": nats});
    let header = json!({"typ": "JWT", "alg": "ed25519-nkey"});
    let signed = [header, claims]
        .map(|part| BASE64.encode(part.to_string()))
        .join(".");
    format!(
        "{signed}.{}",
        BASE64.encode(issuer.sign(signed.as_bytes()).unwrap())
    )
}

#[tokio::test]
async fn a_replica_reaches_its_log_with_a_ca_and_a_credentials_file() {
    let folder = tempfile::tempdir().unwrap();
    let file = |name: &str, text: String| {
        fs::write(folder.path().join(name), text).unwrap();
        folder.path().join(name).display().to_string()
    };
    let certified = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
    let certificate = file("cert.pem", certified.cert.pem());
    let key = file("key.pem", certified.signing_key.serialize_pem());
    let [operator, system, account, user] = [
        KeyPair::new_operator(),
        KeyPair::new_account(),
        KeyPair::new_account(),
        KeyPair::new_user(),
    ];
    let limits = json!({"subs": -1, "conn": -1, "data": -1, "payload": -1, "wildcards": true, "imports": -1,
        "exports": -1, "disk_storage": -1, "mem_storage": -1, "streams": -1, "consumer": -1});
    let settings = format!(
        "operator: {}\nsystem_account: {1}\nresolver: MEMORY\nresolver_preload: {{ {1}: {2}, {3}: {4} }}\n\
         tls: {{ cert_file: {certificate:?}, key_file: {key:?} }}",
        token(
            &operator,
            &operator,
            json!({"type": "operator", "version": 2})
        ),
        system.public_key(),
        token(&operator, &system, json!({"type": "account", "version": 2})),
        account.public_key(),
        token(
            &operator,
            &account,
            json!({"type": "account", "version": 2, "limits": limits})
        ),
    );
    let jwt = token(
        &account,
        &user,
        json!({"type": "user", "version": 2, "subs": -1, "data": -1, "payload": -1}),
    );
    let block = |name: &str, text: &str| {
        format!("-----BEGIN {name}-----\n{text}\n------END {name}------\n\n")
    };
    let credentials = file(
        "user.creds",
        block("NATS USER JWT", &jwt) + &block("USER NKEY SEED", &user.seed().unwrap()),
    );
    let (_nats, address) = start_nats(&folder, &["-c", &file("nats.conf", settings)]).await;

    let basex = Basex::start().await;
    let url = format!("nats://{address}");
    let proxy = basex
        .proxy(&[
            "--nats",
            &url,
            "--nats-ca",
            &certificate,
            "--nats-credentials",
            &credentials,
        ])
        .await;
    eventually(async || proxy.client.ready().await.is_ok()).await;
    proxy.put(SHOP).await;
    assert_eq!(proxy.ask("count(//item)").await, ["3"]);
    let stranger = basex
        .proxy(&["--nats", &url, "--nats-ca", &certificate])
        .await;
    assert!(stranger.client.ready().await.is_err());

    let origin_url = format!("basex://admin:admin@{}", basex.link.address());
    let origin = [
        "proxy",
        "--listen",
        "127.0.0.1:0",
        "--origin",
        &origin_url,
        "--nats",
        &url,
    ];
    for flag in ["--nats-ca", "--nats-credentials"] {
        assert_says(run(minview(&origin).args([flag, &key]), "").await.err, flag);
    }
}
