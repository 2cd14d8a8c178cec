//! How `headgate keys` learns that a proxy has loaded its edit.

use std::path::Path;
use std::sync::Arc;

use axum::extract::State;
use http::Uri;
use ring::digest::{SHA256, digest};
use serde::{Deserialize, Serialize};

use super::input::Input;
use super::respond::{ApiResult, json, off_thread};
use crate::control::Node;
use crate::source::Source;

/// Whether a proxy has a given keys file in force.
///
/// It needs no token, since the question is a hash of the whole keys file and of its path, and the
/// answers are yes or no.
#[derive(Debug, Serialize, Deserialize)]
pub struct KeysInForce {
    pub same_text: bool,
    pub same_path: bool,
    pub reload_failed: bool,
}

impl KeysInForce {
    pub const PATH: &str = "/keys-in-force";

    /// The request's target.
    pub fn question(keys: &Source) -> String {
        let text = hex::encode(digest(&SHA256, keys.text.as_bytes()));
        format!("{}?text={text}&path={}", Self::PATH, path_hash(&keys.path))
    }
}

pub async fn report(State(node): State<Arc<Node>>, uri: Uri) -> ApiResult {
    let [text, path] = Input::of_query(&uri)?.only(["text", "path"])?;
    off_thread(move || {
        let loaded = &node.config().loaded;
        let text = text.and_then(|text| hex::decode(text).ok());
        let own_path = loaded.rules.policy.auth.keys.as_deref().map(path_hash);
        json(&KeysInForce {
            same_text: text.is_some_and(|text| loaded.has_file(&text)),
            same_path: own_path.is_some() && own_path == path,
            reload_failed: node.reload_status().failure.is_some(),
        })
    })
    .await?
}

fn path_hash(path: &Path) -> String {
    let path = path.canonicalize().unwrap_or_else(|_| path.into());
    hex::encode(digest(&SHA256, path.as_os_str().as_encoded_bytes()))
}
