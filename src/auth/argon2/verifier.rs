//! Checks keys against Argon2id hashes, on a thread of its own and once for each key.
//!
//! A wrong key costs as much as a right one, and anyone can send those. So failed attempts get a
//! quarter of that thread's time at most, addresses take turns, and the queue is bounded.

use std::collections::{HashMap, HashSet, VecDeque};
use std::net::{IpAddr, Ipv6Addr};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use argon2::{Argon2, PasswordVerifier};
use parking_lot::Mutex;
use tokio::runtime::Builder;
use tokio::sync::watch;

use super::hints::LearnedHints;
use crate::auth::account::{KeyHash, SlowHash};
use crate::auth::address::counted_address;
use crate::store::Store;

const MAX_WAITING: usize = 1024;
const MAX_WAITING_PER_ADDRESS: usize = 64;
const MAX_REMEMBERED_WRONG: usize = 4096;
const MAX_KEY_LENGTH: usize = 512;
const MAX_WAIT: Duration = Duration::from_secs(15);
/// Failed attempts may exceed their share of time by this much, so a few typos slow nobody.
const FREE_FAILURES: Duration = Duration::from_secs(8);
const FAILURE_SHARE: u32 = 4;
/// How often the hints that other nodes have learned are read again, while keys are being checked.
const HINTS_INTERVAL: Duration = Duration::from_secs(60);

/// The key could not be checked in time.
#[derive(Clone, Copy, Debug)]
pub struct Busy;

/// The hashes of the keys that are not revoked: the keys file's, and the store's.
#[derive(Clone, Default)]
pub struct SlowHashes(pub Arc<[SlowHash]>, pub Option<Arc<[SlowHash]>>);

impl SlowHashes {
    pub fn is_empty(&self) -> bool {
        self.iter().next().is_none()
    }

    fn iter(&self) -> impl Iterator<Item = &SlowHash> {
        self.0.iter().chain(self.1.iter().flat_map(|stored| stored.iter()))
    }

    fn is_same_as(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
            && self.1.as_ref().map(Arc::as_ptr) == other.1.as_ref().map(Arc::as_ptr)
    }
}

/// Finds the Argon2id hash that a key matches. It outlasts reloads.
#[derive(Default)]
pub struct Verifier {
    state: Arc<Mutex<State>>,
    /// Where learned hints are kept. The thread must not keep a closed store alive.
    store: Weak<Store>,
}

#[derive(Default)]
struct State {
    /// The hash that each right key matched. The number of hashes bounds it.
    verified: HashMap<KeyHash, Arc<str>>,
    /// Keys that match none of `hashes`.
    wrong: HashSet<KeyHash>,
    hashes: SlowHashes,
    hints: Arc<LearnedHints>,
    hints_loaded: Option<Instant>,
    queues: VecDeque<AddressQueue>,
    /// Each is closed when its key has been checked.
    waiting: HashMap<KeyHash, watch::Sender<()>>,
    is_running: bool,
    /// When the time spent on failures so far is back within its share.
    within_share_at: Option<Instant>,
}

/// One address's keys to check.
struct AddressQueue {
    address: Ipv6Addr,
    keys: VecDeque<String>,
}

impl AddressQueue {
    fn of_no_address(key: String) -> Self {
        Self { address: Ipv6Addr::UNSPECIFIED, keys: [key].into() }
    }
}

impl Verifier {
    pub fn new(store: &Arc<Store>) -> Self {
        Self { state: Arc::default(), store: Arc::downgrade(store) }
    }

    /// The hash that a key has matched before, which may have been removed since.
    pub fn cached(&self, key: &KeyHash) -> Option<Arc<str>> {
        self.state.lock().verified.get(key).cloned()
    }

    /// The hash that `key` matches. `is_listed` says whether any key, even a revoked one, has a hash.
    pub async fn find(
        &self,
        hashes: SlowHashes,
        is_listed: impl Fn(&str) -> bool,
        key: &str,
        address: IpAddr,
    ) -> Result<Option<Arc<str>>, Busy> {
        let hash = KeyHash::of(key);
        let mut checked = {
            let mut state = self.state.lock();
            state.set_hashes(hashes, is_listed);
            let cached = state.verified.get(&hash).cloned();
            if cached.is_some() || key.len() > MAX_KEY_LENGTH || state.wrong.contains(&hash) {
                return Ok(cached);
            }
            self.enqueue(&mut state, key, hash, counted_address(address))?
        };
        tokio::time::timeout(MAX_WAIT, checked.changed()).await.map_err(|_| Busy)?.ok();
        Ok(self.cached(&hash))
    }

