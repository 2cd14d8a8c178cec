//! The Lua scripts, and calling one.

use std::sync::LazyLock;

use redis::{Cmd, FromRedisValue};

use crate::store::redis::connection::{CallError, Connection};

macro_rules! script {
    ($($part:literal),+) => {
        LazyLock::new(|| Script::new(concat!($(include_str!(concat!("lua/", $part, ".lua"))),+)))
    };
}

pub static STEPS: LazyLock<Script> = script!("prelude", "holds", "log", "kinds", "quota", "steps");
pub static ACCOUNTS: LazyLock<Script> = script!("prelude", "accounts");
pub static DOCUMENTS: LazyLock<Script> = script!("prelude", "documents");
pub static HANDSHAKE: LazyLock<Script> = script!("prelude", "handshake");
pub static PROBE: LazyLock<Script> = script!("probe");

pub struct Script {
    source: &'static str,
    hash: String,
}

impl Script {
    fn new(source: &'static str) -> Self {
        Self { source, hash: redis::Script::new(source).get_hash().into() }
    }

    /// `fill` writes the number of keys, the keys and the arguments.
    pub async fn call<T: FromRedisValue>(
        &self,
        connection: &Connection,
        fill: impl Fn(&mut Cmd),
    ) -> Result<T, CallError> {
        let command = |verb, script: &str| {
            let mut command = Cmd::with_capacity(24, 1024);
            fill(command.arg(verb).arg(script));
            command
        };
        // NOSCRIPT says that nothing ran. EVAL also caches the script, on the very server that lacks it.
        match connection.query_raw(&command("EVALSHA", &self.hash)).await {
            Err(error) if error.code() == Some("NOSCRIPT") => {
                connection.query(&command("EVAL", self.source)).await
            }
            result => Ok(result?),
        }
    }
}
