//! headgate's own access log, and the requests in its audit log.

use std::borrow::Cow;
use std::fmt;

use http::{Method, StatusCode};
use serde::Deserialize;
use serde::de::{DeserializeSeed, Deserializer, Error, IgnoredAny, MapAccess, Visitor};

use super::record::{LogKind, LoggedAddress, LoggedCaller, Record, Skip};
use crate::events::{ACCESS_LOG_VERSION, Pseudonym};
use crate::gate::GrpcStatus;

/// Borrowed from the line, unless it has an escape.
#[derive(Deserialize)]
struct Text<'l>(#[serde(borrow)] Cow<'l, str>);

pub fn read(line: &str, record: &mut Record) -> Result<(), Skip> {
    record.clear(LogKind::Headgate);
    let (mut reader, mut skip) = (
        serde_json::Deserializer::from_str(line),
        Skip::Unreadable("it is not a line of headgate's log"),
    );
    let read = reader.deserialize_map(Members { record, skip: &mut skip });
    read.and_then(|()| reader.end()).map_err(|_| skip)
}

struct Members<'r> {
    record: &'r mut Record,
    skip: &'r mut Skip,
}

impl<'l> Visitor<'l> for Members<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a line of the access log")
    }

    fn visit_map<A: MapAccess<'l>>(self, mut map: A) -> Result<(), A::Error> {
        let (record, wrong) = (self.record, || A::Error::custom("not a request"));
        let text =
            |map: &mut A| map.next_value::<Option<Text<'l>>>().map(|text| text.map(|text| text.0));
        let [mut time, mut ip, mut method, mut path, mut query] = [const { None }; 5];
        let (mut account, mut key_id, mut key) = (None, None, None);
        let mut grpc_status = None;
        while let Some(Text(name)) = map.next_key()? {
            match &*name {
                "version" => {
                    let version = map.next_value()?;
                    if version > ACCESS_LOG_VERSION {
                        *self.skip = Skip::Newer(version);
                        return Err(wrong());
                    }
                }
                "event" if text(&mut map)?.as_deref() == Some("request") => {}
                "event" => {
                    *self.skip = Skip::NotARequest;
                    return Err(wrong());
                }
                "time" => time = text(&mut map)?,
                "ip" => ip = text(&mut map)?,
                "method" => method = text(&mut map)?,
                "path" => path = text(&mut map)?,
                "query" => query = text(&mut map)?,
                "account" => account = text(&mut map)?,
                "key_id" => key_id = text(&mut map)?,
                "key" => key = Some(text(&mut map)?),
                "plan" => record.plan.push_str(&text(&mut map)?.unwrap_or_default()),
                "mode" => record.mode = map.next_value()?,
                "cause" => record.cause = map.next_value()?,
                "method_override" => {
                    for name in text(&mut map)?.iter().flat_map(|names| names.split(',')) {
                        record.headers.add("X-HTTP-Method-Override", name);
                    }
                }
                "key_cause" => record.key_cause = map.next_value()?,
                "sent" => record.is_unsent = !map.next_value::<bool>()?,
                "verdict" => record.was_admitted = text(&mut map)?.map(|said| said == "admitted"),
                "status" => {
                    let status = map.next_value::<Option<u16>>()?.map(StatusCode::from_u16);
                    record.status = status.transpose().map_err(|_| wrong())?;
                }
                "grpc_status" => grpc_status = map.next_value::<Option<u8>>()?.map(GrpcStatus),
                "values" => map.next_value_seed(Inner::Values(record))?,
                "costs" => map.next_value_seed(Inner::Costs(record))?,
                "body" => {
                    record.body = Some(match map.next_value()? {
                        serde_json::Value::String(form) => form.into(),
                        json => json.to_string().into(),
                    });
                }
                _ => drop(map.next_value::<IgnoredAny>()?),
            }
        }
        let (Some(time), Some(method), Some(path)) = (time, method, path) else {
            return Err(wrong());
        };
        record.time = time.parse::<jiff::Timestamp>().map_err(|_| wrong())?.into();
        record.method = Method::from_bytes(method.as_bytes()).map_err(|_| wrong())?;
        record.status = grpc_status.map(GrpcStatus::as_http).or(record.status);
        record.target.push_str(&path);
        record.target.extend(query.iter().flat_map(|query| ["?", query]));
        if let Some(ip) = ip {
            record.address = address(&ip).ok_or_else(wrong)?;
        }
        record.caller = match (account, key) {
            (Some(account), _) => {
                record.names.extend([&*account, key_id.as_deref().unwrap_or_default()]);
                LoggedCaller::Account(account.len())
            }
            (None, Some(Some(key))) => {
                record.names.push_str(&key);
                LoggedCaller::Key
            }
            (None, Some(None)) => LoggedCaller::NoKey,
            (None, None) => LoggedCaller::Unknown,
        };
        Ok(())
    }
}

fn address(text: &str) -> Option<LoggedAddress> {
    Pseudonym::parse(text)
        .map(LoggedAddress::Hashed)
        .or_else(|| text.parse().ok().map(LoggedAddress::Real))
}

/// An object inside a line, which is read straight into the record.
enum Inner<'r> {
    Values(&'r mut Record),
    Costs(&'r mut Record),
}

impl<'l> DeserializeSeed<'l> for Inner<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'l>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_map(self)
    }
}

impl<'l> Visitor<'l> for Inner<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'l>>(mut self, mut map: A) -> Result<(), A::Error> {
        while let Some(Text(name)) = map.next_key()? {
            match &mut self {
                Self::Values(record) => {
                    let value = map.next_value::<Option<Text<'l>>>()?;
                    record.add_value(&name, value.as_ref().map(|value| &*value.0));
                }
                Self::Costs(record) => {
                    record.costs.add(&*name, map.next_value::<serde_json::Number>()?.as_str());
                }
            }
        }
        Ok(())
    }
}
