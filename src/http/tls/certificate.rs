//! Reads certificates, and the fields of them that rustls does not expose.

use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use x509_cert::Certificate;
use x509_cert::der::Decode;
use x509_cert::der::asn1::ObjectIdentifier;
use x509_cert::ext::pkix::SubjectAltName;
use x509_cert::time::Time;

use crate::source::{FileError, Source};
use crate::time::Moment;

/// The curve secp521r1 (RFC 5480, 2.1.1.1).
const P521: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.132.0.35");

pub const VERSION_1_ADVICE: &str = "it is an X.509 version 1 certificate, which is not supported; \
    issue it again with an extension, such as subjectAltName=DNS:your.host";
pub const KEY_TYPE_ADVICE: &str =
    "use an RSA key of 2048 to 4096 bits, or a P-256, P-384 or Ed25519 key";

/// The fields of a certificate that checks and messages need.
#[derive(Debug)]
pub struct CertificateInfo {
    pub not_before: Moment,
    pub not_after: Moment,
    pub is_version_1: bool,
    pub has_p521_key: bool,
    /// The subject's common name, if there is no subjectAltName to overrule it.
    pub fallback_name: Option<String>,
}

impl CertificateInfo {
    /// `None` if it cannot be parsed, which is left for rustls to judge.
    pub fn of(der: &CertificateDer<'_>) -> Option<Self> {
        let certificate = Certificate::from_der(der).ok()?;
        let fields = certificate.tbs_certificate();
        // Certificates that never expire name the year 9999, which is past the last `Moment`.
        let moment = |time: Time| {
            Moment::from_seconds(time.to_unix_duration().as_secs().min(u32::MAX.into()) as i64)
        };
        let curve = fields.subject_public_key_info().algorithm.parameters.as_ref();
        let has_alt_names = !matches!(fields.get_extension::<SubjectAltName>(), Ok(None));
        let common_name = fields.subject().common_name().ok().flatten();
        Some(Self {
            not_before: moment(fields.validity().not_before),
            not_after: moment(fields.validity().not_after),
            is_version_1: fields.version() == x509_cert::Version::V1,
            has_p521_key: curve.is_some_and(|curve| curve.decode_as() == Ok(P521)),
            fallback_name: common_name.filter(|_| !has_alt_names).map(|name| name.value().into()),
        })
    }
}

pub fn certificates(pem: &Source) -> Result<Vec<CertificateDer<'static>>, FileError> {
    let read: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem.text.as_bytes()).collect();
    read.ok().filter(|certificates| !certificates.is_empty()).ok_or_else(|| {
        FileError(format!("{} holds no valid certificate in PEM form", pem.path.display()))
    })
}
