//! The caller's end of a connection.

use std::io;
use std::task::Poll;
use std::time::Duration;

use ballast_model::name::Name;
use ballast_nbd::polling;
use ballast_proto::peer as wire;
use ballast_tls::{Credentials, Expected, LocalUsers, Protocol, Socket};
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::time::timeout;
use tonic::Status;

use super::Call;
use super::frames::{self, Framed, Reader};
use crate::peer::{Messages, Network, Received};

/// It covers the TLS handshake.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);

/// Dials peers, with TLS if it has credentials, and otherwise only those of users that it trusts.
pub(crate) struct Tcp(pub Option<Credentials>, pub LocalUsers);

impl Tcp {
    /// Calls the node that the first of `requests` is for.
    ///
    /// Requests are sent by whoever polls the responses, which spares each a trip through another
    /// task. Dropping the responses hangs up.
    async fn call<C: Call, R: Framed>(
        &self,
        address: &str,
        mut requests: Messages<C>,
    ) -> Result<Received<R>, Status> {
        let first = requests.next().await;
        let peer = first.as_ref().and_then(|first| first.caller()?.to_node.parse().ok());
        let peer = peer.ok_or_else(|| Status::cancelled("the call ended before it began"))?;
        let socket = timeout(CONNECT_TIMEOUT, self.connect(address, peer))
            .await
            .map_err(|_| Status::unavailable("timed out connecting"))?
            .map_err(|error| Status::unavailable(error.to_string()))?;
        let (reader, mut writer) = tokio::io::split(socket);
        let send_all = async move {
            writer.write_all(C::PREFACE).await?;
            frames::send(&mut writer, stream::iter(first).chain(requests).map(Ok)).await
        };
        let (mut sending, mut responses) =
            (send_all.boxed().fuse(), Reader::new(reader).into_stream());
        let pump = stream::poll_fn(move |context| -> Poll<Option<Result<R, Status>>> {
            // A write fails only on a broken connection, and what is left to read says why.
            let _ = sending.poll_unpin(context);
            responses.poll_next_unpin(context)
        });
        Ok(pump.boxed())
    }

    async fn connect(&self, address: &str, peer: Name) -> io::Result<Box<dyn Socket>> {
        let stream = TcpStream::connect(address).await?;
        stream.set_nodelay(true)?;
        polling::watch(&stream);
        Ok(match &self.0 {
            Some(tls) => {
                Box::new(tls.connect(stream, Protocol::Peer, &Expected::Node(peer)).await?)
            }
            None => {
                self.1.trust_server(&stream).await.inspect_err(|cause| {
                    tracing::warn!(target: "audit", %peer, %cause, "refused to call a peer");
                })?;
                Box::new(stream)
            }
        })
    }
}

#[tonic::async_trait]
impl Network for Tcp {
    async fn exchange(
        &self,
        address: &str,
        requests: Messages<wire::ExchangeRequest>,
    ) -> Result<Received<wire::ExchangeResponse>, Status> {
        self.call(address, requests).await
    }

    async fn adopt(
        &self,
        address: &str,
        owned_volume: Messages<wire::AdoptRequest>,
    ) -> Result<(), Status> {
        match self.call(address, owned_volume).await?.try_next().await? {
            Some(wire::AdoptResponse {}) => Ok(()),
            None => Err(Status::unavailable("it did not confirm the handover")),
        }
    }
}
