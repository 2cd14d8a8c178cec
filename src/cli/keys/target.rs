//! Which keys file a command is about, with its policy and its proxies where those can be found.

use std::path::{Path, PathBuf};

use crate::auth::Editor;
use crate::cli::Failure;
use crate::policy::{AdminAddress, Policy, units};
use crate::source::{FileError, Rewrite, Source, nearest};
use crate::time::Span;

/// What `headgate init` writes.
const USUAL_POLICY: &str = "headgate.yaml";

#[derive(clap::Args)]
#[command(next_help_heading = "Files and proxies")]
pub struct TargetArgs {
    /// The policy that names the keys file [default: headgate.yaml]
    #[arg(long, global = true, env = "HEADGATE_POLICY", value_name = "FILE")]
    policy: Option<PathBuf>,
    /// The keys file. With this, no policy is needed
    #[arg(long, global = true, env = "HEADGATE_KEYS", value_name = "FILE")]
    keys: Option<PathBuf>,
    /// The admin listener of each proxy to wait for, or `off` [default: the policy's]
    #[arg(long, global = true, env = "HEADGATE_ADMIN", value_name = "ADDR")]
    #[arg(value_delimiter = ',', value_parser = AdminAddress::parse)]
    admin: Vec<AdminAddress>,
    /// The longest to wait for a proxy to take up the edit
    #[arg(long, global = true, value_name = "DURATION", default_value = "15s")]
    #[arg(value_parser = units::duration)]
    wait: Span,
}

/// The keys file to edit, the policy to check it against, and the proxies to wait for.
pub struct Target {
    pub keys: PathBuf,
    pub policy: Option<Policy>,
    /// Those that the operator named, which may be none.
    pub admins: Vec<AdminAddress>,
    pub wait: Span,
}

impl Target {
    pub fn find(TargetArgs { policy, keys, admin, wait }: TargetArgs) -> Result<Self, Failure> {
        let usual = Path::new(USUAL_POLICY);
        let policy = match (&policy, &keys) {
            (Some(path), _) => Some(read_policy(path).map_err(with_keys_flag_hint)?),
            (None, None) if usual.exists() => {
                Some(read_policy(usual).map_err(with_keys_flag_hint)?)
            }
            (None, None) => {
                return Err(Failure(format!(
                    "there is no {USUAL_POLICY} here; pass --policy FILE, or --keys FILE"
                )));
            }
            (None, Some(keys)) => read_policy(usual).ok().filter(|policy| {
                policy.auth.keys.as_ref().is_some_and(|own| is_same_file(own, keys))
            }),
        };
        let keys = keys.or_else(|| policy.as_ref()?.auth.keys.clone()).ok_or_else(|| {
            Failure(
                "the policy names no keys file; add `auth: { keys: keys.yaml }` to it, or pass \
                 --keys FILE"
                    .into(),
            )
        })?;
        Ok(Self { keys, policy, admins: admin, wait })
    }

    /// Nothing is written unless `change` succeeds and the result is valid.
    pub fn edit<T>(
        &self,
        change: impl FnOnce(&mut Editor) -> Result<T, Failure>,
    ) -> Result<T, Failure> {
        let file = Rewrite::begin(&self.keys)?;
        let current = file.current();
        let mut editor = Editor::new(&self.keys, current.clone())?;
        let outcome = change(&mut editor).map_err(|Failure(message)| match current {
            Some(_) => Failure(message),
            None => Failure(format!("{} does not exist yet: {message}", self.keys.display())),
        })?;
        let edited = editor.finish(self.policy.as_ref())?;
        if current.as_ref() != Some(&edited) {
            file.replace(&edited.text)?;
        }
        Ok(outcome)
    }

    pub fn check_plan(&self, plan: &str) -> Result<(), Failure> {
        let plans =
            |policy: &Policy| policy.plans.iter().map(|plan| plan.name.to_string()).collect();
        check_known("plan", plan, self.policy.as_ref().map(plans))
    }

    pub fn check_scope(&self, scope: &str) -> Result<(), Failure> {
        let scopes = self.policy.as_ref().map(|policy| policy.auth.scopes.clone());
        check_known("scope", scope, scopes)
    }
}

fn check_known(noun: &str, name: &str, known: Option<Vec<String>>) -> Result<(), Failure> {
    match known {
        Some(known) if !known.iter().any(|one| one == name) => {
            let advice = nearest(name, known.iter().map(String::as_str));
            Err(Failure(format!("the policy has no {noun} named `{name}`; {advice}")))
        }
        _ => Ok(()),
    }
}

fn read_policy(path: &Path) -> Result<Policy, FileError> {
    Policy::parse(&Source::read(path)?)
}

/// A shell seldom has all the variables that the proxy's policy needs.
fn with_keys_flag_hint(error: FileError) -> Failure {
    Failure(format!("{error}\nTo go without the policy, pass only --keys FILE."))
}

fn is_same_file(first: &Path, second: &Path) -> bool {
    let full = |path: &Path| path.canonicalize().or_else(|_| std::path::absolute(path)).ok();
    full(first) == full(second)
}
