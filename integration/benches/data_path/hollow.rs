//! An NBD server that stores nothing and answers at once. It shows what fio itself can do.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::os::unix::net::UnixListener;
use std::time::{Duration, Instant};

use crate::rig::VOLUME_BYTES;

/// A client that sends several requests at a time is fastest when they are left to gather.
const PAUSE: Duration = Duration::from_micros(30);
const BATCH_BYTES: usize = 1 << 20;

const OPTION_REPLY_MAGIC: u64 = 0x0003_e889_0455_65a9;
const SIMPLE_REPLY_MAGIC: u32 = 0x6744_6698;
const STRUCTURED_REPLY_MAGIC: u32 = 0x668e_33ef;
const OPT_GO: u32 = 7;
const OPT_STRUCTURED_REPLY: u32 = 8;
const REP_ACK: u32 = 1;
const REP_INFO: u32 = 3;
const REP_ERR_UNSUP: u32 = 0x8000_0001;
const CMD_READ: u8 = 0;
const CMD_WRITE: u8 = 1;
const CMD_DISC: u8 = 2;

/// Serves one client after another, for as long as the benchmark runs.
pub fn start_on_unix(listener: UnixListener) {
    std::thread::spawn(move || listener.incoming().flatten().for_each(|it| drop(serve(it))));
}

pub fn start_on_tcp(listener: TcpListener) {
    std::thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            drop(stream.set_nodelay(true).and_then(|()| serve(stream)));
        }
    });
}

fn serve(stream: impl Read + Write) -> io::Result<()> {
    let mut client = BufReader::with_capacity(BATCH_BYTES, stream);
    shake_hands(&mut client)?;
    let (mut replies, mut is_deep) = (Vec::new(), false);
    loop {
        let request: [u8; 28] = take(&mut client)?;
        let (cookie, offset, len) = (&request[8..16], &request[16..24], number(&request[24..]));
        is_deep |= !replies.is_empty();
        match request[7] {
            CMD_DISC => return Ok(()),
            CMD_READ => {
                // The last chunk of its reply, with an offset and data.
                replies.extend(STRUCTURED_REPLY_MAGIC.to_be_bytes());
                for part in [&[0, 1, 0, 1], cookie, &(8 + len).to_be_bytes(), offset] {
                    replies.extend_from_slice(part);
                }
                replies.resize(replies.len() + len as usize, 0);
            }
            command => {
                skip(&mut client, if command == CMD_WRITE { len } else { 0 })?;
                for part in [&SIMPLE_REPLY_MAGIC.to_be_bytes(), &[0; 4], cookie] {
                    replies.extend_from_slice(part);
                }
            }
        }
        if client.buffer().is_empty() || replies.len() >= BATCH_BYTES {
            client.get_mut().write_all(&replies)?;
            replies.clear();
            let sent = Instant::now();
            while is_deep && sent.elapsed() < PAUSE {}
        }
    }
}

/// Agrees to structured replies, as the real servers do.
fn shake_hands(client: &mut BufReader<impl Read + Write>) -> io::Result<()> {
    client.get_mut().write_all(b"NBDMAGICIHAVEOPT\0\x03")?;
    let _client_flags: [u8; 4] = take(client)?;
    loop {
        let header: [u8; 16] = take(client)?;
        let option = number(&header[8..]);
        skip(client, number(&header[12..]))?;
        let mut reply = |kind: u32, data: &[u8]| {
            let numbers = [option, kind, data.len() as u32].map(u32::to_be_bytes).concat();
            client
                .get_mut()
                .write_all(&[&OPTION_REPLY_MAGIC.to_be_bytes(), &numbers[..], data].concat())
        };
        match option {
            OPT_STRUCTURED_REPLY => reply(REP_ACK, &[])?,
            OPT_GO => {
                // The export's size, and that it takes flushes.
                reply(REP_INFO, &[&[0, 0][..], &VOLUME_BYTES.to_be_bytes(), &[0, 5]].concat())?;
                return reply(REP_ACK, &[]);
            }
            _ => reply(REP_ERR_UNSUP, &[])?,
        }
    }
}

fn take<const N: usize>(client: &mut impl Read) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    client.read_exact(&mut bytes).map(|()| bytes)
}

fn number(bytes: &[u8]) -> u32 {
    u32::from_be_bytes(*bytes.first_chunk().expect("four bytes"))
}

fn skip(client: &mut impl BufRead, bytes: u32) -> io::Result<()> {
    let mut left = bytes as usize;
    while left > 0 {
        let arrived = client.fill_buf()?.len().min(left);
        if arrived == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        client.consume(arrived);
        left -= arrived;
    }
    Ok(())
}
