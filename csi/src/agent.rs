//! The node's agent, as the driver reaches it: NBD on a Unix socket.

use std::path::PathBuf;

use ballast_nbd::Address;
use ballast_nbd::client::{self, Client, ClientError, KernelSocket};

use crate::names::Attachment;

#[derive(Debug, Clone)]
pub struct Agent {
    pub socket: PathBuf,
}

impl Agent {
    pub async fn open(&self, attachment: &Attachment) -> Result<Client, ClientError> {
        Client::connect(&Address::Unix(self.socket.clone()), &attachment.to_string()).await
    }

    pub async fn open_for_kernel(
        &self,
        attachment: &Attachment,
    ) -> Result<KernelSocket, ClientError> {
        client::open_for_kernel(&self.socket, &attachment.to_string()).await
    }
}
