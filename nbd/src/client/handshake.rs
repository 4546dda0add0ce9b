//! The client's side of the handshake.

use std::io;

use ballast_tls::{Credentials, Expected, Protocol, Role, Socket, TlsStream};
use bytes::{Buf, BufMut};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::{ClientError, read_metadata};
use crate::wire::{self, allocation, handshake_flag, info, magic, opt, rep};

/// What a server says of an export that it has opened.
#[derive(Debug, Clone, Copy)]
pub struct Opened {
    pub size_bytes: u64,
    pub flags: u16,
}

/// An error reply to an option.
struct Refusal {
    kind: u32,
    cause: String,
}

pub async fn greet<S: Socket>(mut stream: S) -> io::Result<S> {
    if stream.read_u64().await? != magic::GREETING
        || stream.read_u64().await? != magic::OPTION
        || stream.read_u16().await? & handshake_flag::FIXED_NEWSTYLE == 0
    {
        return Err(wire::violation("the greeting is not that of fixed newstyle NBD"));
    }
    stream.write_u32(handshake_flag::FIXED_NEWSTYLE.into()).await?;
    Ok(stream)
}

/// A server that declines is left, since its answer may be forged to get plain text.
pub async fn start_tls(
    mut stream: TcpStream,
    tls: &Credentials,
) -> io::Result<TlsStream<TcpStream>> {
    match ask(&mut stream, opt::STARTTLS, &[]).await? {
        Ok(_) => tls.connect(stream, Protocol::Nbd, &Expected::Role(Role::Agent)).await,
        Err(Refusal { cause, .. }) => {
            leave(&mut stream).await;
            Err(wire::violation(format!("it declines TLS: {cause}")))
        }
    }
}

/// Opens an export with structured replies and, if the server has it, block status.
pub async fn negotiate<S: Socket>(
    stream: &mut S,
    export: &str,
) -> io::Result<Result<Opened, ClientError>> {
    if let Err(refusal) = ask(stream, opt::STRUCTURED_REPLY, &[]).await? {
        leave(stream).await;
        return Ok(Err(refusal.into()));
    }
    let one_query = 1_u32.to_be_bytes().to_vec();
    let contexts = [string(export.as_bytes()), one_query, string(allocation::NAME)].concat();
    // After a refusal only calls for extents fail, unless its cause also refuses the export.
    let _ = ask(stream, opt::SET_META_CONTEXT, &contexts).await?;
    go(stream, export).await
}

/// Ends the handshake by opening an export.
pub async fn go<S: Socket>(
    stream: &mut S,
    export: &str,
) -> io::Result<Result<Opened, ClientError>> {
    describe(stream, opt::GO, export).await
}

/// Asks about an export without opening it, and aborts the handshake.
pub async fn inquire<S: Socket>(
    mut stream: S,
    export: &str,
) -> io::Result<Result<Opened, ClientError>> {
    let described = describe(&mut stream, opt::INFO, export).await?;
    if described.is_ok() {
        leave(&mut stream).await;
    }
    Ok(described)
}

async fn describe<S: Socket>(
    stream: &mut S,
    option: u32,
    export: &str,
) -> io::Result<Result<Opened, ClientError>> {
    match ask(stream, option, &[string(export.as_bytes()), vec![0, 0]].concat()).await? {
        Ok(Some(opened)) => Ok(Ok(opened)),
        Ok(None) => Err(wire::violation("the server did not give the export's size")),
        Err(refusal) => {
            leave(stream).await;
            Ok(Err(refusal.into()))
        }
    }
}

impl From<Refusal> for ClientError {
    fn from(Refusal { kind, cause }: Refusal) -> Self {
        if kind == rep::ERR_SUPERSEDED { Self::Superseded(cause) } else { Self::Refused(cause) }
    }
}

fn string(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u32).to_be_bytes(), bytes].concat()
}

/// Sends an option. Returns whatever the replies say of an export.
async fn ask<S: Socket>(
    stream: &mut S,
    option: u32,
    data: &[u8],
) -> io::Result<Result<Option<Opened>, Refusal>> {
    send_option(stream, option, data).await?;
    let mut opened = None;
    loop {
        if stream.read_u64().await? != magic::OPTION_REPLY || stream.read_u32().await? != option {
            return Err(wire::violation("a reply is not to the option that was sent"));
        }
        let (kind, len) = (stream.read_u32().await?, stream.read_u32().await?);
        let metadata = read_metadata(stream, len).await?;
        if kind == rep::ACK {
            return Ok(Ok(opened));
        } else if kind & rep::ERROR_BIT != 0 {
            return Ok(Err(Refusal { kind, cause: String::from_utf8_lossy(&metadata).into() }));
        } else if kind == rep::INFO
            && let Some(mut fields) = metadata.strip_prefix(&info::EXPORT.to_be_bytes())
        {
            opened =
                Some(Opened { size_bytes: fields.try_get_u64()?, flags: fields.try_get_u16()? });
        }
    }
}

/// Aborts the handshake. Errors are ignored, because the caller reports the earlier refusal.
async fn leave<S: Socket>(stream: &mut S) {
    let _ = send_option(stream, opt::ABORT, &[]).await;
    let _ = stream.shutdown().await;
}

async fn send_option<S: Socket>(stream: &mut S, option: u32, data: &[u8]) -> io::Result<()> {
    let mut message = Vec::new();
    message.put_u64(magic::OPTION);
    message.put_u32(option);
    message.put_u32(data.len() as u32);
    message.put_slice(data);
    stream.write_all(&message).await?;
    stream.flush().await
}
