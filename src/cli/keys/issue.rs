//! `headgate keys create` and `headgate keys rotate`.

use std::io::Write;

use super::confirm;
use super::select::{choose, quoted};
use super::target::Target;
use crate::auth::{Expiry, Hashing, Issued, KeyEntry, KeyState};
use crate::cli::Failure;
use crate::cli::output::note;
use crate::policy::{KeyKind, KeyMode, KeyType, units};
use crate::source::List;
use crate::time::{Moment, Span};

/// For a policy that declares none. It lets a secret scanner know a key when it sees one.
const USUAL_PREFIX: &str = "hg_";
const MAX_PREFIX_LENGTH: usize = 64;

#[derive(clap::Args)]
pub struct Create {
    account: String,
    /// A name for the key that is safe to show [default: key, key-2, ...]
    #[arg(long)]
    id: Option<String>,
    /// The plan of a new account, or else of this key alone
    #[arg(long)]
    plan: Option<String>,
    /// A scope to grant; repeat it for more, or give `none` [default: all]
    #[arg(long = "scope", visible_alias = "scopes", value_name = "SCOPE", value_delimiter = ',')]
    scopes: Vec<String>,
    #[command(flatten)]
    secret: SecretArgs,
}

#[derive(clap::Args)]
pub struct Rotate {
    account: String,
    /// The id of the key, or of any that it has replaced
    id: Option<String>,
    /// How long the old key goes on working. 0 ends it at once
    #[arg(long, value_name = "DURATION", default_value = "24h", value_parser = units::duration)]
    grace: Span,
    #[command(flatten)]
    secret: SecretArgs,
}

/// On a rotation, what is not given is as the old key had it.
#[derive(clap::Args)]
struct SecretArgs {
    /// Use the policy's prefix for this mode [default: live]
    #[arg(long, value_enum)]
    mode: Option<KeyMode>,
    /// Use the policy's prefix for this type [default: secret]
    #[arg(long = "type", value_enum, value_name = "TYPE")]
    key_type: Option<KeyType>,
    /// What the key starts with
    #[arg(long, conflicts_with_all = ["mode", "key_type"], value_parser = prefix)]
    prefix: Option<String>,
    /// A time such as 2027-06-30T12:00:00Z, a duration such as 90d, or `never`
    #[arg(long, value_name = "WHEN")]
    expires: Option<String>,
    /// Keep an Argon2id hash in place of a SHA-256
    #[arg(long)]
    argon2id: bool,
}

fn prefix(text: &str) -> Result<String, String> {
    let is_safe = |byte: u8| byte.is_ascii_alphanumeric() || b"_-.".contains(&byte);
    match text.len() <= MAX_PREFIX_LENGTH && text.bytes().all(is_safe) {
        true => Ok(text.into()),
        false => Err(format!("write up to {MAX_PREFIX_LENGTH} letters, digits, `_`, `-` or `.`")),
    }
}

pub fn create(target: &Target, args: Create, now: Moment) -> Result<(), Failure> {
    let Create { account, id, plan, scopes, secret } = args;
    plan.iter().try_for_each(|plan| target.check_plan(plan))?;
    let scopes = match &scopes[..] {
        [] => None,
        [only] if only == "none" => Some(List::default()),
        _ => Some(List(scopes)),
    };
    scopes.as_deref().unwrap_or_default().iter().try_for_each(|scope| target.check_scope(scope))?;
    let Issued { secret, entry } = secret.issue(target, None, now)?;
    let summary = target.edit(|editor| {
        let is_new = !editor.listing.accounts.contains_key(&account);
        if is_new {
            editor.add_account(&account, plan.as_deref())?;
        }
        let owner = editor.listing.account(&account)?;
        let id = id.unwrap_or_else(|| owner.free_id("key"));
        let plan = plan.filter(|plan| owner.plan.as_ref() != Some(plan));
        let whose = if is_new { "the new account" } else { "the account" };
        let own_plan = plan.as_ref().map(|plan| format!(", with the plan `{plan}` for it alone"));
        let summary =
            format!("Issued `{id}` to {whose} `{account}`{}.", own_plan.unwrap_or_default());
        editor.add_key(&account, KeyEntry { id, plan, scopes, ..entry })?;
        Ok(summary)
    })?;
    show(&secret, &summary)?;
    confirm::report(target);
    Ok(())
}

