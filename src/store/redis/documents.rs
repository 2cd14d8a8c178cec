//! Documents that a fleet shares.

use std::collections::BTreeMap;
use std::sync::Arc;

use redis::FromRedisValue;

use super::client::Client;
use super::protocol::DOCUMENTS;
use crate::store::{Document, Namespace, Unavailable};
use crate::time::Moment;

impl Client {
    pub async fn put(
        self: &Arc<Self>,
        namespace: Namespace,
        document: Document,
    ) -> Result<(), Unavailable> {
        self.call_documents(namespace, writing("put", document)).await
    }

    pub async fn claim(
        self: &Arc<Self>,
        namespace: Namespace,
        document: Document,
    ) -> Result<bool, Unavailable> {
        self.call_documents(namespace, writing("claim", document)).await
    }

    pub async fn remove(
        self: &Arc<Self>,
        namespace: Namespace,
        name: &str,
    ) -> Result<(), Unavailable> {
        self.call_documents(namespace, vec!["remove".into(), name.into()]).await
    }

    pub async fn get(
        self: &Arc<Self>,
        namespace: Namespace,
        name: &str,
    ) -> Result<Option<Document>, Unavailable> {
        Ok(self.read_documents(namespace, vec!["get".into(), name.into()]).await?.pop())
    }

    pub async fn list(
        self: &Arc<Self>,
        namespace: Namespace,
    ) -> Result<Vec<Document>, Unavailable> {
        self.read_documents(namespace, vec!["list".into()]).await
    }

    async fn read_documents(
        self: &Arc<Self>,
        namespace: Namespace,
        arguments: Vec<String>,
    ) -> Result<Vec<Document>, Unavailable> {
        let (now, stored): (i64, BTreeMap<String, String>) =
            self.call_documents(namespace, arguments).await?;
        let documents = stored.into_iter().filter_map(|(name, value)| parse_stored(name, &value));
        Ok(documents.filter(|document| document.expires.micros() > now).collect())
    }

    async fn call_documents<T: FromRedisValue + Send + 'static>(
        self: &Arc<Self>,
        namespace: Namespace,
        arguments: Vec<String>,
    ) -> Result<T, Unavailable> {
        let work = move |client: Arc<Self>| async move {
            let keys = client.keys.namespace(namespace);
            let call = DOCUMENTS.prepare(|command| {
                command.arg(2).arg(&keys).arg(client.time.argument()).arg(&arguments);
            });
            client.eval(&keys[0], &call).await
        };
        self.run(work).await
    }
}

fn writing(verb: &str, document: Document) -> Vec<String> {
    vec![verb.into(), document.name, document.expires.micros().to_string(), document.text]
}

/// Reads a field of a namespace's hash: the expiry, a space and the text.
pub fn parse_stored(name: String, value: &str) -> Option<Document> {
    let (expires, text) = value.split_once(' ')?;
    Some(Document { name, text: text.into(), expires: Moment::from_micros(expires.parse().ok()?) })
}