    fn enqueue(
        &self,
        state: &mut State,
        key: &str,
        hash: KeyHash,
        address: Ipv6Addr,
    ) -> Result<watch::Receiver<()>, Busy> {
        if let Some(checked) = state.waiting.get(&hash) {
            return Ok(checked.subscribe());
        }
        if !state.is_running {
            let (shared, store) = (self.state.clone(), self.store.clone());
            let runtime = Builder::new_current_thread().enable_time().build().map_err(|_| Busy)?;
            std::thread::Builder::new()
                .name("argon2".into())
                .spawn(move || runtime.block_on(run(&shared, &store)))
                .map_err(|_| Busy)?;
            state.is_running = true;
        }
        match state.queues.iter_mut().find(|queue| queue.address == address) {
            _ if state.waiting.len() >= MAX_WAITING => return Err(Busy),
            Some(queue) if queue.keys.len() >= MAX_WAITING_PER_ADDRESS => return Err(Busy),
            Some(queue) => queue.keys.push_back(key.into()),
            None => state.queues.push_back(AddressQueue { address, keys: [key.into()].into() }),
        }
        Ok(state.waiting.entry(hash).or_default().subscribe())
    }
}

impl State {
    /// When the hashes change, a key that was wrong may be right, and a hash may be gone.
    fn set_hashes(&mut self, hashes: SlowHashes, is_listed: impl Fn(&str) -> bool) {
        if !self.hashes.is_same_as(&hashes) {
            self.hashes = hashes;
            self.wrong.clear();
            self.verified.retain(|_, text| is_listed(text));
        }
    }

    /// A key that has matched before needs one try, so it does not wait behind those that need many.
    fn move_recognized_key_first(&mut self) {
        let found = self.queues.iter_mut().find_map(|queue| {
            let index = queue.keys.iter().position(|key| self.hints.recognizes(key))?;
            queue.keys.remove(index)
        });
        if let Some(key) = found {
            self.queues.push_front(AddressQueue::of_no_address(key));
        }
    }

    /// The next key that someone is still waiting for.
    fn next(&mut self) -> Option<String> {
        self.move_recognized_key_first();
        while let Some(mut queue) = self.queues.pop_front() {
            let Some(key) = queue.keys.pop_front() else { continue };
            self.queues.push_back(queue);
            let hash = KeyHash::of(&key);
            if self.waiting.get(&hash).is_some_and(|checked| checked.receiver_count() > 0) {
                return Some(key);
            }
            self.waiting.remove(&hash);
        }
        self.is_running = false;
        None
    }

    /// The hashes that `key` could match, the likeliest first. One whose key is known already matches
    /// no other.
    fn candidates(&self, key: &str) -> Vec<Arc<str>> {
        let known: HashSet<&Arc<str>> = self.verified.values().collect();
        let (mut hinted, mut others) = (Vec::new(), Vec::new());
        for SlowHash { text, hint } in self.hashes.iter().filter(|one| !known.contains(&one.text)) {
            let written = hint.as_deref().map(|hint| key.ends_with(hint));
            match written.or_else(|| self.hints.allows(text, key)) {
                Some(true) => hinted.push(text.clone()),
                Some(false) => {}
                None => others.push(text.clone()),
            }
        }
        hinted.extend(others);
        hinted
    }

    fn record(&mut self, key: KeyHash, matched: Option<Arc<str>>) {
        if let Some(text) = matched {
            self.verified.insert(key, text);
            return;
        }
        if self.wrong.len() >= MAX_REMEMBERED_WRONG {
            self.wrong.clear();
        }
        self.wrong.insert(key);
    }

    /// Records time spent on a wrong key, and says how long to rest for it.
    fn charge_failure(&mut self, spent: Duration) -> Duration {
        let now = Instant::now();
        let within_share_at = self.within_share_at.map_or(now, |until| until.max(now - spent))
            + spent * FAILURE_SHARE;
        self.within_share_at = Some(within_share_at);
        within_share_at.saturating_duration_since(now).saturating_sub(FREE_FAILURES)
    }
}

