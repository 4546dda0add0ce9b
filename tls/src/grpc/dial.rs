//! Makes channels whose every connection, the later ones too, checks who answers.

use std::io;
use std::task::{Context, Poll};
use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use hyper_util::rt::TokioIo;
use tokio::io::AsyncBufReadExt;
use tokio::net::TcpStream;
use tokio::time::timeout;
use tonic::transport::{Channel, Endpoint, Error, Uri};

use crate::{Credentials, Expected, LocalUsers, Protocol, Socket};

/// How long to wait for a server's first byte. Some servers wait for the client to send first.
const FIRST_BYTE_TIMEOUT: Duration = Duration::from_secs(1);

/// How to reach one kind of server. An endpoint's connect timeout covers the TLS handshake.
#[derive(Debug, Clone)]
pub struct Dialer(Check);

/// How a server is told from an impostor.
#[derive(Debug, Clone)]
enum Check {
    Certificate(Credentials, Expected),
    User(LocalUsers),
}

impl Dialer {
    /// Dials with TLS and insists on `expected`, or in plain text without credentials.
    pub fn new(tls: Option<&Credentials>, expected: Expected) -> Self {
        Self(match tls {
            Some(tls) => Check::Certificate(tls.clone(), expected),
            None => Check::User(LocalUsers::Any),
        })
    }

    /// The same, but without TLS a server on loopback must be one that `users` trusts.
    pub fn trusting(self, users: LocalUsers) -> Self {
        match self.0 {
            Check::User(_) => Self(Check::User(users)),
            Check::Certificate(..) => self,
        }
    }

    /// Connects now.
    pub async fn connect(&self, endpoint: &Endpoint) -> Result<Channel, Error> {
        match &self.0 {
            Check::User(LocalUsers::Any) => endpoint.connect().await,
            check => endpoint.connect_with_connector(check.clone()).await,
        }
    }

    /// Connects at the first call.
    pub fn connect_lazy(&self, endpoint: &Endpoint) -> Channel {
        match &self.0 {
            Check::User(LocalUsers::Any) => endpoint.connect_lazy(),
            check => endpoint.connect_with_connector_lazy(check.clone()),
        }
    }
}

impl Check {
    async fn open(self, uri: Uri) -> io::Result<TokioIo<Box<dyn Socket>>> {
        let address = uri.authority().ok_or(io::ErrorKind::InvalidInput)?;
        let stream = TcpStream::connect(address.as_str()).await?;
        stream.set_nodelay(true)?;
        Ok(TokioIo::new(match self {
            Self::Certificate(tls, expected) => {
                let mut stream = tls.connect(stream, Protocol::Grpc, &expected).await?;
                // An HTTP/2 server sends its settings, or else the alert that refuses our
                // certificate. Read by HTTP/2, that alert would show as a closed connection.
                if let Ok(Err(error)) = timeout(FIRST_BYTE_TIMEOUT, stream.fill_buf()).await {
                    return Err(Credentials::explain_late_refusal(error));
                }
                Box::new(stream)
            }
            Self::User(users) => {
                users.trust_server(&stream).await?;
                Box::new(stream)
            }
        }))
    }
}

impl tower::Service<Uri> for Check {
    type Response = TokioIo<Box<dyn Socket>>;
    type Error = io::Error;
    type Future = BoxFuture<'static, io::Result<Self::Response>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, uri: Uri) -> Self::Future {
        self.clone().open(uri).boxed()
    }
}
