//! A webhook's `secret` and `signature`.

use std::fmt;

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use http::HeaderName;
use ring::hmac;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::policy::limits::selector::Header;
use crate::source::{At, Problem, ShortOr, text_value};

const MIN_SECRET_LENGTH: usize = 16;
/// The least that the Standard Webhooks specification allows.
const MIN_STANDARD_KEY_BYTES: usize = 24;

/// How a webhook's requests are signed.
#[derive(Clone, Debug)]
pub enum Signer {
    /// An HMAC-SHA256 of the body, in one header.
    Body { key: hmac::Key, header: HeaderName, encoding: SignatureEncoding },
    /// The symmetric scheme of the Standard Webhooks specification, `v1`.
    Standard { key: hmac::Key },
}

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum SignatureScheme {
    /// Standard Webhooks. The secret is `whsec_` and then base64.
    Standard,
}

/// How the HMAC-SHA256 of the body is sent.
#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct SignatureSpec {
    /// Default: X-Webhook-Signature.
    header: Option<At<Header>>,
    encoding: SignatureEncoding,
}

/// How the signature's bytes are written.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum SignatureEncoding {
    #[default]
    Base64,
    Hex,
}

/// A secret as it is written. No message or debug output repeats it.
pub struct SigningKey(String);

impl fmt::Debug for SigningKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("SigningKey(..)")
    }
}

fn signing_key(text: &str) -> Result<SigningKey, String> {
    if text.len() < MIN_SECRET_LENGTH {
        return Err(format!(
            "this secret has fewer than {MIN_SECRET_LENGTH} characters; make one with `openssl rand -hex 32`"
        ));
    }
    Ok(SigningKey(text.into()))
}

text_value!(SigningKey, signing_key, "At least 16 characters, best given as ${VARIABLE}");

impl Signer {
    pub(super) fn compile(
        secret: &At<SigningKey>,
        signature: Option<ShortOr<SignatureScheme, SignatureSpec>>,
    ) -> Result<Self, Problem> {
        let spec = match signature {
            Some(ShortOr::Short(SignatureScheme::Standard)) => return Self::standard(secret),
            Some(ShortOr::Full(spec)) => spec,
            None => SignatureSpec::default(),
        };
        let taken = ["host", "content-type", "content-length", "transfer-encoding", "connection"];
        let header = match spec.header {
            Some(header) if taken.contains(&header.0.as_str()) => {
                return Err(header.problem("HTTP needs this header; write one such as X-Signature"));
            }
            Some(header) => header.value.0,
            None => HeaderName::from_static("x-webhook-signature"),
        };
        let key = hmac::Key::new(hmac::HMAC_SHA256, secret.0.as_bytes());
        Ok(Self::Body { key, header, encoding: spec.encoding })
    }

    /// The prefix is optional, as it is in the specification's own libraries.
    fn standard(secret: &At<SigningKey>) -> Result<Self, Problem> {
        let encoded = secret.0.strip_prefix("whsec_").unwrap_or(&secret.0).trim_end_matches('=');
        match STANDARD_NO_PAD.decode(encoded) {
            Ok(bytes) if bytes.len() >= MIN_STANDARD_KEY_BYTES => {
                Ok(Self::Standard { key: hmac::Key::new(hmac::HMAC_SHA256, &bytes) })
            }
            _ => Err(secret.problem(format!(
                "`signature: standard` needs {MIN_STANDARD_KEY_BYTES} bytes or more in base64 here; \
                 make them with `echo whsec_$(openssl rand -base64 32)`"
            ))),
        }
    }
}
