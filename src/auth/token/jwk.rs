//! The public keys of a JSON Web Key Set (RFC 7517), and the signatures that each can verify.
//!
//! The cryptography is `ring`'s, which TLS needs already. The JWT crates bring a second library.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use ring::signature::{self, RsaPublicKeyComponents, UnparsedPublicKey};
use serde::Deserialize;

pub const MAX_KEYS: usize = 256;
/// 2048 to 8192 bits. RFC 7518, 3.3 forbids less.
const RSA_MODULUS_BYTES: std::ops::RangeInclusive<usize> = 256..=1024;

/// The signature algorithms that are accepted. `none` and the HMAC ones are not among them, so a
/// public key can never be used as a shared secret (RFC 8725, 2.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
pub enum SignatureAlgorithm {
    Rs256,
    Rs384,
    Rs512,
    Ps256,
    Ps384,
    Ps512,
    Es256,
    Es384,
    #[serde(rename = "EdDSA", alias = "Ed25519")]
    EdDsa,
}

/// Why a text is not a key set that can be used.
#[derive(Debug, thiserror::Error)]
pub enum KeySetError {
    #[error("it is not a JSON Web Key Set, which is a JSON object with a list named `keys`")]
    Malformed,
    #[error("it has more than {MAX_KEYS} keys")]
    TooMany,
    #[error(
        "it has no signing key of a supported type: RSA of 2048 to 8192 bits, P-256, P-384 or \
         Ed25519"
    )]
    NoUsableKey,
}

/// One key of a key set.
#[derive(Debug)]
pub struct PublicKey {
    pub id: Option<String>,
    /// If the key set names an algorithm, the key verifies no other (RFC 8725, 3.1).
    algorithm: Option<SignatureAlgorithm>,
    material: Material,
    is_withdrawn: AtomicBool,
}

#[derive(Debug, PartialEq, Eq)]
enum Material {
    Rsa { modulus: Vec<u8>, exponent: Vec<u8> },
    P256(Vec<u8>),
    P384(Vec<u8>),
    Ed25519(Vec<u8>),
}

#[derive(Deserialize)]
struct Jwk {
    kty: String,
    kid: Option<String>,
    alg: Option<SignatureAlgorithm>,
    #[serde(rename = "use")]
    purpose: Option<String>,
    key_ops: Option<Vec<String>>,
    crv: Option<String>,
    n: Option<String>,
    e: Option<String>,
    x: Option<String>,
    y: Option<String>,
}

impl PublicKey {
    /// Keys of other types and uses are skipped (RFC 7517, 5).
    pub fn parse_set(json: &str) -> Result<Vec<Self>, KeySetError> {
        #[derive(Deserialize)]
        struct Set {
            keys: Vec<serde_json::Value>,
        }
        let Set { keys } = serde_json::from_str(json).map_err(|_| KeySetError::Malformed)?;
        if keys.len() > MAX_KEYS {
            return Err(KeySetError::TooMany);
        }
        let usable: Vec<Self> =
            keys.iter().filter_map(|key| Self::new(Jwk::deserialize(key).ok()?)).collect();
        if usable.is_empty() && !keys.is_empty() {
            return Err(KeySetError::NoUsableKey);
        }
        Ok(usable)
    }

    fn new(jwk: Jwk) -> Option<Self> {
        if jwk.purpose.as_ref().is_some_and(|purpose| purpose != "sig")
            || jwk.key_ops.as_ref().is_some_and(|all| !all.iter().any(|one| one == "verify"))
        {
            return None;
        }
        let point = |length| {
            let (x, y) = (padded(&jwk.x, length)?, padded(&jwk.y, length)?);
            Some([&[4][..], &x, &y].concat())
        };
        let material = match (jwk.kty.as_str(), jwk.crv.as_deref()) {
            ("RSA", _) => Material::Rsa {
                modulus: integer(&jwk.n).filter(|n| RSA_MODULUS_BYTES.contains(&n.len()))?,
                exponent: integer(&jwk.e)?,
            },
            ("EC", Some("P-256")) => Material::P256(point(32)?),
            ("EC", Some("P-384")) => Material::P384(point(48)?),
            ("OKP", Some("Ed25519")) => Material::Ed25519(padded(&jwk.x, 32)?),
            _ => return None,
        };
        Some(Self { id: jwk.kid, algorithm: jwk.alg, material, is_withdrawn: false.into() })
    }

