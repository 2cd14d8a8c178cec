//! Why a call to Redis failed, sorted by what can be done about it.

use std::time::Duration;

use redis::{ErrorKind, RedisError};

use crate::store::Unavailable;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum CallError {
    /// Waiting may mend it.
    #[error("{0}")]
    Unreachable(String),
    /// Only an operator can mend it, so it stops a start.
    #[error("{0}")]
    Setting(String),
    /// The prefix is counted under another secret or format.
    #[error("{0}")]
    Mismatch(String),
    /// A key holds something that headgate did not write.
    #[error("{0}")]
    Data(String),
}

impl From<RedisError> for CallError {
    fn from(error: RedisError) -> Self {
        let text = error.to_string();
        let code = error.code().unwrap_or_default();
        let says = |words: &[&str]| words.iter().any(|word| text.contains(word));
        let setting = |advice: &str| Self::Setting(format!("{advice} ({text})"));
        if error.kind() == ErrorKind::AuthenticationFailed
            || matches!(code, "NOAUTH" | "WRONGPASS")
            || says(&["Authentication required"])
        {
            setting("it does not accept the user and password in the store's URL")
        } else if code == "NOPERM" || says(&["user executing the script", "ACL failure"]) {
            setting("its ACL user lacks a command or key that headgate needs")
        } else if says(&["invalid peer certificate"]) {
            setting("its certificate is not trusted; check the host's name and `store.ca`")
        } else if says(&["cluster support disabled"]) {
            setting("it is not a Cluster; leave +cluster out of the store's URL")
        } else if says(&["DB index is out of range", "switch database"]) {
            setting("it does not have the database in the store's URL")
        } else if code == "WRONGTYPE" || says(&["WRONGTYPE", "bad argument"]) {
            Self::Data(text)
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

pub async fn within<T, E: Into<CallError>>(
    limit: Duration,
    work: impl Future<Output = Result<T, E>>,
) -> Result<T, CallError> {
    match tokio::time::timeout(limit, work).await {
        Ok(result) => result.map_err(Into::into),
        Err(_) => Err(CallError::Unreachable(format!("Redis gave no answer in {limit:?}"))),
    }
}
