//! Why a call to Redis failed, classified by what can be done about it.

use std::time::Duration;

use redis::{ErrorKind, RedisError};

use crate::store::Unavailable;

/// A failed call. The text names the cause and holds no secret.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum CallError {
    /// The server is down, slow, loading or not a primary. This may pass.
    #[error("{0}")]
    Unreachable(String),
    /// The server is out of memory. It still serves reads.
    #[error("{0}")]
    Full(String),
    /// One Cluster slot is being moved or has no owner. The server's other slots are unaffected.
    #[error("{0}")]
    Moving(String),
    /// Only an operator can fix it, so it prevents startup.
    #[error("{0}")]
    Setting(String),
    /// The prefix belongs to another secret or a newer format. This also prevents startup.
    #[error("{0}")]
    Mismatch(String),
    /// A key holds something that headgate did not write.
    #[error("{0}")]
    Data(String),
}

/// Text that identifies a wrong setting in an error, and what to tell the operator.
const SETTINGS: &[(&[&str], &str)] = &[
    (
        &[
            "NOAUTH",
            "WRONGPASS",
            "Authentication required",
            "invalid password",
            "without any password configured",
        ],
        "it does not accept the user and password in the store's URL",
    ),
    (
        &["NOPERM", "user executing the script", "ACL failure"],
        "its ACL user lacks a command or key that headgate needs",
    ),
    (
        &["invalid peer certificate"],
        "its certificate is not trusted; check the host's name and `store.ca`",
    ),
    (
        &[
            "CertificateRequired",
            "CertificateExpired",
            "CertificateUnknown",
            "BadCertificate",
            "UnsupportedCertificate",
            "UnknownCA",
            "DecryptError",
            "HandshakeFailure",
        ],
        "it requires a client certificate that it trusts; check `store.cert` and `store.key`",
    ),
    (&["cluster support disabled"], "it is not a Cluster; leave +cluster out of the store's URL"),
    (
        &["DB index is out of range", "SELECT is not allowed"],
        "it does not have the database in the store's URL",
    ),
    (&["DENIED"], "it is in protected mode; give it a password"),
    (
        &["CROSSSLOT", "MOVED", "same slot"],
        "it divides its keys into slots, as a Cluster does; write redis+cluster://",
    ),
    (
        &["unknown command", "Unknown Redis command", "unsupported command", "nonexistent global"],
        "it lacks a command that headgate needs, or the store's URL is for another kind of server",
    ),
];

impl CallError {
    pub fn prevents_startup(&self) -> bool {
        matches!(self, Self::Setting(_) | Self::Mismatch(_) | Self::Data(_))
    }
}

impl From<RedisError> for CallError {
    fn from(error: RedisError) -> Self {
        let code = error.code().unwrap_or_default();
        // Redis repeats the arguments of a command that it does not know, which may be AUTH.
        let text = error.to_string();
        let text = text.split(", with args beginning").next().unwrap_or_default().to_owned();
        let says = |words: &[&str]| words.iter().any(|word| code == *word || text.contains(word));
        if let Some((_, advice)) = SETTINGS.iter().find(|(words, _)| says(words)) {
            Self::Setting(format!("{advice} ({text})"))
        } else if error.kind() == ErrorKind::Parse {
            Self::Setting("it does not speak Redis's protocol; check the host and port".into())
        } else if says(&["WRONGTYPE", "bad argument"]) {
            Self::Data(text)
        } else if says(&["OOM", "'maxmemory'"]) {
            Self::Full(text)
        } else if says(&["Hash slot not served"]) {
            Self::Moving(text)
        } else {
            Self::Unreachable(text)
        }
    }
}

impl From<CallError> for Unavailable {
    fn from(error: CallError) -> Self {
        Self(error.to_string())
    }
}

/// Of the errors of several servers, one that an operator must fix, or else any.
pub fn most_specific(errors: impl IntoIterator<Item = CallError>) -> Option<CallError> {
    errors.into_iter().max_by_key(CallError::prevents_startup)
}

/// Awaits `work` for at most `limit`.
pub async fn within<T, E: Into<CallError>>(
    limit: Duration,
    work: impl Future<Output = Result<T, E>>,
) -> Result<T, CallError> {
    match tokio::time::timeout(limit, work).await {
        Ok(result) => result.map_err(Into::into),
        Err(_) => Err(CallError::Unreachable(format!("Redis gave no answer in {limit:?}"))),
    }
}
