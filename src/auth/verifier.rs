//! Checks keys against Argon2id hashes, on a thread of its own and once for each key.
//!
//! A wrong key costs as much as a right one, and anyone can send those. So failed attempts get a
//! quarter of that thread's time at most, addresses take turns, and the queue is bounded.

use std::collections::{HashMap, HashSet, VecDeque};
use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use argon2::{Argon2, PasswordVerifier};
use parking_lot::Mutex;
use tokio::sync::watch;

use super::{Key, KeyHash, Keys, SlowHash, counted_address};

const MAX_WAITING: usize = 1024;
const MAX_WAITING_PER_ADDRESS: usize = 64;
const MAX_REMEMBERED_WRONG: usize = 4096;
const MAX_KEY_LENGTH: usize = 512;
const MAX_WAIT: Duration = Duration::from_secs(15);
/// Failed attempts may run ahead of their share by this much, so a few typos slow nobody.
const FREE_FAILURES: Duration = Duration::from_secs(8);
const FAILURE_SHARE: u32 = 4;

/// The key could not be checked in time.
#[derive(Clone, Copy, Debug)]
pub struct Busy;

#[derive(Default)]
pub struct Verifier(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    /// The hash that each right key matched. It outlasts reloads, and the keys file bounds it.
    verified: HashMap<KeyHash, Arc<str>>,
    /// Keys that match none of `hashes`.
    wrong: HashSet<KeyHash>,
    hashes: Arc<[SlowHash]>,
    turns: VecDeque<Turn>,
    /// Each is closed when its key has been checked.
    waiting: HashMap<KeyHash, watch::Sender<()>>,
    is_running: bool,
    /// When the time spent on failures so far will have been earned.
    paid_until: Option<Instant>,
}

/// One address's keys to check.
struct Turn {
    address: Ipv6Addr,
    keys: VecDeque<String>,
}

impl Verifier {
    pub async fn find<'a>(
        &self,
        keys: &'a Keys,
        key: &str,
        address: IpAddr,
    ) -> Result<Option<&'a Arc<Key>>, Busy> {
        let hash = KeyHash::of(key);
        let mut checked = {
            let mut state = self.0.lock();
            if let Some(found) =
                state.verified.get(&hash).and_then(|text| keys.with_slow_hash(text))
            {
                return Ok(Some(found));
            }
            state.follow(keys);
            if key.len() > MAX_KEY_LENGTH || state.wrong.contains(&hash) {
                return Ok(None);
            }
            self.enqueue(&mut state, key, hash, counted_address(address))?
        };
        tokio::time::timeout(MAX_WAIT, checked.changed()).await.map_err(|_| Busy)?.ok();
        Ok(self.0.lock().verified.get(&hash).and_then(|text| keys.with_slow_hash(text)))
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
            let shared = self.0.clone();
            std::thread::Builder::new()
                .name("argon2".into())
                .spawn(move || run(&shared))
                .map_err(|_| Busy)?;
            state.is_running = true;
        }
        match state.turns.iter_mut().find(|turn| turn.address == address) {
            _ if state.waiting.len() >= MAX_WAITING => return Err(Busy),
            Some(turn) if turn.keys.len() >= MAX_WAITING_PER_ADDRESS => return Err(Busy),
            Some(turn) => turn.keys.push_back(key.into()),
            None => state.turns.push_back(Turn { address, keys: [key.into()].into() }),
        }
        Ok(state.waiting.entry(hash).or_default().subscribe())
    }
}

impl State {
    /// After a reload, a key that was wrong may be right, and a hash may be gone.
    fn follow(&mut self, keys: &Keys) {
        if !Arc::ptr_eq(&self.hashes, keys.slow_hashes()) {
            self.hashes = keys.slow_hashes().clone();
            self.wrong.clear();
            self.verified.retain(|_, text| keys.with_slow_hash(text).is_some());
        }
    }

    /// The next key that someone is still waiting for.
    fn next(&mut self) -> Option<String> {
        while let Some(mut turn) = self.turns.pop_front() {
            let Some(key) = turn.keys.pop_front() else { continue };
            self.turns.push_back(turn);
            let hash = KeyHash::of(&key);
            if self.waiting.get(&hash).is_some_and(|checked| checked.receiver_count() > 0) {
                return Some(key);
            }
            self.waiting.remove(&hash);
        }
        self.is_running = false;
        None
    }

    /// The hashes that `key` could match. One whose key is known already matches no other.
    fn candidates(&self, key: &str) -> Vec<Arc<str>> {
        let known: HashSet<&Arc<str>> = self.verified.values().collect();
        let hinted = |hash: &&SlowHash| hash.hint.as_deref().is_none_or(|hint| key.ends_with(hint));
        let texts = self.hashes.iter().filter(hinted).map(|hash| &hash.text);
        texts.filter(|text| !known.contains(text)).cloned().collect()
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
        let paid_until =
            self.paid_until.map_or(now, |until| until.max(now - spent)) + spent * FAILURE_SHARE;
        self.paid_until = Some(paid_until);
        paid_until.saturating_duration_since(now).saturating_sub(FREE_FAILURES)
    }
}

/// Ends when the queue is empty.
fn run(shared: &Mutex<State>) {
    loop {
        let mut state = shared.lock();
        let Some(key) = state.next() else { return };
        let (candidates, hashes) = (state.candidates(&key), state.hashes.clone());
        drop(state);

        let started = Instant::now();
        let matches =
            |text: &Arc<str>| Argon2::default().verify_password(key.as_bytes(), &**text).is_ok();
        let found = candidates.into_iter().find(matches);

        let mut state = shared.lock();
        let hash = KeyHash::of(&key);
        if found.is_none() && !Arc::ptr_eq(&hashes, &state.hashes) {
            // A reload came meanwhile, and may have brought this key's hash.
            state.turns.push_back(Turn { address: Ipv6Addr::UNSPECIFIED, keys: [key].into() });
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
        let mut state = State { hashes: hashes.into(), ..State::default() };
        state.record(KeyHash::of("the key of d"), Some("d".into()));
        assert_eq!(state.candidates("key-x2"), ["b", "c"].map(Arc::<str>::from));
    }
}
