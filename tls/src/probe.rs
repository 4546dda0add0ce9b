//! Finds out which certificates a gRPC server accepts, without making a call.

use std::io;
use std::sync::Arc;

use rustls::pki_types::ServerName;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use crate::{Credentials, Expected, Protocol};

/// HTTP/2's preface, and a SETTINGS frame that sets nothing.
const GREETING: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0";

impl Credentials {
    /// Whether the server at `address` refuses this certificate, although its own is accepted.
    pub async fn is_refused_at(&self, address: &str, expected: &Expected) -> bool {
        let Ok(stream) = TcpStream::connect(address).await else { return false };
        let Ok(mut stream) = self.connect(stream, Protocol::Grpc, expected).await else {
            return false;
        };
        stream.read_u8().await.is_err_and(|error| {
            let cause = error.get_ref().and_then(|inner| inner.downcast_ref());
            matches!(cause, Some(rustls::Error::AlertReceived(_)))
        })
    }

    /// Whether the server at `address` talks to a client with the certificate of `shown`, or with
    /// none. The server's own certificate must name `host`, and be from one of the CAs of `self`.
    pub async fn would_admit(
        &self,
        address: &str,
        host: &str,
        shown: Option<&Self>,
    ) -> io::Result<bool> {
        let host = ServerName::try_from(host.trim_matches(['[', ']']).to_owned());
        let host = host.map_err(io::Error::other)?;
        let connector = TlsConnector::from(Arc::new(self.client_config_showing(shown)));
        let stream = TcpStream::connect(address).await?;
        // In TLS 1.3 the server judges the client after the client's handshake has ended.
        let talk = async {
            let mut stream = connector.connect(host, stream).await?;
            stream.write_all(GREETING).await?;
            stream.flush().await?;
            stream.read_u8().await
        };
        let Err(error) = talk.await else { return Ok(true) };
        match error.get_ref().and_then(|inner| inner.downcast_ref()) {
            // A server may hang up without sending its alert.
            None | Some(rustls::Error::AlertReceived(_)) => Ok(false),
            Some(_) => Err(crate::explain::handshake(error, "server")),
        }
    }
}
