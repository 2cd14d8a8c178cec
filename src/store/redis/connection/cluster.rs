//! A Cluster's hash slots, and which server owns each.

use std::ops::RangeInclusive;

use redis::{FromRedisValue, Value, cmd};

use super::connector::{CONNECT_TIMEOUT, Connection};
use super::error::{CallError, within};
use super::url::Host;

/// A Cluster's hash slot. Outside a Cluster, every key is in slot 0.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Slot(pub u16);

impl Slot {
    pub const COUNT: u16 = 16_384;

    /// The Cluster specification's rule: the CRC16 of the hash tag, or else of the whole key.
    pub fn of(key: &str) -> Self {
        let tag = key.split_once('{').and_then(|(_, rest)| Some(rest.split_once('}')?.0));
        let hashed = tag.filter(|tag| !tag.is_empty()).unwrap_or(key);
        Self(crc16::State::<crc16::XMODEM>::calculate(hashed.as_bytes()) % Self::COUNT)
    }

    pub fn index(self) -> usize {
        self.0.into()
    }
}

/// One server's reply to `CLUSTER SLOTS`.
#[derive(Debug, Default)]
pub struct SlotMap {
    pub owners: Vec<(RangeInclusive<u16>, Host)>,
    /// Primaries and replicas.
    pub members: Vec<Host>,
}

impl SlotMap {
    /// `asked` is the server at the other end of `connection`.
    pub async fn fetch(connection: &Connection, asked: &Host) -> Result<Self, CallError> {
        let ranges = within(CONNECT_TIMEOUT, connection.query(cmd("CLUSTER").arg("SLOTS"))).await?;
        let map = Self::parse(ranges, asked).filter(|map| !map.owners.is_empty());
        map.ok_or_else(|| CallError::Unreachable("the Cluster has assigned no slots".into()))
    }

    fn parse(ranges: Vec<Value>, asked: &Host) -> Option<Self> {
        let number = |value: &Value| u16::from_redis_value_ref(value).ok();
        let host = |server: &Value| {
            let [name, port, ..] = server.as_sequence()? else { return None };
            Some(asked.peer(&String::from_redis_value_ref(name).unwrap_or_default(), number(port)?))
        };
        let mut map = Self::default();
        for range in &ranges {
            let [first, last, servers @ ..] = range.as_sequence()? else { return None };
            let slots = number(first)?..=number(last)?.min(Slot::COUNT - 1);
            map.owners.push((slots, host(servers.first()?)?));
            map.members.extend(servers.iter().filter_map(host));
        }
        map.members.sort();
        map.members.dedup();
        Some(map)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slot_follows_the_first_hash_tag_that_is_not_empty() {
        assert_eq!(Slot::of("123456789"), Slot(0x31c3));
        assert_eq!(Slot::of("a:{123456789}:{b}"), Slot(0x31c3));
        assert_ne!(Slot::of("{}{123456789}"), Slot(0x31c3));
    }
}
