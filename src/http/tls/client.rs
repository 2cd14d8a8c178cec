//! The TLS settings for connecting to a server.

use std::io;
use std::sync::{Arc, OnceLock};

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{
    AlertDescription, CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore,
    SignatureScheme,
};

use super::certificate::{CertificateInfo, KEY_TYPE_ADVICE, VERSION_1_ADVICE, certificates};
use super::provider::PROVIDER;
use crate::source::{FileError, Source};
use crate::time::Moment;

/// `None` if there are none. That is not remembered, since it may be for lack of file descriptors.
fn system_roots() -> Option<&'static RootCertStore> {
    static ROOTS: OnceLock<RootCertStore> = OnceLock::new();
    ROOTS.get().or_else(|| {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        (!roots.is_empty()).then(|| ROOTS.get_or_init(|| roots))
    })
}

pub fn has_system_roots() -> bool {
    system_roots().is_some()
}

/// Verifies servers against `ca`, or else against the system's certificates. It offers no ALPN.
pub fn client(ca: Option<&Source>) -> Result<ClientConfig, FileError> {
    let mut verifier = Verifier { roots: RootCertStore::empty(), pinned: Vec::new() };
    if let Some(ca) = ca {
        verifier.pinned = certificates(ca)?;
        for certificate in &verifier.pinned {
            verifier.roots.add(certificate.clone()).map_err(|error| {
                FileError(format!("cannot trust {}: {error}", ca.path.display()))
            })?;
        }
    } else if let Some(roots) = system_roots() {
        verifier.roots = roots.clone();
    }
    let builder = ClientConfig::builder_with_provider(PROVIDER.clone())
        .with_safe_default_protocol_versions()
        .map_err(|error| FileError(format!("cannot set up TLS: {error}")))?;
    let builder = builder.dangerous().with_custom_certificate_verifier(Arc::new(verifier));
    Ok(builder.with_no_client_auth())
}

/// rustls's own checks, and one more way to be trusted: to be a certificate in the `ca` file.
///
/// `openssl req -x509` marks its certificate as a CA, which rustls refuses as a server's, and names
/// the host only in the common name. curl and others accept it, so this does too. Its dates and its
/// name are still checked, and the handshake proves that the server has its key.
#[derive(Debug)]
struct Verifier {
    roots: RootCertStore,
    pinned: Vec<CertificateDer<'static>>,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let parsed = ParsedCertificate::try_from(own).map_err(|error| {
            let is_version_1 = CertificateInfo::of(own).is_some_and(|info| info.is_version_1);
            if is_version_1 { Error::General(VERSION_1_ADVICE.into()) } else { error }
        })?;
        let is_pinned = self.pinned.iter().any(|pinned| pinned[..] == own[..]);
        let Some(info) = is_pinned.then(|| CertificateInfo::of(own)).flatten() else {
            let (roots, all) = (&self.roots, PROVIDER.signature_verification_algorithms.all);
            verify_server_cert_signed_by_trust_anchor(&parsed, roots, intermediates, now, all)?;
            return verify_server_name(&parsed, name).map(|()| ServerCertVerified::assertion());
        };
        match Moment::from_seconds(now.as_secs() as i64) {
            now if now < info.not_before => return Err(CertificateError::NotValidYet.into()),
            now if now > info.not_after => return Err(CertificateError::Expired.into()),
            _ => {}
        }
        if !info.fallback_name.is_some_and(|own| own.eq_ignore_ascii_case(&name.to_str())) {
            verify_server_name(&parsed, name)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, own, signature, &PROVIDER.signature_verification_algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, own, signature, &PROVIDER.signature_verification_algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        PROVIDER.signature_verification_algorithms.supported_schemes()
    }
}

/// Adds what to do to the error of a failed handshake.
pub fn with_advice(error: io::Error) -> io::Error {
    use CertificateError as Certificate;
    let Some(cause) = error.get_ref().and_then(|inner| inner.downcast_ref::<Error>()) else {
        return error;
    };
    let advice = match cause {
        Error::InvalidCertificate(certificate) => match certificate {
            Certificate::Expired | Certificate::ExpiredContext { .. } => {
                "renew the server's certificate".into()
            }
            Certificate::NotValidYet | Certificate::NotValidYetContext { .. } => {
                "check the clocks of both machines".into()
            }
            Certificate::NotValidForName | Certificate::NotValidForNameContext { .. } => {
                "use a host from the certificate's subjectAltName in the URL".into()
            }
            Certificate::UnsupportedSignatureAlgorithmContext { .. }
            | Certificate::UnsupportedSignatureAlgorithmForPublicKeyContext { .. } => {
                format!("for each certificate in the chain, {KEY_TYPE_ADVICE}")
            }
            _ => {
                "set `ca` to a PEM file with the server's certificate or its issuer's, or install \
                  the system's CA certificates"
                    .into()
            }
        },
        Error::AlertReceived(AlertDescription::HandshakeFailure) => {
            format!(
                "the server may have a key that is not supported, such as P-521; {KEY_TYPE_ADVICE}"
            )
        }
        Error::InvalidMessage(_) => {
            "if the server does not use TLS, write http:// in its URL".into()
        }
        _ => return error,
    };
    io::Error::new(error.kind(), format!("{error}; {advice}"))
}
