//! Where a member is reached, and so where it listens unless told otherwise.

use std::{
    fmt,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    str::FromStr,
};

/// A host name or IP address, and a port. It prints as `host:port`, with IPv6 in brackets.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Address {
    host: Host,
    port: u16,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum Host {
    Ip(IpAddr),
    Name(String),
}

impl Address {
    /// Parses `host:port`, or a bare host if there is a `default_port`.
    pub fn parse(text: &str, default_port: Option<u16>) -> Result<Self, String> {
        let text = text.trim();
        let bad = |why: &str| format!("{text:?} is not an address: {why}");
        if text.contains('/') {
            return Err(bad("write host:port, with no scheme or path"));
        }
        let (host, port) = match text.rsplit_once(':') {
            Some((host, port)) if host.ends_with(']') || !host.contains(':') => (host, Some(port)),
            _ => (text, None),
        };
        let port = match port {
            Some(port) => port.parse().ok().filter(|&port| port != 0),
            None => Some(default_port.ok_or_else(|| {
                bad("it needs a port, as in example.org:7001, 10.0.0.1:7001 or [fd00::1]:7001")
            })?),
        };
        let port = port.ok_or_else(|| bad("the port must be 1 to 65535"))?;
        let bare = host.strip_prefix('[').and_then(|host| host.strip_suffix(']')).unwrap_or(host);
        let host = match bare.parse::<IpAddr>() {
            Ok(ip) if ip.is_unspecified() => {
                return Err(bad("nobody can dial it; a wildcard belongs in `listen`"));
            }
            Ok(ip) => Host::Ip(ip),
            Err(_) if is_host_name(host) => Host::Name(host.to_lowercase()),
            Err(_) => return Err(bad("the host is neither a name nor an IP address")),
        };
        Ok(Self { host, port })
    }

    /// The name or IP address, without brackets.
    pub fn host(&self) -> String {
        match &self.host {
            Host::Ip(ip) => ip.to_string(),
            Host::Name(name) => name.clone(),
        }
    }

    /// The port.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// Where a member with this address listens by default; bind the first that works.
    ///
    /// A loopback address stays private. Any other may be a name or sit behind address
    /// translation, so the member listens on every interface.
    pub fn default_listen(&self) -> Vec<SocketAddr> {
        let (any_v4, any_v6) = (Ipv4Addr::UNSPECIFIED.into(), Ipv6Addr::UNSPECIFIED.into());
        let ips = match &self.host {
            Host::Ip(ip) if ip.is_loopback() => vec![*ip],
            Host::Ip(IpAddr::V4(_)) => vec![any_v4],
            Host::Ip(IpAddr::V6(_)) => vec![any_v6],
            Host::Name(name) if name == "localhost" => vec![Ipv4Addr::LOCALHOST.into()],
            // The IPv6 wildcard takes both families, on a machine that has IPv6.
            Host::Name(_) => vec![any_v6, any_v4],
        };
        ips.into_iter().map(|ip| SocketAddr::new(ip, self.port)).collect()
    }
}

fn is_host_name(host: &str) -> bool {
    let is_label = |label: &str| {
        (1..=63).contains(&label.len())
            && !label.starts_with('-')
            && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
    };
    let mistyped_ip = host.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.');
    !mistyped_ip && host.strip_suffix('.').unwrap_or(host).split('.').all(is_label)
}

impl From<SocketAddr> for Address {
    fn from(address: SocketAddr) -> Self {
        Self { host: Host::Ip(address.ip()), port: address.port() }
    }
}

impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Self::parse(text, None)
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.host {
            Host::Ip(ip) => SocketAddr::new(*ip, self.port).fmt(f),
            Host::Name(name) => write!(f, "{name}:{}", self.port),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_and_both_families_parse_with_or_without_a_port() {
        for (text, address, listen) in [
            ("Node-1.example", "node-1.example:7", "[::]:7"),
            ("localhost:9", "localhost:9", "127.0.0.1:9"),
            ("10.0.0.1:9", "10.0.0.1:9", "0.0.0.0:9"),
            ("127.0.0.2", "127.0.0.2:7", "127.0.0.2:7"),
            ("fd00::1", "[fd00::1]:7", "[::]:7"),
            ("[fd00::1]", "[fd00::1]:7", "[::]:7"),
            ("[::1]:9", "[::1]:9", "[::1]:9"),
        ] {
            let parsed = Address::parse(text, Some(7)).unwrap();
            assert_eq!(parsed.to_string(), address);
            assert_eq!(parsed.default_listen()[0].to_string(), listen);
        }
    }

    #[test]
    fn what_cannot_be_dialled_is_refused() {
        for bad in ["a", ":1", "a:0", "a:70000", "0.0.0.0:1", "10.0.0.256:1", "a b:1", "tcp://a:1"]
        {
            assert!(bad.parse::<Address>().is_err(), "{bad}");
        }
    }
}
