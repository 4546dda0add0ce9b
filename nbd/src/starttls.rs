//! The handshake before TLS, in the protocol's FORCEDTLS mode.
//!
//! Nothing is revealed or agreed here but the client's flags. It never reads past an option, so
//! plain text that follows `STARTTLS` reaches TLS and fails there.

use std::io;

use ballast_tls::Socket;
use tokio::io::AsyncWriteExt;

use super::handshake::{self, ClientFlags, MAX_OPTIONS, MAX_SKIPPED_OPTION_BYTES};
use super::wire::{self, opt, rep};

const ADVICE: &str = "this server requires TLS and a client certificate; use nbds://";

/// Greets the client and refuses its options until it asks for TLS. `None` if it leaves first.
pub async fn require<S: Socket>(stream: &mut S) -> io::Result<Option<ClientFlags>> {
    let flags = handshake::greet(stream).await?;
    if !flags.fixed_newstyle {
        return Err(wire::violation(
            "the client lacks the fixed newstyle handshake that TLS needs",
        ));
    }
    let mut was_refused = false;
    for _ in 0..MAX_OPTIONS {
        let (option, len, _) = match handshake::read_option(stream).await {
            Err(_) if was_refused => break,
            read => read?,
        };
        let (kind, message) = match (option, len) {
            // The protocol has no error reply to this option.
            (opt::EXPORT_NAME, _) => break,
            (opt::STARTTLS, 0) | (opt::ABORT, _) => (rep::ACK, ""),
            (opt::STARTTLS, _) => (rep::ERR_INVALID, "STARTTLS carries no data"),
            _ => (rep::ERR_TLS_REQD, ADVICE),
        };
        stream.write_all(&handshake::reply(option, kind, message.as_bytes())).await?;
        match (option, kind) {
            (opt::STARTTLS, rep::ACK) => return Ok(Some(flags)),
            (opt::ABORT, _) if !was_refused => return Ok(None),
            (opt::ABORT, _) => break,
            _ if len > MAX_SKIPPED_OPTION_BYTES => break,
            _ => was_refused = true,
        }
    }
    Err(wire::violation("the client does not start TLS"))
}
