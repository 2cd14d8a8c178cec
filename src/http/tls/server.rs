//! The listener's TLS settings.

use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;
use rustls::{Error, ServerConfig, version};

use super::certificate::{CertificateInfo, KEY_TYPE_ADVICE, VERSION_1_ADVICE, certificates};
use super::provider::{ALPN_HTTP1, ALPN_HTTP2, PROVIDER};
use crate::source::{FileError, Source};
use crate::time::Moment;

/// The oldest version of TLS that a listener accepts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum TlsVersion {
    #[default]
    V1_2,
    V1_3,
}

/// A certificate and key, ready to serve.
#[derive(Clone)]
pub struct ListenerTls {
    pub config: Arc<ServerConfig>,
    /// When the server's own certificate expires.
    pub expires: Option<Moment>,
}

impl ListenerTls {
    /// When it expired, if it has.
    pub fn expired(&self, now: Moment) -> Option<Moment> {
        self.expires.filter(|&expires| expires < now)
    }
}

pub fn server(cert: &Source, key: &Source, oldest: TlsVersion) -> Result<ListenerTls, FileError> {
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
        .and_then(|builder| {
            builder.with_no_client_auth().with_single_cert(chain.clone(), private.clone_key())
        })
        .map_err(|error| {
            let (cert, key) = (cert.path.display(), key.path.display());
            let cause = explain(&error, &chain, private);
            FileError(format!("cannot serve the certificate {cert} with the key {key}: {cause}"))
        })?;
    config.alpn_protocols = vec![ALPN_HTTP2.into(), ALPN_HTTP1.into(), b"http/1.0".into()];
    let expires = chain.first().and_then(CertificateInfo::of).map(|info| info.not_after);
    Ok(ListenerTls { config: config.into(), expires })
}

/// Why rustls refused a chain and key, and what to do.
fn explain(
    error: &Error,
    chain: &[CertificateDer<'static>],
    key: PrivateKeyDer<'static>,
) -> String {
    let first = chain.first().and_then(CertificateInfo::of);
    let Ok(key) = PROVIDER.key_provider.load_private_key(key) else {
        let is_p521 = first.is_some_and(|info| info.has_p521_key);
        let kind = if is_p521 { "a P-521 key" } else { "a key of this type or size" };
        return format!("{kind} is not supported; {KEY_TYPE_ADVICE}");
    };
    let matches_key = |certificate: &CertificateDer<'static>| {
        CertifiedKey::new(vec![certificate.clone()], key.clone()).keys_match().is_ok()
    };
    if let Some(index @ 1..) = chain.iter().position(matches_key) {
        format!(
            "the chain is in the wrong order, since the key belongs to certificate {} of {}; put \
             the server's own certificate first, and then its issuers",
            index + 1,
            chain.len()
        )
    } else if first.is_some_and(|info| info.is_version_1) {
        VERSION_1_ADVICE.into()
    } else if let Error::InconsistentKeys(_) = error {
        "the key does not belong to the certificate; use the key that it was issued for".into()
    } else {
        error.to_string()
    }
}
