//! Network addresses as people write them.

use std::fmt;
use std::net::{SocketAddr, ToSocketAddrs};
use std::str::FromStr;

use anyhow::ensure;
use tonic::transport::Uri;

/// An address to listen on: `HOST:PORT`, where port 0 asks for a free one.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ListenAddress(pub SocketAddr);

impl FromStr for ListenAddress {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let problem = |cause: &dyn fmt::Display| {
            format!("{text:?} is not an address ({cause}); write HOST:PORT, such as 127.0.0.1:7400")
        };
        let addresses = text.trim().to_socket_addrs().map_err(|error| problem(&error))?;
        // Of a name's addresses, the IPv4 one works on machines where IPv6 is switched off.
        let address = addresses.min_by_key(SocketAddr::is_ipv6);
        address.map(Self).ok_or_else(|| problem(&"the host has no IP address"))
    }
}

/// A server to connect to: `HOST:PORT`, `http://HOST:PORT` or `https://HOST:PORT`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ServerAddress {
    authority: String,
    /// What the scheme says, if there is one.
    wants_tls: Option<bool>,
}

impl ServerAddress {
    /// The address as an `http://` URL. Any TLS runs beneath that.
    pub fn url(&self) -> String {
        format!("http://{}", self.authority)
    }

    /// Certificates decide whether TLS is used, so a scheme must agree with them.
    pub fn check_scheme(&self, has_tls: bool, flag: &str) -> anyhow::Result<()> {
        ensure!(has_tls || self.wants_tls != Some(true), "https://{self} needs TLS; give {flag}");
        ensure!(
            !has_tls || self.wants_tls != Some(false),
            "http://{self} is plain text, but certificates are given for it; write https://{self}"
        );
        Ok(())
    }
}

impl From<SocketAddr> for ServerAddress {
    fn from(address: SocketAddr) -> Self {
        Self { authority: address.to_string(), wants_tls: None }
    }
}

impl FromStr for ServerAddress {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let problem = |cause: &str| {
            format!("{text:?} {cause}; write HOST:PORT, http://HOST:PORT or https://HOST:PORT")
        };
        let trimmed = text.trim().trim_end_matches('/');
        let (authority, wants_tls) = match trimmed.split_once("://") {
            None => (trimmed, None),
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("http") => (rest, Some(false)),
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("https") => (rest, Some(true)),
            Some(_) => return Err(problem("has an unknown scheme")),
        };
        let uri = format!("http://{authority}").parse::<Uri>().ok();
        let uri = uri
            .filter(|uri| uri.host().is_some_and(|host| !host.is_empty()))
            .filter(|_| !authority.contains(['/', '?', '#', '@', ',']))
            .ok_or_else(|| problem("is not one server's address"))?;
        match uri.port_u16() {
            Some(1..) => Ok(Self { authority: authority.to_owned(), wants_tls }),
            _ => Err(problem("needs a port from 1 to 65535")),
        }
    }
}

impl fmt::Display for ServerAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.authority)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_server_is_a_url_or_a_host_and_port() {
        for text in ["c1:7400", " c1:7400 ", "http://c1:7400", "HTTP://c1:7400/"] {
            assert_eq!(text.parse::<ServerAddress>().unwrap().url(), "http://c1:7400");
        }
        assert_eq!("[::1]:9".parse::<ServerAddress>().unwrap().url(), "http://[::1]:9");
    }

    #[test]
    fn a_scheme_must_agree_with_the_certificates() {
        let agrees = |text: &str| {
            let address: ServerAddress = text.parse().unwrap();
            [false, true].map(|has_tls| address.check_scheme(has_tls, "--tls-dir").is_ok())
        };
        assert_eq!(agrees("c1:7400"), [true, true]);
        assert_eq!(agrees("http://c1:7400"), [true, false]);
        assert_eq!(agrees("https://c1:7400"), [false, true]);
    }

    #[test]
    fn bad_servers_say_what_is_wrong() {
        for (text, cause) in [
            ("c1", "needs a port"),
            ("c1:0", "needs a port"),
            ("c1:70000", "needs a port"),
            ("nbd://c1:7400", "unknown scheme"),
            ("", "not one server"),
            (":7400", "not one server"),
            ("c1:7400/v1", "not one server"),
            ("c1:1,c2:2", "not one server"),
        ] {
            let error = text.parse::<ServerAddress>().unwrap_err();
            assert!(error.contains(cause), "{error}");
        }
    }
}