/// Ends when the queue is empty.
async fn run(shared: &Mutex<State>, store: &Weak<Store>) {
    loop {
        load_hints(shared, store).await;
        let (key, candidates, hashes) = {
            let mut state = shared.lock();
            let Some(key) = state.next() else { return };
            let candidates = state.candidates(&key);
            (key, candidates, state.hashes.clone())
        };

        let started = Instant::now();
        let matches =
            |text: &Arc<str>| Argon2::default().verify_password(key.as_bytes(), &**text).is_ok();
        let found = candidates.into_iter().find(matches);
        let unhinted =
            hashes.iter().find(|hash| hash.hint.is_none() && Some(&hash.text) == found.as_ref());
        if let Some((hash, store)) = unhinted.zip(store.upgrade()) {
            LearnedHints::save(&store, &hash.text, &key).await;
        }

        let mut state = shared.lock();
        let hash = KeyHash::of(&key);
        if found.is_none() && !hashes.is_same_as(&state.hashes) {
            // The hashes changed meanwhile, and this key's may be among the new ones.
            state.queues.push_back(AddressQueue::of_no_address(key));
        } else {
            state.waiting.remove(&hash);
            state.record(hash, found.clone());
        }
        if found.is_none() {
            let rest = state.charge_failure(started.elapsed());
            drop(state);
            std::thread::sleep(rest);
        }
    }
}

async fn load_hints(shared: &Mutex<State>, store: &Weak<Store>) {
    let is_due = {
        let state = shared.lock();
        state.hints_loaded.is_none_or(|loaded| loaded.elapsed() >= HINTS_INTERVAL)
            && state.hashes.iter().any(|hash| hash.hint.is_none())
    };
    if is_due
        && let Some(store) = store.upgrade()
        && let Some(hints) = LearnedHints::load(&store).await
    {
        let mut state = shared.lock();
        (state.hints, state.hints_loaded) = (hints.into(), Some(Instant::now()));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn wrong_keys_get_a_quarter_of_the_time_once_the_free_share_is_spent() {
        let mut state = State::default();
        assert_eq!(state.charge_failure(Duration::from_secs(1)), Duration::ZERO);
        // With no rest taken between them, the debts of 100 s of guessing add up.
        let rest = (0..100).map(|_| state.charge_failure(Duration::from_secs(1))).last().unwrap();
        assert!(rest > Duration::from_secs(300), "{rest:?}");
    }

    #[test]
    fn one_address_cannot_fill_the_queue_or_keep_another_waiting() {
        let (verifier, mut state) = (Verifier::default(), State::default());
        state.is_running = true;
        let mut ask = |key: &str, address: u128| {
            verifier.enqueue(&mut state, key, KeyHash::of(key), Ipv6Addr::from_bits(address))
        };
        let guesses: Vec<_> = (0..100).flat_map(|guess| ask(&guess.to_string(), 1)).collect();
        assert_eq!(guesses.len(), MAX_WAITING_PER_ADDRESS);
        let _right = ask("right", 2).unwrap();
        let others: Vec<_> = (3..2000).flat_map(|from| ask(&format!("k{from}"), from)).collect();
        assert_eq!(guesses.len() + 1 + others.len(), MAX_WAITING);
        assert_eq!([state.next().unwrap(), state.next().unwrap()], ["0", "right"]);
        drop((guesses, others, _right));
        assert_eq!(state.next(), None, "a key that nobody waits for is checked");
    }

    #[test]
    fn only_hashes_that_could_match_are_tried() {
        let hash = |text: &str, hint: Option<&str>| SlowHash {
            text: text.into(),
            hint: hint.map(Into::into),
        };
        let hashes =
            [hash("a", Some("x1")), hash("b", Some("x2")), hash("c", None), hash("d", None)];
        let mut state = State { hashes: SlowHashes(hashes.into(), None), ..State::default() };
        state.record(KeyHash::of("the key of d"), Some("d".into()));
        assert_eq!(state.candidates("key-x2"), ["b", "c"].map(Arc::<str>::from));
    }
}
