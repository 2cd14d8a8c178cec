//! The `Idempotency-Key` header, which makes a change safe to retry on any node.
//!
//! The first call with a key stores a [`Reservation`], and then its response. A repeat gets that
//! response. If there is none, since the first call failed or is still running, the repeat makes the
//! change itself with the same [`AdjustmentToken`]s, which the store applies only once.

use axum::extract::FromRequestParts;
use http::StatusCode;
use http::request::Parts;
use serde::{Deserialize, Serialize};

use super::error::ApiError;
use crate::store::{AdjustmentToken, Document, Namespace, Store};
use crate::time::Moment;

const MAX_KEY_LENGTH: usize = 255;
const VERSION: u32 = 1;

/// The header's value, if it was sent.
pub struct IdempotencyKey(pub Option<String>);

impl<S: Sync> FromRequestParts<S> for IdempotencyKey {
    type Rejection = ApiError;

    /// The IETF's draft puts the key in quotes, and most clients send it bare. Both are one key.
    async fn from_request_parts(request: &mut Parts, _: &S) -> Result<Self, ApiError> {
        let mut lines = request.headers.get_all("idempotency-key").iter();
        let Some(line) = lines.next() else { return Ok(Self(None)) };
        let text = line.to_str().unwrap_or_default().trim();
        let key = text.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).unwrap_or(text);
        if key.is_empty() || key.len() > MAX_KEY_LENGTH || lines.next().is_some() {
            return Err(ApiError::bad_request(format!(
                "send one `Idempotency-Key`, of 1 to {MAX_KEY_LENGTH} ASCII characters"
            )));
        }
        Ok(Self(Some(key.into())))
    }
}

/// One call that has a key. The store holds only keyed hashes of the key and of the fields, which
/// may include an address.
pub struct IdempotentCall<'s> {
    store: &'s Store,
    key_hash: String,
    request_hash: String,
}

/// The stored record of a key's first use.
#[derive(Serialize, Deserialize)]
pub struct Reservation {
    version: u32,
    request_hash: String,
    /// In microseconds since the epoch. It also tells this use of the key from any later one.
    expires: i64,
}

impl<'s> IdempotentCall<'s> {
    /// `request` is the same text for any two calls that mean the same.
    pub fn new(store: &'s Store, key: &str, request: &str) -> Self {
        let hash = |text: String| hex::encode(store.secret().derive(&text));
        let key_hash = hash(format!("idempotency key {key}"));
        Self { store, key_hash, request_hash: hash(format!("idempotent request {request}")) }
    }

    /// The first call's response, if one has been stored.
    pub async fn earlier_response(&self) -> Result<Option<String>, ApiError> {
        let Some(reservation) = self.stored_reservation().await? else { return Ok(None) };
        self.get(&self.response_name(&reservation)).await
    }

    /// Binds the key to this request, unless an earlier call has.
    pub async fn reserve(&self) -> Result<Reservation, ApiError> {
        let expires = self.store.now() + AdjustmentToken::KEPT_FOR;
        let request_hash = self.request_hash.clone();
        let own = Reservation { version: VERSION, request_hash, expires: expires.micros() };
        let text = serde_json::to_string(&own).map_err(ApiError::internal)?;
        let document = Document { name: self.reservation_name(), text, expires };
        if self.store.claim(Namespace::Claims, document).await.map_err(ApiError::unchanged)? {
            return Ok(own);
        }
        Ok(self.stored_reservation().await?.unwrap_or(own))
    }

    /// `counter` must name the counter without its period, since a retry may come in the next.
    /// The token does not depend on the reservation, which a crash of Redis can lose while a node
    /// restores the change itself.
    pub fn token(&self, counter: &str) -> AdjustmentToken {
        let purpose = format!("adjustment {} {} {counter}", self.key_hash, self.request_hash);
        AdjustmentToken(u128::from_be_bytes(self.store.secret().derive(&purpose)))
    }

    /// Stores `response`, unless another call has stored one, and returns the one to send.
    ///
    /// A failure of the store is ignored: the change is made, and its tokens prevent a second one.
    pub async fn finish(&self, reservation: &Reservation, response: String) -> String {
        let name = self.response_name(reservation);
        let expires = Moment::from_micros(reservation.expires);
        let document = Document { name: name.clone(), text: response.clone(), expires };
        match self.store.claim(Namespace::Claims, document).await {
            Ok(false) => self.get(&name).await.ok().flatten().unwrap_or(response),
            Ok(true) | Err(_) => response,
        }
    }

    async fn stored_reservation(&self) -> Result<Option<Reservation>, ApiError> {
        let Some(text) = self.get(&self.reservation_name()).await? else { return Ok(None) };
        let reservation = Reservation::parse(&text)?;
        if reservation.request_hash != self.request_hash {
            return Err(ApiError::new(
                StatusCode::UNPROCESSABLE_ENTITY,
                "this `Idempotency-Key` was used for another request in the last 24 hours; send \
                 the same fields again, or a new key",
            ));
        }
        Ok(Some(reservation))
    }

    async fn get(&self, name: &str) -> Result<Option<String>, ApiError> {
        let found = self.store.get(Namespace::Claims, name).await.map_err(ApiError::unchanged)?;
        Ok(found.map(|document| document.text))
    }

    fn reservation_name(&self) -> String {
        format!("idempotency {}", self.key_hash)
    }

    fn response_name(&self, reservation: &Reservation) -> String {
        format!("response {} {}", self.key_hash, reservation.expires)
    }
}

impl Reservation {
    fn parse(text: &str) -> Result<Self, ApiError> {
        let parsed = serde_json::from_str(text).ok().filter(|own: &Self| own.version == VERSION);
        parsed.ok_or_else(|| {
            let detail = "a newer headgate has used this `Idempotency-Key`; retry on such a node";
            ApiError::new(StatusCode::CONFLICT, detail)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::{Location, StoreSettings};
    use crate::time::{Clock, ManualClock, Span};

    #[tokio::test]
    async fn a_key_is_free_again_after_a_day() {
        let clock = ManualClock::starting_at(Moment::from_seconds(1_800_000_000));
        let settings = StoreSettings::at(Location::Memory);
        let store = Store::open(&settings, None, Clock::Manual(clock.clone())).unwrap();
        let call = |request| IdempotentCall::new(&store, "key", request);
        let first = call("a").reserve().await.unwrap();
        let first_token = call("a").token("c");
        assert_eq!(call("a").finish(&first, "first".into()).await, "first");
        assert_eq!(call("a").finish(&first, "late".into()).await, "first");

        clock.advance(Span::HOUR.times(23));
        assert_eq!(call("a").earlier_response().await.unwrap().as_deref(), Some("first"));
        let retried = call("a").reserve().await.unwrap();
        assert_eq!(retried.expires, first.expires);
        assert_eq!(call("a").token("c"), first_token);
        assert!(call("b").earlier_response().await.is_err() && call("b").reserve().await.is_err());

        clock.advance(Span::HOUR);
        assert_eq!(call("a").earlier_response().await.unwrap(), None);
        call("b").reserve().await.unwrap();
        assert_ne!(call("b").token("c"), call("a").token("c"));
    }

    #[test]
    fn version_1_reads_and_a_newer_one_is_refused() {
        let stored = r#"{"version":1,"request_hash":"00ff","expires":1800086400000000}"#;
        assert_eq!(Reservation::parse(stored).unwrap().expires, 1_800_086_400_000_000);
        assert!(Reservation::parse(&stored.replace(":1,", ":2,")).is_err());
    }
}
