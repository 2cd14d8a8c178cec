//! Turns an [`Entry`] into a [`Record`], and works out which address is the caller's.

use std::net::IpAddr;

use http::{Method, StatusCode};

use super::entry::{Entry, LoggedClient};
use crate::auth::{caller_address, parse_address, rightmost_untrusted};
use crate::offline::replay::record::{LogKind, LoggedAddress, Record, Skip};
use crate::policy::{KeySource, Network, Policy, Selector};

pub struct RecordBuilder<'p> {
    policy: &'p Policy,
    /// The selector of each header that the policy reads. Headers are most of a line, so no other
    /// is kept.
    wanted: Vec<String>,
    /// Lines whose caller could not be told from a proxy.
    pub ambiguous_addresses: u64,
    /// Lines with `client_ip_header` from a peer that is not in `trusted_proxies`.
    pub untrusted_forwarding: u64,
}

impl<'p> RecordBuilder<'p> {
    pub fn new(policy: &'p Policy) -> Self {
        let key_sources = policy.auth.from.iter().filter_map(|source| match source {
            KeySource::Selected(selector) => Some(selector.clone()),
            _ => None,
        });
        let client_ip = Selector::Header(policy.client_ip.header.clone());
        let client_ip = (!policy.trusted_proxies.is_empty()).then_some(client_ip);
        let read =
            policy.reporting.logged_values.iter().cloned().chain(key_sources).chain(client_ip);
        let headers = read.filter(|selector| matches!(selector, Selector::Header(_)));
        let wanted: indexmap::IndexSet<String> = headers.map(|header| header.to_string()).collect();
        Self {
            policy,
            wanted: Vec::from_iter(wanted),
            ambiguous_addresses: 0,
            untrusted_forwarding: 0,
        }
    }

    pub fn build(&mut self, entry: &Entry<'_>, record: &mut Record) -> Result<(), Skip> {
        record.clear(LogKind::Server { has_fine_time: entry.has_fine_time });
        let (host, target) = entry.split_target()?;
        (record.time, record.method) = (entry.time, entry.method()?);
        // The headers that mark a preflight are rarely logged, but nearly every OPTIONS is one.
        if record.method == Method::OPTIONS && self.policy.cors.is_some() {
            return Err(Skip::NotARequest);
        }
        record.target.push_str(target);
        record.status = entry.status.and_then(|status| StatusCode::from_u16(status).ok());
        for selector in &self.wanted {
            let name = selector.strip_prefix("header.").unwrap_or(selector);
            let is_it = |other: &str| other.eq_ignore_ascii_case(name);
            for (_, value) in entry.headers.iter().filter(|(logged, _)| is_it(logged)) {
                record.add_value(selector, value.as_deref());
            }
            let hidden = entry.all_headers_except.as_ref();
            match host.filter(|_| name == "host") {
                _ if record.values.has(selector) => {}
                Some(host) => record.add_value(selector, Some(host)),
                None if hidden.is_some_and(|hidden| !hidden.iter().any(|hidden| is_it(hidden))) => {
                    record.add_value(selector, None);
                }
                None => {}
            }
        }
        let address = self.address(entry, record);
        self.ambiguous_addresses += u64::from(address.is_none());
        record.address = address.map_or(LoggedAddress::Unknown, LoggedAddress::Real);
        Ok(())
    }

    /// `None` where any answer would be a guess, such as counting a balancer's callers as one.
    fn address(&mut self, entry: &Entry<'_>, record: &Record) -> Option<IpAddr> {
        let (trusted, header) = (&self.policy.trusted_proxies, &self.policy.client_ip.header);
        let is_proxy = |address: &IpAddr| Network::any_holds(trusted, *address);
        let caller = match &entry.client {
            LoggedClient::Unknown => return None,
            LoggedClient::Peer(peer) => {
                let logged = entry
                    .headers
                    .iter()
                    .find(|(name, _)| name.eq_ignore_ascii_case(header.as_str()));
                let was_sent = logged.map(|(_, value)| value.is_some());
                match (
                    is_proxy(peer),
                    was_sent.or(entry.all_headers_except.as_ref().map(|_| false)),
                ) {
                    (true, Some(true)) => caller_address(*peer, &record.headers, self.policy),
                    (true, None) => return None,
                    (_, was_sent) => {
                        self.untrusted_forwarding += u64::from(was_sent == Some(true));
                        return Some(*peer);
                    }
                }
            }
            LoggedClient::Hops(list) => {
                let mut hops = list.rsplit(',').map(parse_address).peekable();
                match (hops.next()??, hops.peek()) {
                    (only, None) => only,
                    (last, _) if is_proxy(&last) => rightmost_untrusted(last, hops, trusted),
                    _ => return None,
                }
            }
            LoggedClient::OneOf(addresses) => {
                let mut others = addresses.iter().filter(|address| !is_proxy(address));
                *others.next().filter(|first| others.all(|other| other == *first))?
            }
        };
        Some(caller).filter(|caller| !is_proxy(caller))
    }
}