    pub fn supports(&self, algorithm: SignatureAlgorithm) -> bool {
        let fits = match self.material {
            Material::Rsa { .. } => algorithm.rsa_parameters().is_some(),
            Material::P256(_) => algorithm == SignatureAlgorithm::Es256,
            Material::P384(_) => algorithm == SignatureAlgorithm::Es384,
            Material::Ed25519(_) => algorithm == SignatureAlgorithm::EdDsa,
        };
        fits && self.algorithm.is_none_or(|own| own == algorithm)
    }

    pub fn verifies(&self, algorithm: SignatureAlgorithm, message: &[u8], signed: &[u8]) -> bool {
        let with = |scheme: &'static dyn signature::VerificationAlgorithm, key: &[u8]| {
            UnparsedPublicKey::new(scheme, key).verify(message, signed).is_ok()
        };
        self.supports(algorithm)
            && match &self.material {
                Material::Rsa { modulus, exponent } => {
                    let key = RsaPublicKeyComponents { n: modulus, e: exponent };
                    let parameters = algorithm.rsa_parameters();
                    parameters.is_some_and(|scheme| key.verify(scheme, message, signed).is_ok())
                }
                Material::P256(point) => with(&signature::ECDSA_P256_SHA256_FIXED, point),
                Material::P384(point) => with(&signature::ECDSA_P384_SHA384_FIXED, point),
                Material::Ed25519(point) => with(&signature::ED25519, point),
            }
    }

    pub fn is_same_as(&self, other: &Self) -> bool {
        (&self.id, self.algorithm, &self.material) == (&other.id, other.algorithm, &other.material)
    }

    /// Marks that the key has left its set, which ends the cached tokens that it signed.
    pub fn withdraw(&self) {
        self.is_withdrawn.store(true, Relaxed);
    }

    pub fn is_withdrawn(&self) -> bool {
        self.is_withdrawn.load(Relaxed)
    }
}

impl SignatureAlgorithm {
    fn rsa_parameters(self) -> Option<&'static signature::RsaParameters> {
        Some(match self {
            Self::Rs256 => &signature::RSA_PKCS1_2048_8192_SHA256,
            Self::Rs384 => &signature::RSA_PKCS1_2048_8192_SHA384,
            Self::Rs512 => &signature::RSA_PKCS1_2048_8192_SHA512,
            Self::Ps256 => &signature::RSA_PSS_2048_8192_SHA256,
            Self::Ps384 => &signature::RSA_PSS_2048_8192_SHA384,
            Self::Ps512 => &signature::RSA_PSS_2048_8192_SHA512,
            Self::Es256 | Self::Es384 | Self::EdDsa => return None,
        })
    }
}

/// A big-endian number with no leading zeros. Some providers add a zero, or base64 padding.
fn integer(member: &Option<String>) -> Option<Vec<u8>> {
    let bytes = URL_SAFE_NO_PAD.decode(member.as_ref()?.trim_end_matches('=')).ok()?;
    Some(bytes.into_iter().skip_while(|&byte| byte == 0).collect())
}

/// A number in exactly `length` bytes. Some libraries drop a coordinate's leading zeros.
fn padded(member: &Option<String>, length: usize) -> Option<Vec<u8>> {
    let bytes = integer(member)?;
    Some([vec![0; length.checked_sub(bytes.len())?], bytes].concat())
}
