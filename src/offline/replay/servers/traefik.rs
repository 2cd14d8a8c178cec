//! Traefik's access log as JSON. Its text format is read as a combined log.

use serde_json::{Map, Value};

use super::entry::{self, Entry, LoggedClient};
use crate::auth::parse_address;
use crate::offline::replay::record::Skip;

pub fn read(members: &Map<String, Value>) -> Result<Entry<'_>, Skip> {
    let text = |name: &str| members.get(name)?.as_str();
    let time = ["StartUTC", "StartLocal", "time"].into_iter().find_map(text);
    let time =
        time.ok_or(Skip::Unreadable("it has Traefik's `RequestMethod`, but no `StartUTC`"))?;
    let status = members.get("DownstreamStatus").map(Value::to_string);
    let mut entry = Entry {
        time: entry::timestamp(time)?,
        has_fine_time: text("StartUTC").or(text("StartLocal")).is_some(),
        method: text("RequestMethod").unwrap_or_default(),
        target: text("RequestPath").ok_or(Skip::Unreadable("it has no `RequestPath`"))?.into(),
        status: entry::status(status.as_deref().or(Some("-")))?,
        // `ClientHost` is the `X-Forwarded-For` list if Traefik kept one, and else the peer.
        client: match (text("ClientHost"), text("ClientAddr").and_then(parse_address)) {
            (Some(hops), peer) if parse_address(hops) != peer || peer.is_none() => {
                LoggedClient::Hops(hops)
            }
            (_, peer) => peer.map_or(LoggedClient::Unknown, LoggedClient::Peer),
        },
        ..Entry::default()
    };
    if let Some(host) = text("RequestAddr").or(text("RequestHost")) {
        entry.add_header("Host", Some(host));
    }
    for (name, value) in members {
        if let (Some(header), Some(value)) = (name.strip_prefix("request_"), value.as_str())
            && value != "REDACTED"
        {
            entry.add_header(header, Some(value));
        }
    }
    Ok(entry)
}
