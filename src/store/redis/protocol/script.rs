//! The Lua scripts, and calling one.

use std::sync::LazyLock;
use std::time::Duration;

use redis::{Arg, Cmd, FromRedisValue};

use crate::store::redis::connection::{CallError, Slot, SlotRouter};

/// The files in `lua/` with these names, joined.
macro_rules! lua {
    ($($part:literal),+) => { concat!($(include_str!(concat!("lua/", $part, ".lua"))),+) };
}

macro_rules! script {
    ($($part:literal),+) => { LazyLock::new(|| Script::new(lua!($($part),+))) };
}

/// Decides and changes counters. `lua/call.lua` says why a part of it is wrapped in a function.
pub static STEPS: LazyLock<Script> = LazyLock::new(|| {
    Script::new(concat!(
        lua!("prelude", "wire", "reading", "usual"),
        "local function load_general_steps()\n",
        lua!("holds", "log", "kinds", "decimal", "ledger", "quota", "windows", "steps"),
        "return run_any_group\nend\n",
        lua!("call"),
    ))
});
pub static ACCOUNTS: LazyLock<Script> = script!("prelude", "accounts");
pub static DOCUMENTS: LazyLock<Script> = script!("prelude", "documents");
pub static HANDSHAKE: LazyLock<Script> = script!("prelude", "handshake");
pub static PROBE: LazyLock<Script> = script!("prelude", "probe");

/// A script's source, and the hash that Redis caches it under.
pub struct Script {
    source: &'static str,
    hash: String,
}

/// A script with its keys and arguments, ready to send.
pub struct ScriptCall {
    source: &'static str,
    command: Cmd,
}

impl Script {
    fn new(source: &'static str) -> Self {
        Self { source, hash: redis::Script::new(source).get_hash().into() }
    }

    /// `fill` writes the number of keys, the keys and the arguments.
    pub fn prepare(&self, fill: impl FnOnce(&mut Cmd)) -> ScriptCall {
        let mut command = Cmd::with_capacity(24, 1024);
        fill(command.arg("EVALSHA").arg(&self.hash));
        ScriptCall { source: self.source, command }
    }
}

impl ScriptCall {
    pub async fn send<T: FromRedisValue>(
        &self,
        router: &SlotRouter,
        slot: Slot,
        timeout: Duration,
    ) -> Result<T, CallError> {
        match router.send(slot, &self.command, timeout).await? {
            // Nothing has run. EVAL also caches the script, on the server that lacks it.
            Err(error) if error.code() == Some("NOSCRIPT") => {
                Ok(router.send(slot, &self.with_source(), timeout).await??)
            }
            reply => Ok(reply?),
        }
    }

    fn with_source(&self) -> Cmd {
        let mut command = redis::cmd("EVAL");
        command.arg(self.source);
        for argument in self.command.args_iter().skip(2) {
            if let Arg::Simple(bytes) = argument {
                command.arg(bytes);
            }
        }
        command
    }
}
