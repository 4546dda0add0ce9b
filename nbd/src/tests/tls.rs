//! A listener with TLS, on real sockets.

use std::sync::Arc;
use std::time::Duration;

use ballast_tls::{Authority, Credentials, Expected, Protocol, Role, TlsStream, Validity};
use tempfile::TempDir;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_util::sync::CancellationToken;

use super::memory::Memory;
use super::raw::*;
use crate::client::{Client, ClientError};
use crate::{Address, Listener, Server};

struct Site {
    address: Address,
    memory: Arc<Memory>,
    client: Credentials,
    _dir: TempDir,
}

impl Site {
    async fn start(with_tls: bool) -> Self {
        let (ca, dir) = (Authority::generate().unwrap(), TempDir::new().unwrap());
        let [agent, client] = ["agent/n1", "client/vm"].map(|who| {
            let validity = Validity::lasting(Duration::from_secs(3600));
            let issued = ca.issue(&who.parse().unwrap(), &[], validity).unwrap();
            Credentials::load(issued.write(&dir.path().join(who)).unwrap()).unwrap()
        });
        let listener = Listener::bind(&"127.0.0.1:0".parse().unwrap()).await.unwrap();
        let (address, memory) = (listener.address(), Memory::new());
        let server = Server::new(Arc::new(memory.clone()), with_tls.then_some(agent));
        tokio::spawn(Arc::new(server).serve(listener, CancellationToken::new()));
        Self { address, memory, client, _dir: dir }
    }

    async fn greeted(&self, flags: u32) -> TcpStream {
        let mut stream = TcpStream::connect(self.address.to_string()).await.unwrap();
        stream.read_exact(&mut [0; 18]).await.unwrap();
        stream.write_u32(flags).await.unwrap();
        stream
    }

    async fn upgrade(&self, mut stream: TcpStream) -> TlsStream<TcpStream> {
        assert_eq!(ask(&mut stream, STARTTLS, &[]).await, [(ACK, vec![])]);
        self.client.connect(stream, Protocol::Nbd, &Expected::Role(Role::Agent)).await.unwrap()
    }
}

async fn ask<S>(stream: &mut S, number: u32, data: &[u8]) -> Vec<(u32, Vec<u8>)>
where
    S: AsyncRead + AsyncWrite + Unpin,
{
    stream.write_all(&option(number, data)).await.unwrap();
    let mut replies = Vec::new();
    while replies.last().is_none_or(|&(kind, _)| kind != ACK && kind < 1 << 31) {
        stream.read_exact(&mut [0; 12]).await.unwrap();
        let kind = stream.read_u32().await.unwrap();
        let mut data = vec![0; stream.read_u32().await.unwrap() as usize];
        stream.read_exact(&mut data).await.unwrap();
        replies.push((kind, data));
    }
    replies
}

fn kinds(replies: Vec<(u32, Vec<u8>)>) -> Vec<u32> {
    replies.into_iter().map(|(kind, _)| kind).collect()
}

async fn rest(mut stream: TcpStream) -> Vec<u8> {
    let mut rest = Vec::new();
    stream.read_to_end(&mut rest).await.unwrap();
    rest
}

#[tokio::test]
async fn nothing_is_revealed_or_agreed_before_tls() {
    let site = Site::start(true).await;
    let mut plain = site.greeted(3).await;
    for (number, data) in [
        (LIST, vec![]),
        (INFO, go_data("a")),
        (GO, go_data("a")),
        (STRUCTURED_REPLY, vec![]),
        (99, vec![]),
    ] {
        assert_eq!(kinds(ask(&mut plain, number, &data).await), [TLS_REQD]);
    }
    assert_eq!(kinds(ask(&mut plain, STARTTLS, b"x").await), [INVALID]);
    let mut secure = site.upgrade(plain).await;
    assert_eq!(kinds(ask(&mut secure, STARTTLS, &[]).await), [INVALID]);
    assert_eq!(kinds(ask(&mut secure, SET_META_CONTEXT, &queries("a", &[])).await), [INVALID]);

    let mut by_name = site.greeted(3).await;
    by_name.write_all(&option(EXPORT_NAME, b"a")).await.unwrap();
    assert_eq!(rest(by_name).await, b"");
    assert_eq!(rest(site.greeted(0).await).await, b"");
}

#[tokio::test]
async fn plain_text_behind_starttls_is_not_taken_as_an_option() {
    let site = Site::start(true).await;
    let mut stream = site.greeted(3).await;
    stream.write_all(&[option(STARTTLS, &[]), option(LIST, &[])].concat()).await.unwrap();
    let answer = rest(stream).await;
    assert_eq!(answer[8..20], be!(STARTTLS, ACK, 0_u32));
    assert_eq!((answer[20], answer.len()), (21, 27), "one TLS alert, and no more");
}

#[tokio::test]
async fn a_volume_that_does_not_allow_the_client_looks_like_none() {
    let site = Site::start(true).await;
    let mut stream = site.upgrade(site.greeted(3).await).await;
    assert_eq!(ask(&mut stream, LIST, &[]).await, [(2, b"\0\0\0\x01a".to_vec()), (ACK, vec![])]);
    for name in ["b", "c"] {
        let message = format!("there is no volume named {name:?} that allows client/vm");
        for (number, data) in
            [(INFO, go_data(name)), (GO, go_data(name)), (LIST_META_CONTEXT, queries(name, &[]))]
        {
            assert_eq!(ask(&mut stream, number, &data).await, [(UNKNOWN, message.clone().into())]);
        }
    }
    stream.write_all(&option(EXPORT_NAME, b"b")).await.unwrap();
    assert_eq!(stream.read(&mut [0]).await.unwrap(), 0);
}

#[tokio::test]
async fn a_client_is_served_until_the_volume_stops_allowing_it() {
    let site = Site::start(true).await;
    let client = Client::connect_with(&site.address, "a", Some(&site.client)).await.unwrap();
    let data = (0..251).collect::<Vec<u8>>().repeat(5000);
    client.write(7, &data).await.unwrap();
    assert!(client.read(7, data.len() as u32).await.unwrap() == data);
    site.memory.allows.send_replace(false);
    tokio::task::yield_now().await;
    assert!(matches!(client.write(0, b"late").await, Err(ClientError::Disconnected(_))));
    assert!(!site.memory.finished().contains(&"write 0+4".to_owned()));
}

#[tokio::test]
async fn the_client_never_falls_back_to_plain_text() {
    let site = Site::start(false).await;
    let error = Client::connect_with(&site.address, "a", Some(&site.client)).await.unwrap_err();
    assert!(error.to_string().contains("declines TLS: this listener has no TLS"), "{error}");
    let error = Client::connect(&Site::start(true).await.address, "a").await.unwrap_err();
    assert!(error.to_string().contains("requires TLS"), "{error}");
}
