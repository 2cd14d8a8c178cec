//! An issuer's current public keys: read from a file, or fetched from a URL and kept fresh.

use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::header::{ACCEPT, CACHE_CONTROL};
use http::{HeaderMap, Request, StatusCode, Uri};
use rustls::ClientConfig;
use tokio::sync::{Mutex, watch};
use tracing::{error, info};

use super::jwk::{KeySetError, PublicKey};
use crate::auth::refresher::Refresher;
use crate::http::client::{HttpClient, Plaintext, RequestError};

const MAX_SIZE: usize = 1 << 20;
const FETCH_TIMEOUT: Duration = Duration::from_secs(10);
/// The longest that a request waits for a fetch.
const MAX_WAIT: Duration = Duration::from_secs(3);
/// Tokens that name an unknown key cause one fetch in this time at most.
const MIN_INTERVAL: Duration = Duration::from_secs(5);
const MAX_INTERVAL: Duration = Duration::from_secs(300);
const FIRST_RETRY: Duration = Duration::from_secs(1);
const LAST_RETRY: Duration = Duration::from_secs(30);

pub type PublicKeys = Arc<[Arc<PublicKey>]>;

/// Clones share their keys and their thread.
#[derive(Clone)]
pub struct KeySet {
    state: watch::Sender<State>,
    remote: Option<Arc<Remote>>,
}

#[derive(Default)]
struct State {
    /// `None` until a fetch has succeeded.
    keys: Option<PublicKeys>,
    has_tried: bool,
}

struct Remote {
    url: Uri,
    client: HttpClient,
    /// Started on first use, so that checking a policy makes no request.
    refresher: OnceLock<Option<Refresher>>,
    /// When a token last caused a fetch. Locked during that fetch, so that other tokens wait for it.
    last_demand: Mutex<Option<Instant>>,
}

#[derive(Debug, thiserror::Error)]
enum FetchError {
    #[error(transparent)]
    Request(#[from] RequestError),
    #[error("it answered {0}")]
    Status(StatusCode),
    #[error(transparent)]
    Invalid(#[from] KeySetError),
}

impl KeySet {
    pub fn fixed(json: &str) -> Result<Self, KeySetError> {
        let mut state = State { keys: None, has_tried: true };
        state.replace(PublicKey::parse_set(json)?);
        Ok(Self { state: watch::Sender::new(state), remote: None })
    }

    pub fn at(url: Uri, tls: Option<Arc<ClientConfig>>) -> Self {
        let client = HttpClient { tls, plaintext: Plaintext::LoopbackOnly, timeout: FETCH_TIMEOUT };
        let remote =
            Remote { url, client, refresher: OnceLock::new(), last_demand: Mutex::default() };
        Self { state: watch::Sender::default(), remote: Some(remote.into()) }
    }

    /// `None` if they have never been fetched.
    pub fn keys(&self) -> Option<PublicKeys> {
        self.state.borrow().keys.clone()
    }

    /// Starts fetching in the background, unless that has been done.
    pub fn start(&self) -> Option<&Refresher> {
        let Remote { url, client, refresher, .. } = self.remote.as_deref()?;
        let start = || {
            let (url, client, state) = (url.clone(), client.clone(), self.state.clone());
            let mut fetcher = Fetcher { url, client, state, retry: None };
            Refresher::start("jwks", Duration::ZERO, async move || fetcher.update().await)
                .inspect_err(|cause| error!("cannot start fetching `auth.jwt.jwks`: {cause}"))
        };
        refresher.get_or_init(|| start().ok()).as_ref()
    }

    /// For a token whose key is not in the set: fetches the set, unless another token just has.
    pub async fn refresh(&self) {
        let (Some(remote), Some(refresher)) = (&self.remote, self.start()) else { return };
        let fetch = async {
            if !self.state.borrow().has_tried {
                _ = self.state.subscribe().wait_for(|state| state.has_tried).await;
                return;
            }
            let mut last = remote.last_demand.lock().await;
            if last.is_none_or(|last| last.elapsed() >= MIN_INTERVAL) {
                *last = Some(Instant::now());
                refresher.refresh().await;
            }
        };
        // The token is then judged by the keys that are known.
        _ = tokio::time::timeout(MAX_WAIT, fetch).await;
    }
}

impl State {
    /// A key that stays in the set stays the same object, so its cached tokens stay valid.
    fn replace(&mut self, fetched: Vec<PublicKey>) {
        let old = self.keys.take().unwrap_or_default();
        let gone = old.iter().filter(|key| !fetched.iter().any(|new| new.is_same_as(key)));
        gone.for_each(|key| key.withdraw());
        let keep = |new: PublicKey| {
            old.iter().find(|key| key.is_same_as(&new)).cloned().unwrap_or_else(|| new.into())
        };
        self.keys = Some(fetched.into_iter().map(keep).collect());
    }
}

struct Fetcher {
    url: Uri,
    client: HttpClient,
    state: watch::Sender<State>,
    /// The last pause, while fetches fail.
    retry: Option<Duration>,
}

impl Fetcher {
    /// Returns the time until the next fetch. The log names only the host, since a URL may be secret.
    async fn update(&mut self) -> Duration {
        let fetched = self.fetch().await;
        let host = self.url.host().unwrap_or_default();
        match fetched {
            Ok((keys, max_age)) => {
                if self.retry.take().is_some() {
                    info!("the key set at {host} can be fetched again");
                }
                self.state.send_modify(|state| {
                    state.replace(keys);
                    state.has_tried = true;
                });
                max_age.unwrap_or(MAX_INTERVAL).clamp(MIN_INTERVAL, MAX_INTERVAL)
            }
            Err(cause) => {
                if self.retry.is_none() {
                    let meanwhile = match self.state.borrow().keys {
                        Some(_) => "its last keys stay in use",
                        None => "requests with a token get 503",
                    };
                    error!("cannot fetch the key set at {host}: {cause}; meanwhile {meanwhile}");
                }
                self.state.send_modify(|state| state.has_tried = true);
                *self.retry.insert(self.retry.map_or(FIRST_RETRY, |last| LAST_RETRY.min(last * 2)))
            }
        }
    }

    async fn fetch(&self) -> Result<(Vec<PublicKey>, Option<Duration>), FetchError> {
        let request = Request::get(&self.url).header(ACCEPT, "application/json");
        let request = request.body(Bytes::new()).map_err(|_| RequestError::Invalid)?;
        let (head, body) = self.client.send(request).await?.into_parts();
        if head.status != StatusCode::OK {
            return Err(FetchError::Status(head.status));
        }
        let json = crate::source::decode(&body.read_to_end(MAX_SIZE).await?);
        Ok((PublicKey::parse_set(&json)?, max_age(&head.headers)))
    }
}

/// RFC 9111, 5.2.2.1.
fn max_age(headers: &HeaderMap) -> Option<Duration> {
    let lines = headers.get_all(CACHE_CONTROL).iter().filter_map(|line| line.to_str().ok());
    let mut directives = lines.flat_map(|line| line.split(','));
    let seconds = directives.find_map(|directive| directive.trim().strip_prefix("max-age="))?;
    seconds.parse().ok().map(Duration::from_secs)
}
