//! Tells a client why it is refused, without giving it an HTTP/2 server to talk to.
//!
//! A connection that is merely closed reaches the user as "broken pipe". So its first call is
//! answered with a status, in just enough HTTP/2, and nothing that the client sends is kept.

use std::io;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt, copy, sink};
use tokio::time::timeout;
use tonic::Status;

use crate::Socket;

/// How long the client has to make its call and read the answer.
const REFUSAL_TIMEOUT: Duration = Duration::from_secs(2);

const PREFACE_BYTES: u64 = 24;
const HEADERS: u8 = 1;
const SETTINGS: u8 = 4;
const END_STREAM_AND_HEADERS: u8 = 0x1 | 0x4;

/// Does what it can within a short time.
pub(super) async fn refuse_first_call<S: Socket>(stream: &mut S, status: Status) {
    let _ = timeout(REFUSAL_TIMEOUT, answer(stream, status)).await;
}

async fn answer<S: Socket>(stream: &mut S, status: Status) -> io::Result<()> {
    send(stream, SETTINGS, 0, 0, &[]).await?;
    let mut skip_bytes = PREFACE_BYTES;
    let call = loop {
        copy(&mut stream.take(skip_bytes), &mut sink()).await?;
        let (length_and_kind, _flags) = (stream.read_u32().await?, stream.read_u8().await?);
        let call = stream.read_u32().await?;
        if length_and_kind as u8 == HEADERS {
            break call;
        }
        skip_bytes = (length_and_kind >> 8).into();
    };
    let mut block = Vec::new();
    for (name, value) in [
        (":status", "200"),
        ("content-type", "application/grpc"),
        ("grpc-status", &(status.code() as i32).to_string()),
        ("grpc-message", status.message()),
    ] {
        // HPACK's literal field without indexing.
        block.push(0);
        put_string(&mut block, name);
        put_string(&mut block, value);
    }
    send(stream, HEADERS, END_STREAM_AND_HEADERS, call, &block).await?;
    crate::linger(stream).await
}

async fn send<S: Socket>(
    stream: &mut S,
    kind: u8,
    flags: u8,
    call: u32,
    payload: &[u8],
) -> io::Result<()> {
    let length = (payload.len() as u32).to_be_bytes();
    stream
        .write_all(&[&length[1..], &[kind, flags], &call.to_be_bytes(), payload].concat())
        .await?;
    stream.flush().await
}

/// HPACK's string without Huffman coding: its length in groups of 7 bits, then its bytes.
fn put_string(block: &mut Vec<u8>, text: &str) {
    block.push(text.len().min(0x7f) as u8);
    if let Some(mut rest) = text.len().checked_sub(0x7f) {
        while rest > 0x7f {
            block.push(rest as u8 | 0x80);
            rest >>= 7;
        }
        block.push(rest as u8);
    }
    block.extend_from_slice(text.as_bytes());
}
