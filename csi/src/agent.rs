//! The node's agent, as the driver reaches it: NBD on a Unix socket. A mapping can use TCP instead.

use ballast_nbd::Address;
use ballast_nbd::client::{self, Client, ClientError, KernelSocket};

use crate::names::Attachment;

#[derive(Debug, Clone)]
pub struct Agent {
    pub address: Address,
}

impl Agent {
    pub async fn open(&self, attachment: &Attachment) -> Result<Client, ClientError> {
        Client::connect(&self.address, &attachment.to_string()).await
    }

    pub async fn open_for_kernel(
        &self,
        attachment: &Attachment,
    ) -> Result<KernelSocket, ClientError> {
        let Address::Unix(socket) = &self.address else {
            let why = "a device of the nbd driver needs a Unix socket".to_owned();
            return Err(ClientError::Connect(self.address.clone(), why));
        };
        client::open_for_kernel(socket, &attachment.to_string()).await
    }

    pub async fn size_bytes(&self, attachment: &Attachment) -> Result<u64, ClientError> {
        client::export_size_bytes(&self.address, &attachment.to_string()).await
    }
}
