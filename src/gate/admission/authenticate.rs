//! Finds a request's caller, and checks that its key may make the request.

use crate::auth::{AuthError, Identity};
use crate::gate::refused::Refused;
use crate::gate::request::{
    BodySource, Caller, CallerSource, KeyRule, RequestContext, check_access, check_status,
};
use crate::gate::rules::Rules;
use crate::gate::state::Gate;
use crate::policy::{Cause, KeySource};
use crate::time::Moment;

/// Sets `identity`, also when a known key is refused, so that the logs can name it. `now` is
/// updated after a wait. On a public route, a key that cannot be used is treated as no key.
#[inline]
pub async fn authenticate<'a>(
    gate: &Gate,
    rules: &'a Rules,
    context: &mut RequestContext<'_>,
    body: &mut impl BodySource,
    identity: &mut Identity,
    now: &mut Moment,
) -> Result<(), Refused<'a>> {
    let (policy, keys) = (&rules.policy, rules.keys.as_ref());
    let key_rule = context.key_rule(policy);
    let (is_public, needs_key) = (key_rule == KeyRule::Public, key_rule == KeyRule::Required);
    let no_key = || match keys {
        Some(_) if needs_key => Err(Refused::because(Cause::MissingKey)),
        _ => Ok(()),
    };
    let found = match context.given().map(|given| &given.caller) {
        None | Some(CallerSource::Request) if keys.is_none() && !policy.reads_keys => return Ok(()),
        None | Some(CallerSource::Request) => {
            if !is_public && policy.auth.reads_body() {
                Box::pin(read_key_sources(rules, context, body)).await?;
                *now = gate.store.now();
            }
            let Some(sent) = context.key(policy)? else { return no_key() };
            let known = match rules.auth() {
                Some(auth) => gate.authenticator.try_authenticate(auth, &sent),
                None => Some(Ok(Identity::unnamed(sent.to_string(), policy.auth.kind_of(&sent)))),
            };
            match known {
                Some(found) if found.is_ok() || !policy.auth.reads_whole_basic() => found,
                _ => {
                    let sent = sent.into_owned();
                    let found = Box::pin(wait_for_key(gate, rules, context, &sent)).await;
                    *now = gate.store.now();
                    found
                }
            }
        }
        Some(CallerSource::Key(given)) => Ok(given.clone()),
        Some(CallerSource::NoKey) => return no_key(),
        Some(CallerSource::Accepted(given)) => {
            identity.clone_from(given);
            return Ok(());
        }
        Some(CallerSource::Rejected(given, cause)) => {
            identity.clone_from(given);
            return Err(Refused::because(*cause));
        }
    };
    *identity = match found {
        Ok(found) => found,
        Err(_) if is_public => return Ok(()),
        Err(error) => return Err(Refused::because(error.cause())),
    };
    let caller = Caller::new(policy, identity);
    match check_status(&caller, policy, context, *now) {
        Ok(()) if !needs_key => Ok(()),
        Ok(()) => check_access(&caller, policy, context),
        Err(cause) if !is_public => Err(Refused::because(cause)),
        Err(_) => {
            *identity = Identity::default();
            Ok(())
        }
    }
}

async fn read_key_sources(
    rules: &Rules,
    context: &mut RequestContext<'_>,
    body: &mut impl BodySource,
) -> Result<(), Refused<'static>> {
    for source in &rules.policy.auth.from {
        if let KeySource::Selected(selector) = source {
            context.prepare(selector, &rules.policy, body).await?;
        }
    }
    Ok(())
}

async fn wait_for_key(
    gate: &Gate,
    rules: &Rules,
    context: &mut RequestContext<'_>,
    sent: &str,
) -> Result<Identity, AuthError> {
    context.forget_parsed_body();
    let auth = rules.auth().ok_or(AuthError::InvalidKey)?;
    let address = context.request.address;
    // A hash may be of the key inside Basic credentials, or of the credentials as they are sent.
    if let Some(decoded) = context.decoded_basic_key(&rules.policy) {
        match gate.authenticator.authenticate(auth, &decoded, address).await {
            Err(AuthError::InvalidKey) => {}
            found => return found,
        }
    }
    gate.authenticator.authenticate(auth, sent, address).await
}
