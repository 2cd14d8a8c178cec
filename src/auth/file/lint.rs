//! Warnings about a keys file that is valid, but will not work as it seems to.

use super::keys::Keys;
use crate::policy::check_new_name;
use crate::source::Warnings;

/// Up to so many Argon2id hashes with no `hint` delay a first request by under a second.
const MAX_UNHINTED: usize = 10;
/// Argon2id fills about so many KiB in a second, on one core.
const KIB_PER_SECOND: u64 = 1 << 20;

impl Keys {
    pub fn add_warnings(&self, warnings: &mut Warnings<'_>) {
        for name in self.accounts().iter().map(|account| &*account.name) {
            if let Err(problem) = check_new_name(name) {
                warnings.add(&["accounts", name], format!("{problem}; rename this account"));
            }
        }
        for key in self.keys() {
            if let Err(problem) = check_new_name(&key.id) {
                let path = ["accounts", &key.account.name, "keys", &key.id];
                warnings.add(&path, format!("{problem}; rename this key"));
            }
        }
        self.check_hints(warnings);
    }

    fn check_hints(&self, warnings: &mut Warnings<'_>) {
        let usable = self.keys().iter().filter(|key| !key.revoked);
        let hashes = usable.filter_map(|key| Some((key, key.argon2id.as_deref()?)));
        let unhinted: Vec<_> = hashes.filter(|(_, hash)| hash.hint.is_none()).collect();
        let Some((first, _)) = unhinted.first().filter(|_| unhinted.len() > MAX_UNHINTED) else {
            return;
        };
        let kib: u64 = unhinted.iter().filter_map(|(_, hash)| kib_filled(&hash.text)).sum();
        warnings.add(
            &["accounts", &first.account.name, "keys", &first.id],
            format!(
                "{} Argon2id hashes have no `hint`, so a key that has never matched is tried \
                 against them all, which takes about {} s of CPU, and a request that waits 15 s gets \
                 503; give each a `hint` of its key's last 4 characters, or use `sha256`",
                unhinted.len(),
                kib.div_ceil(KIB_PER_SECOND)
            ),
        );
    }
}

/// A hash's memory times its passes.
fn kib_filled(text: &str) -> Option<u64> {
    let params = argon2::Params::try_from(&argon2::PasswordHash::new(text).ok()?).ok()?;
    Some(u64::from(params.m_cost()) * u64::from(params.t_cost()))
}
