//! Tells a local user who is not admitted why, in the one way that NBD clients show to people.

use std::io;

use ballast_tls::LocalUsers;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;

use super::handshake::{self, MAX_OPTIONS, MAX_SKIPPED_OPTION_BYTES};
use super::wire::{opt, rep};

/// Passes a client that `users` admits. Any other gets a handshake in which no volume can be opened.
pub async fn unless_admitted(stream: &mut TcpStream, users: LocalUsers) -> io::Result<()> {
    let Err(refusal) = users.admit(stream).await else { return Ok(()) };
    match refuse_options(stream, &refusal.to_string()).await {
        // A health check leaves before it is greeted, which is not worth a warning.
        Err(left) => Err(left),
        Ok(()) => Err(refusal),
    }
}

async fn refuse_options(stream: &mut TcpStream, why: &str) -> io::Result<()> {
    handshake::greet(stream).await?;
    for _ in 0..MAX_OPTIONS {
        let Ok((option, len, _)) = handshake::read_option(stream).await else { break };
        let (kind, message) = match option {
            // The protocol has no error reply to the first, and the second ends the handshake.
            opt::EXPORT_NAME | opt::ABORT => break,
            _ if len > MAX_SKIPPED_OPTION_BYTES => break,
            opt::GO | opt::INFO | opt::LIST | opt::STARTTLS => (rep::ERR_POLICY, why),
            // Clients go on without an option that is unsupported, and so come to the refusal.
            _ => (rep::ERR_UNSUP, why),
        };
        if stream.write_all(&handshake::reply(option, kind, message.as_bytes())).await.is_err() {
            break;
        }
    }
    Ok(())
}
