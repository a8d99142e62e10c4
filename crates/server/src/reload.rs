//! A server's certificate and tokens, which can be replaced while it runs.

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::RwLock;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::TlsAcceptor;

use crate::Access;

/// The PEM files of a certificate chain and its key.
type Files = (PathBuf, PathBuf);

/// Replaces a server's certificate and tokens. Connections that are open stay so.
#[derive(Clone)]
pub struct Reloader {
    listen: SocketAddr,
    tls: Option<(Files, Arc<RwLock<TlsAcceptor>>)>,
    pub(crate) access: Arc<RwLock<Access>>,
}

impl Reloader {
    pub(crate) fn new(
        listen: SocketAddr,
        files: Option<Files>,
        access: Access,
    ) -> io::Result<Self> {
        check(listen, &access)?;
        let tls = files.map(|files| {
            acceptor(files.clone()).map(|acceptor| (files, Arc::new(acceptor.into())))
        });
        Ok(Self {
            listen,
            tls: tls.transpose()?,
            access: Arc::new(access.into()),
        })
    }

    /// Reads the certificate's files again. If it fails, the old one stays.
    pub fn reload_certificate(&self) -> io::Result<()> {
        if let Some((files, current)) = &self.tls {
            let new = acceptor(files.clone())?;
            *current.write() = new;
        }
        Ok(())
    }

    /// If it fails, the old rules stay.
    pub fn set_access(&self, access: Access) -> io::Result<()> {
        check(self.listen, &access)?;
        *self.access.write() = access;
        Ok(())
    }

    pub(crate) fn tls(&self) -> Option<TlsAcceptor> {
        self.tls.as_ref().map(|(_, current)| current.read().clone())
    }
}

fn check(listen: SocketAddr, access: &Access) -> io::Result<()> {
    if !listen.ip().is_loopback() && !access.has_tokens() && !access.no_auth {
        let advice = "set MINVIEW_READ_TOKEN or MINVIEW_WRITE_TOKEN, or pass --no-auth";
        return Err(io::Error::other(format!(
            "anyone who can reach {listen} could read and write: {advice}"
        )));
    }
    Ok(())
}

fn acceptor((chain, key): (PathBuf, PathBuf)) -> io::Result<TlsAcceptor> {
    let unusable = |file: &PathBuf, error: &dyn std::fmt::Display| {
        io::Error::other(format!("cannot use {} for TLS: {error}", file.display()))
    };
    let certificates = CertificateDer::pem_file_iter(&chain)
        .and_then(Iterator::collect)
        .map_err(|error| unusable(&chain, &error))?;
    let key = PrivateKeyDer::from_pem_file(&key).map_err(|error| unusable(&key, &error))?;
    let builder = rustls::ServerConfig::builder_with_provider(
        rustls::crypto::aws_lc_rs::default_provider().into(),
    );
    let config = builder
        .with_safe_default_protocol_versions()
        .and_then(|builder| {
            builder
                .with_no_client_auth()
                .with_single_cert(certificates, key)
        });
    let mut config = config.map_err(|error| unusable(&chain, &error))?;
    config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
    Ok(Arc::new(config).into())
}
