//! Where an NBD server listens, as people write it.

use std::fmt;
use std::net::{SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::str::FromStr;

/// A TCP or Unix socket address: `HOST:PORT`, `unix:PATH` or an absolute path.
///
/// Parsing looks up a host name, and so may block.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Address {
    /// A TCP address.
    Tcp(SocketAddr),
    /// The path of a Unix socket.
    Unix(PathBuf),
}

/// Why text is not an [`Address`].
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{text:?} is not an NBD address ({cause}); write HOST:PORT, unix:PATH or an absolute path")]
pub struct AddressError {
    text: String,
    cause: String,
}

impl FromStr for Address {
    type Err = AddressError;

    fn from_str(text: &str) -> Result<Self, AddressError> {
        let error = |cause: &str| AddressError { text: text.to_owned(), cause: cause.to_owned() };
        match text.strip_prefix("unix:") {
            Some("") => Err(error("the path is empty")),
            Some(path) if path.starts_with("//") && !path.starts_with("///") => {
                Err(error("two slashes would put the socket in the root directory"))
            }
            Some(path) => Ok(Self::Unix(path.into())),
            None if text.starts_with('/') => Ok(Self::Unix(text.into())),
            None => {
                let found = text.to_socket_addrs().map_err(|cause| error(&cause.to_string()))?;
                // Resolvers differ on whether `localhost` is ::1 first, and IPv6 may be off.
                let first = found.min_by_key(SocketAddr::is_ipv6);
                first.map(Self::Tcp).ok_or_else(|| error("the host has no address"))
            }
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => write!(f, "{address}"),
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_prints_as_text_that_parses_back() {
        for (text, printed) in [
            ("127.0.0.1:10809", "127.0.0.1:10809"),
            ("localhost:0", "127.0.0.1:0"),
            ("[::1]:7", "[::1]:7"),
            ("unix:run/a:b.sock", "unix:run/a:b.sock"),
            ("/run/nbd.sock", "unix:/run/nbd.sock"),
        ] {
            let address: Address = text.parse().unwrap();
            assert_eq!(address.to_string(), printed);
            assert_eq!(printed.parse(), Ok(address));
        }
    }

    #[test]
    fn bad_addresses_are_quoted_with_the_forms_to_use() {
        for text in ["", "unix:", "unix://nbd.sock", "nbd.sock", "127.0.0.1", "127.0.0.1:65536"] {
            let error = text.parse::<Address>().unwrap_err().to_string();
            assert!(error.contains(&format!("{text:?}")) && error.contains("HOST:PORT"), "{error}");
        }
    }
}
