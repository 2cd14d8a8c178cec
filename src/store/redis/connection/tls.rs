//! The PEM files for TLS to Redis: the authority to trust, and this node's client certificate.

use std::path::{Path, PathBuf};

use redis::{ClientTlsConfig, TlsCertificates};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;

use crate::store::{OpenError, StoreSettings};

/// The files are read for every new connection, so a renewed certificate needs no restart.
pub struct TlsFiles {
    ca: Option<PathBuf>,
    /// The certificate chain and its key.
    identity: Option<(PathBuf, PathBuf)>,
}

impl TlsFiles {
    pub fn new(settings: &StoreSettings, uses_tls: bool) -> Result<Self, OpenError> {
        let StoreSettings { ca, cert, key, .. } = settings;
        let fields = [("ca", ca), ("cert", cert), ("key", key)];
        if let Some((name, _)) = fields.iter().find(|(_, path)| path.is_some() && !uses_tls) {
            return Err(OpenError(format!(
                "`store.{name}` is set, but the store's URL is not for TLS; start it with rediss"
            )));
        }
        if cert.is_some() != key.is_some() {
            let text = "a client certificate needs both `store.cert` and `store.key`; they can \
                        name the same file";
            return Err(OpenError(text.into()));
        }
        Ok(Self { ca: ca.clone(), identity: cert.clone().zip(key.clone()) })
    }

    pub fn read(&self) -> Result<TlsCertificates, OpenError> {
        let root_cert = self.ca.as_deref().map(|path| read_chain("ca", path)).transpose()?;
        let identity = self.identity.as_ref().map(|(cert, key)| read_identity(cert, key));
        Ok(TlsCertificates {
            client_tls: identity.transpose()?,
            root_cert: root_cert.map(|(pem, _)| pem),
        })
    }
}

fn read_identity(cert: &Path, key: &Path) -> Result<ClientTlsConfig, OpenError> {
    let (client_cert, chain) = read_chain("cert", cert)?;
    let client_key = read_pem("key", key)?;
    let private = PrivateKeyDer::from_pem_slice(&client_key)
        .map_err(|_| unreadable("key", key, "it holds no unencrypted private key in PEM form"))?;
    let signer = rustls::crypto::ring::sign::any_supported_type(&private)
        .map_err(|_| unreadable("key", key, "use an RSA, P-256, P-384 or Ed25519 key"))?;
    match CertifiedKey::new(chain, signer).keys_match() {
        Ok(()) => Ok(ClientTlsConfig { client_cert, client_key }),
        Err(rustls::Error::InconsistentKeys(_)) => Err(unreadable(
            "key",
            key,
            "it is not the key of the first certificate in `store.cert`",
        )),
        Err(error) => {
            Err(unreadable("cert", cert, format!("use an X.509 v3 certificate ({error})")))
        }
    }
}

fn read_chain(
    field: &str,
    path: &Path,
) -> Result<(Vec<u8>, Vec<CertificateDer<'static>>), OpenError> {
    let pem = read_pem(field, path)?;
    let chain: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(&pem).collect();
    match chain {
        Ok(chain) if !chain.is_empty() => Ok((pem, chain)),
        _ => Err(unreadable(field, path, "it holds no certificate in PEM form")),
    }
}

fn read_pem(field: &str, path: &Path) -> Result<Vec<u8>, OpenError> {
    let bytes = std::fs::read(path).map_err(|error| unreadable(field, path, error))?;
    // This follows a byte order mark, as some Windows editors write one.
    Ok(encoding_rs::UTF_8.decode(&bytes).0.into_owned().into_bytes())
}

fn unreadable(field: &str, path: &Path, cause: impl std::fmt::Display) -> OpenError {
    OpenError(format!("cannot read `store.{field}` from {}: {cause}", path.display()))
}
