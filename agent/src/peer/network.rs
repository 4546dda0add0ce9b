//! How messages get to a peer. A simulated network can stand in for the real one.

use ballast_proto::peer as wire;
use futures::stream::BoxStream;
use tonic::Status;

/// Messages that arrive in order, until the connection ends.
pub(crate) type Messages<T> = BoxStream<'static, T>;

/// Messages as their receiver sees them: an error ends them.
pub(crate) type Received<T> = Messages<Result<T, Status>>;

/// The calls between agents. Each makes a connection of its own to `address`.
#[tonic::async_trait]
pub(crate) trait Network: Send + Sync {
    async fn exchange(
        &self,
        address: &str,
        requests: Messages<wire::ExchangeRequest>,
    ) -> Result<Received<wire::ExchangeResponse>, Status>;

    async fn adopt(
        &self,
        address: &str,
        owned_volume: Messages<wire::AdoptRequest>,
    ) -> Result<(), Status>;
}
