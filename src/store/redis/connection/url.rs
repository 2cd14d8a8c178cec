//! Parsing a Redis URL. No message here quotes the URL, since any part may be a password.

use std::fmt;

use percent_encoding::percent_decode_str;

const REDIS_PORT: u16 = 6379;
const SENTINEL_PORT: u16 = 26379;

/// Where Redis is, and how to log in.
#[derive(Clone, PartialEq, Eq)]
pub struct RedisUrl {
    pub topology: Topology,
    /// At least one.
    pub hosts: Vec<Host>,
    pub tls: bool,
    pub credentials: Credentials,
    pub database: u16,
}

/// What kind of servers a URL's hosts are.
#[derive(Clone, PartialEq, Eq)]
pub enum Topology {
    Standalone,
    Cluster,
    Sentinel { name: String, credentials: Credentials },
}

/// One server's address.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Host {
    pub name: String,
    pub port: u16,
}

#[derive(Clone, Default, PartialEq, Eq)]
pub struct Credentials {
    pub user: Option<String>,
    pub password: Option<String>,
}

impl RedisUrl {
    /// The error completes the sentence "the store's URL ...".
    pub fn parse(url: &str) -> Result<Self, &'static str> {
        let (scheme, rest) = url.trim().split_once("://").unwrap_or_default();
        let (transport, kind) = scheme.split_once('+').unwrap_or((scheme, ""));
        if !matches!((transport, kind), ("redis" | "rediss", "" | "cluster" | "sentinel")) {
            return Err("must start with redis://, redis+cluster:// or redis+sentinel://, or \
                        with rediss in place of redis for TLS");
        }
        // The last `@` ends the login, so that a password works as it was pasted.
        let (credentials, rest) = rest.rsplit_once('@').unwrap_or(("", rest));
        if credentials.contains("?sentinel_") {
            return Err("has an @ in an option; write %40 in its place");
        }
        let (rest, options) = rest.split_once('?').unwrap_or((rest, ""));
        let (hosts, path) = rest.split_once('/').unwrap_or((rest, ""));
        let path = path.trim_end_matches('/');
        let (topology, database) = match kind {
            "sentinel" => match path.split_once('/').unwrap_or((path, "")) {
                ("", _) => return Err("names no primary; write redis+sentinel://HOSTS/NAME"),
                (name, database) => {
                    let (name, credentials) =
                        (decode(name).unwrap_or_default(), sentinel(options)?);
                    (Topology::Sentinel { name, credentials }, database)
                }
            },
            _ if !options.is_empty() => {
                return Err("takes no options after a ?; write them in the `store` map");
            }
            "cluster" if !matches!(path, "" | "0") => {
                return Err("names a database, and a Cluster has only one; use `store.prefix`");
            }
            "cluster" => (Topology::Cluster, ""),
            _ if hosts.contains(',') => {
                return Err("has several hosts; write redis+cluster:// or redis+sentinel://");
            }
            _ => (Topology::Standalone, path),
        };
        let port = if kind == "sentinel" { SENTINEL_PORT } else { REDIS_PORT };
        // As with redis-cli, a login with no colon is a password.
        let (user, password) = credentials.split_once(':').unwrap_or(("", credentials));
        Ok(Self {
            topology,
            hosts: hosts
                .split(',')
                .map(|host| Host::parse(host, port))
                .collect::<Result<_, _>>()?,
            tls: transport == "rediss",
            credentials: Credentials { user: decode(user), password: decode(password) },
            database: match database {
                "" => 0,
                number => number.parse().map_err(|_| "has a database that is not a number")?,
            },
        })
    }
}

fn sentinel(options: &str) -> Result<Credentials, &'static str> {
    let mut credentials = Credentials::default();
    for option in options.split('&').filter(|option| !option.is_empty()) {
        match option.split_once('=') {
            Some(("sentinel_user", user)) => credentials.user = decode(user),
            Some(("sentinel_password", password)) => credentials.password = decode(password),
            _ => return Err("has an option other than sentinel_user and sentinel_password"),
        }
    }
    Ok(credentials)
}

fn decode(text: &str) -> Option<String> {
    (!text.is_empty()).then(|| percent_decode_str(text).decode_utf8_lossy().into_owned())
}

impl Host {
    /// The address that this server gave for another. A Cluster leaves out a name that it does not
    /// know, which means the same machine.
    pub fn peer(&self, name: &str, port: u16) -> Self {
        let name =
            if matches!(name, "" | "?") { &self.name } else { name.trim_matches(['[', ']']) };
        Self { name: name.into(), port }
    }

    fn parse(text: &str, default_port: u16) -> Result<Self, &'static str> {
        let text = text.trim();
        let (name, port) = match text.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
            Some((name, rest)) => (name, rest.strip_prefix(':').unwrap_or(rest)),
            None => text.split_once(':').unwrap_or((text, "")),
        };
        let port = match port {
            "" => Some(default_port),
            port => port.parse().ok().filter(|port| *port != 0),
        };
        match port {
            _ if name.is_empty() => Err("lacks a host; write an IPv6 address in brackets"),
            Some(port) => Ok(Self { name: name.into(), port }),
            None => Err("has a port that is not a number from 1 to 65535"),
        }
    }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} port {}", self.name, self.port)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hosts(address: &RedisUrl) -> Vec<String> {
        address.hosts.iter().map(Host::to_string).collect()
    }

    #[test]
    fn a_password_reads_pasted_or_percent_encoded() {
        for url in ["rediss://me:a@b/c?d@[::1]:7000/3", "rediss://me:a%40b%2Fc%3Fd@[::1]:7000/3/"] {
            let address = RedisUrl::parse(url).unwrap();
            assert_eq!(address.credentials.user.as_deref(), Some("me"));
            assert_eq!(address.credentials.password.as_deref(), Some("a@b/c?d"));
            assert_eq!(hosts(&address), ["::1 port 7000"]);
            assert!(address.tls && address.database == 3);
        }
    }

    #[test]
    fn sentinels_have_their_own_port_and_login() {
        let address =
            RedisUrl::parse("redis+sentinel://a, b:1/main/2?sentinel_password=x").unwrap();
        assert_eq!(hosts(&address), ["a port 26379", "b port 1"]);
        let credentials = Credentials { user: None, password: Some("x".into()) };
        assert!(address.topology == Topology::Sentinel { name: "main".into(), credentials });
        assert_eq!(address.database, 2);
    }

    #[test]
    fn a_wrong_url_says_what_is_wrong() {
        for (url, cause) in [
            ("redis+shard://a", "must start with"),
            ("redis://", "lacks a host"),
            ("redis://a:port", "port"),
            ("redis://a,b", "several hosts"),
            ("redis://a/main", "database"),
            ("redis://a?timeout=1", "no options"),
            ("redis+cluster://a/1", "only one"),
            ("redis+sentinel://a", "no primary"),
            ("redis+sentinel://a/main?password=x", "option other than"),
            ("redis+sentinel://a/main?sentinel_password=x@y", "%40"),
        ] {
            assert!(RedisUrl::parse(url).err().unwrap().contains(cause), "{url}");
        }
    }
}