pub fn rotate(target: &Target, args: Rotate, now: Moment) -> Result<(), Failure> {
    let Rotate { account, id, grace, secret } = args;
    let (secret, summary, has_ended_any) = target.edit(|editor| {
        let owner = editor.listing.account(&account)?.clone();
        let is_current =
            |key: &&KeyEntry| key.state(now) == KeyState::Active && owner.latest_of(key) == *key;
        let current = owner.keys.iter().filter(is_current).collect();
        let old = owner.latest_of(choose(&account, &owner, id.as_deref(), current)?);
        let Issued { secret, entry } = secret.issue(target, Some(old), now)?;
        let (id, scopes, plan) =
            (owner.free_id(old.lineage()), old.scopes.clone(), old.plan.clone());
        let mut summary = format!("Issued `{id}` to `{account}` in place of `{}`.", old.id);
        let ended =
            editor.rotate(&account, old, KeyEntry { id, scopes, plan, ..entry }, grace, now)?;
        let keys = editor.listing.account(&account)?.keys.iter();
        for key in
            keys.filter(|key| key.lineage() == old.lineage() && key.state(now) == KeyState::Active)
        {
            let until = |end: Moment| format!("\n`{}` works until {}.", key.id, end.timestamp());
            summary.extend(key.expiry().map(until));
        }
        summary.extend(quoted(ended.iter()).map(|ended| format!("\nEnded now: {ended}.")));
        Ok((secret, summary, !ended.is_empty()))
    })?;
    show(&secret, &summary)?;
    if has_ended_any {
        return confirm::require(target);
    }
    confirm::report(target);
    Ok(())
}

/// The secret is shown before any wait, since nothing else holds it.
fn show(secret: &str, summary: &str) -> Result<(), Failure> {
    note(format_args!(
        "{summary}\nOnly its hash is kept, so this is the one time that the key is shown."
    ));
    writeln!(std::io::stdout(), "{secret}").map_err(|error| {
        Failure(format!("the key was saved but could not be shown ({error}); revoke it"))
    })
}

impl SecretArgs {
    fn issue(
        &self,
        target: &Target,
        old: Option<&KeyEntry>,
        now: Moment,
    ) -> Result<Issued, Failure> {
        let is_slow = self.argon2id || old.is_some_and(|old| old.argon2id.is_some());
        let expires = match (&self.expires, old.and_then(KeyEntry::expiry)) {
            (Some(text), _) => expiry(text, now)?,
            // Rotating a key for a trial must not make it last for ever.
            (None, Some(end)) if end <= now => {
                return Err(Failure(format!(
                    "this key expired at {}; pass --expires with a time, a duration or `never`",
                    end.timestamp()
                )));
            }
            (None, inherited) => inherited,
        };
        let hashing = if is_slow { Hashing::Argon2id } else { Hashing::Sha256 };
        let mut issued = Issued::new(&self.prefix(target, old)?, hashing).map_err(Failure)?;
        issued.entry.expires = expires.map(Expiry);
        Ok(issued)
    }

    fn prefix(&self, target: &Target, old: Option<&KeyEntry>) -> Result<String, Failure> {
        let is_chosen = self.mode.is_some() || self.key_type.is_some();
        let inherited = old.and_then(|old| old.prefix.as_ref());
        if let Some(prefix) = self.prefix.as_ref().or(inherited.filter(|_| !is_chosen)) {
            return Ok(prefix.clone());
        }
        let auth = target.policy.as_ref().map(|policy| &policy.auth);
        let declared = auth.map(|auth| &auth.prefixes[..]).unwrap_or_default();
        // A guess could turn a test key into a live one.
        if old.is_some() && !is_chosen && !declared.is_empty() {
            return Err(Failure(
                "the keys file does not record this key's prefix; pass --mode, --type or --prefix"
                    .into(),
            ));
        }
        let was =
            auth.zip(inherited).map(|(auth, prefix)| auth.kind_of(prefix)).unwrap_or_default();
        let (mode, key_type) = (self.mode.or(was.mode), self.key_type.unwrap_or(was.key_type));
        let fits = |kind: &KeyKind| {
            kind.key_type == key_type
                && mode.map_or(kind.mode != Some(KeyMode::Test), |mode| kind.mode == Some(mode))
        };
        match declared.iter().find(|(_, kind)| fits(kind)) {
            Some((prefix, _)) => Ok(prefix.clone()),
            None if !is_chosen => Ok(USUAL_PREFIX.into()),
            None => Err(Failure(
                "no policy declares a prefix for that mode and type; add one to `auth.prefixes`, \
                 or pass --prefix"
                    .into(),
            )),
        }
    }
}

fn expiry(text: &str, now: Moment) -> Result<Option<Moment>, Failure> {
    let end = match (units::duration(text), Expiry::parse(text)) {
        _ if text.eq_ignore_ascii_case("never") => return Ok(None),
        (Ok(span), _) => Moment::from_seconds((now + span).seconds_up()),
        (_, Ok(Expiry(end))) => end,
        (_, Err(advice)) => return Err(Failure(format!("{advice}, or a duration such as 90d"))),
    };
    match end > now {
        true => Ok(Some(end)),
        false => Err(Failure(format!("`{text}` has passed, so the key would never work"))),
    }
}
