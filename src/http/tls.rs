//! TLS settings, from PEM files.

use std::sync::{Arc, LazyLock};

use rustls::crypto::{CryptoProvider, ring};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore, ServerConfig, version};

use crate::source::{FileError, Source};

pub const ALPN_HTTP1: &[u8] = b"http/1.1";
pub const ALPN_HTTP2: &[u8] = b"h2";

#[expect(deprecated, reason = "ring has no post-quantum key exchange, but needs only a C compiler")]
static PROVIDER: LazyLock<Arc<CryptoProvider>> = LazyLock::new(|| ring::default_provider().into());

static SYSTEM_ROOTS: LazyLock<Arc<RootCertStore>> = LazyLock::new(|| {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    roots.into()
});

/// The oldest version of TLS that a listener accepts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum TlsVersion {
    #[default]
    V1_2,
    V1_3,
}

pub fn server(cert: &Source, key: &Source, oldest: TlsVersion) -> Result<ServerConfig, FileError> {
    let chain = certificates(cert)?;
    let private = PrivateKeyDer::from_pem_slice(key.text.as_bytes()).map_err(|_| {
        FileError(format!("{} holds no unencrypted private key in PEM form", key.path.display()))
    })?;
    let versions = match oldest {
        TlsVersion::V1_2 => &[&version::TLS13, &version::TLS12][..],
        TlsVersion::V1_3 => &[&version::TLS13],
    };
    let mut config = ServerConfig::builder_with_provider(PROVIDER.clone())
        .with_protocol_versions(versions)
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, private))
        .map_err(|error| {
            let (cert, key) = (cert.path.display(), key.path.display());
            FileError(format!("cannot serve the certificate {cert} with the key {key}: {error}"))
        })?;
    config.alpn_protocols = vec![ALPN_HTTP2.into(), ALPN_HTTP1.into(), b"http/1.0".into()];
    Ok(config)
}

/// Verifies servers against `ca`, or else against the system's certificates. It offers no ALPN.
pub fn client(ca: Option<&Source>) -> Result<ClientConfig, FileError> {
    let roots = match ca {
        None => SYSTEM_ROOTS.clone(),
        Some(ca) => {
            let mut roots = RootCertStore::empty();
            for certificate in certificates(ca)? {
                roots.add(certificate).map_err(|error| {
                    FileError(format!("cannot trust {}: {error}", ca.path.display()))
                })?;
            }
            roots.into()
        }
    };
    let builder = ClientConfig::builder_with_provider(PROVIDER.clone())
        .with_safe_default_protocol_versions()
        .map_err(|error| FileError(format!("cannot set up TLS: {error}")))?;
    Ok(builder.with_root_certificates(roots).with_no_client_auth())
}

fn certificates(pem: &Source) -> Result<Vec<CertificateDer<'static>>, FileError> {
    let read: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem.text.as_bytes()).collect();
    read.ok().filter(|certificates| !certificates.is_empty()).ok_or_else(|| {
        FileError(format!("{} holds no valid certificate in PEM form", pem.path.display()))
    })
}
