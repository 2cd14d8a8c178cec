//! Documents that a fleet shares.

use std::collections::BTreeMap;
use std::sync::Arc;

use redis::FromRedisValue;

use super::node::Node;
use super::script::SHELF;
use crate::store::{Document, Namespace, Unavailable};
use crate::time::Moment;

impl Node {
    pub async fn put(
        self: &Arc<Self>,
        namespace: Namespace,
        document: Document,
    ) -> Result<(), Unavailable> {
        self.on_shelf(namespace, writing("put", document)).await
    }

    pub async fn claim(
        self: &Arc<Self>,
        namespace: Namespace,
        document: Document,
    ) -> Result<bool, Unavailable> {
        self.on_shelf(namespace, writing("claim", document)).await
    }

    pub async fn remove(
        self: &Arc<Self>,
        namespace: Namespace,
        name: &str,
    ) -> Result<(), Unavailable> {
        self.on_shelf(namespace, vec!["remove".into(), name.into()]).await
    }

    pub async fn list(
        self: &Arc<Self>,
        namespace: Namespace,
    ) -> Result<Vec<Document>, Unavailable> {
        let (now, stored): (i64, BTreeMap<String, String>) =
            self.on_shelf(namespace, vec!["list".into()]).await?;
        let live = |(name, value): (String, String)| {
            let (expires, text) = value.split_once(' ')?;
            let expires = expires.parse().ok().filter(|expires| *expires > now)?;
            Some(Document { name, text: text.into(), expires: Moment::from_micros(expires) })
        };
        Ok(stored.into_iter().filter_map(live).collect())
    }

    async fn on_shelf<T: FromRedisValue + Send + 'static>(
        self: &Arc<Self>,
        namespace: Namespace,
        arguments: Vec<String>,
    ) -> Result<T, Unavailable> {
        let work = move |node: Arc<Self>| async move {
            let link = node.breaker.link()?;
            let call = SHELF.call(&link, |command| {
                command.arg(2).arg(&node.keys.namespace(namespace));
                command.arg(node.time.argument()).arg(&arguments);
            });
            node.watch(&link, call).await
        };
        self.run(work).await
    }
}

fn writing(verb: &str, document: Document) -> Vec<String> {
    vec![verb.into(), document.name, document.expires.micros().to_string(), document.text]
}
