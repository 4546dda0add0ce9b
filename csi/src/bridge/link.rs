//! A connection to a volume that outlasts restarts of the agent.
//!
//! A request that got no answer is sent again. One that got an error never is: the agent fails
//! only one flush for writes that a machine lost, and a second try would hide the loss.

use std::time::Duration;

use ballast_nbd::client::{Client, ClientError};
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep};

use crate::agent::Agent;
use crate::names::Attachment;

const RETRY_PAUSE: Duration = Duration::from_millis(200);

pub struct Link {
    agent: Agent,
    attachment: Attachment,
    reconnect_timeout: Duration,
    /// Held while reconnecting, so that the other requests wait for that one attempt.
    connection: Mutex<Connection>,
}

struct Connection {
    client: Client,
    /// Counts connections, so that a late failure of an old one is not blamed on this one.
    serial: u64,
    lost_at: Option<Instant>,
}

impl Link {
    pub fn new(
        agent: Agent,
        attachment: Attachment,
        client: Client,
        reconnect_timeout: Duration,
    ) -> Self {
        let connection = Mutex::new(Connection { client, serial: 0, lost_at: None });
        Self { agent, attachment, reconnect_timeout, connection }
    }

    pub async fn call<T, F>(&self, request: impl Fn(Client) -> F) -> Result<T, ClientError>
    where
        F: Future<Output = Result<T, ClientError>>,
    {
        let (mut failed_on, mut first_failure) = (None, None);
        loop {
            let (client, serial) = self.connected(failed_on).await?;
            match request(client).await {
                Err(ClientError::Disconnected(_))
                    if first_failure.get_or_insert_with(Instant::now).elapsed()
                        < self.reconnect_timeout =>
                {
                    failed_on = Some(serial);
                }
                outcome => return outcome,
            }
        }
    }

    /// Once the timeout has passed, each request still makes one attempt.
    async fn connected(&self, failed_on: Option<u64>) -> Result<(Client, u64), ClientError> {
        let mut connection = self.connection.lock().await;
        if failed_on == Some(connection.serial) && connection.lost_at.is_none() {
            tracing::warn!(volume = %self.attachment, "lost the connection to the agent");
            connection.lost_at = Some(Instant::now());
        }
        while let Some(lost_at) = connection.lost_at {
            match self.agent.open(&self.attachment).await {
                Ok(client) => {
                    tracing::info!(volume = %self.attachment, "reconnected");
                    *connection =
                        Connection { client, serial: connection.serial + 1, lost_at: None };
                }
                Err(error @ ClientError::Superseded(_)) => return Err(error),
                Err(error) if lost_at.elapsed() >= self.reconnect_timeout => return Err(error),
                Err(_) => sleep(RETRY_PAUSE).await,
            }
        }
        Ok((connection.client.clone(), connection.serial))
    }
}
