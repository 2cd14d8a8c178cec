//! Which store to use, and how.

use std::fmt;
use std::path::PathBuf;

use crate::time::Span;

/// The policy's `store` section.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StoreSettings {
    pub location: Location,
    pub on_failure: OnFailure,
    /// The longest a request waits for Redis.
    pub timeout: Span,
    pub leases: bool,
    /// Each counter takes about 100 bytes, and a busy sliding window up to 16 KiB more.
    pub max_counters: usize,
    /// Starts the name of every Redis key.
    pub prefix: String,
    /// The certificates that Redis's must chain to, in place of the system's.
    pub ca: Option<PathBuf>,
    /// The certificate chain that this node presents to Redis, and its private key.
    pub cert: Option<PathBuf>,
    pub key: Option<PathBuf>,
}

impl StoreSettings {
    pub fn at(location: Location) -> Self {
        Self {
            location,
            on_failure: OnFailure::Local,
            timeout: Span::millis(100),
            leases: true,
            max_counters: 1_000_000,
            prefix: "headgate".into(),
            ca: None,
            cert: None,
            key: None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Deserialize, schemars::JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum OnFailure {
    /// Each node goes on enforcing from the counts it last knew.
    Local,
    /// Every request is admitted.
    Allow,
    /// Every request that meets a limit gets 503.
    Deny,
}

/// Which backend, and where its data is.
#[derive(Clone, PartialEq, Eq)]
pub enum Location {
    Memory,
    Folder(PathBuf),
    /// The whole URL, which may hold a password.
    Redis(String),
}

impl Location {
    pub fn parse(text: &str) -> Result<Self, String> {
        match text.split_once("://") {
            Some((scheme, _)) if scheme.starts_with("redis") => Ok(Self::Redis(text.into())),
            Some((scheme, _)) => Err(format!(
                "`{scheme}://` is not a kind of store; write a folder, `memory`, or a redis://, \
                 rediss://, redis+cluster:// or redis+sentinel:// URL"
            )),
            None if text.eq_ignore_ascii_case("memory") => Ok(Self::Memory),
            None if text.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok()) => {
                Err("this looks like a server and not a folder; write it as redis://host:port"
                    .into())
            }
            None if text.is_empty() => Err("the store is empty; write a folder or `memory`".into()),
            None => Ok(Self::Folder(text.into())),
        }
    }
}

/// Leaves out a URL's user, password and options.
impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Memory => f.write_str("memory"),
            Self::Folder(path) => write!(f, "{}", path.display()),
            Self::Redis(url) => {
                let (scheme, rest) = url.split_once("://").unwrap_or_default();
                let hosts = rest.rsplit('@').next().unwrap_or_default();
                write!(f, "{scheme}://{}", hosts.split('?').next().unwrap_or_default())
            }
        }
    }
}

impl fmt::Debug for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
