//! The fixed newstyle handshake, in which a client chooses a volume and the form of replies.
//!
//! It never reads past the option in hand, so the stream can be handed on at any option's end.
//! A refused option gets an error with a message, and the client may carry on.

use std::io;

use ballast_tls::{ConnectionPermit, LimitError, Socket};
use bytes::{Buf, BufMut};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio_util::sync::CancellationToken;

use super::listener::Transport;
use super::wire::{self, MAX_PAYLOAD_BYTES, MAX_STRING_BYTES};
use super::wire::{allocation, handshake_flag, info, magic, opt, rep, transmission_flag};
use super::{Denial, Export, Exports, Principal};
use crate::buffer::MAX_BLOCK_BYTES;

/// The most data that an option carries.
pub const MAX_OPTION_BYTES: u32 = 64 << 10;

/// An option up to this size is skipped so that the client can carry on.
pub const MAX_SKIPPED_OPTION_BYTES: u32 = 1 << 20;

/// The options that a client may send before it has listed the volumes.
pub const MAX_OPTIONS: usize = 64;

/// Further options for each volume listed: `nbdinfo --list` and its like ask about every one.
const OPTIONS_PER_LISTED_VOLUME: usize = 8;

/// The padding that ends the reply to `EXPORT_NAME` for old clients.
const RESERVED_BYTES: usize = 124;

/// What the two sides agreed on.
#[derive(Debug, Clone, Copy)]
pub struct Terms {
    pub structured_replies: bool,
    pub block_status: bool,
}

/// The result of a handshake.
pub struct Session<X> {
    pub name: String,
    pub export: X,
    pub terms: Terms,
}

/// A session, and the permit that counts it against the connection limits.
pub type Admitted<X> = (Session<X>, ConnectionPermit);

/// What the client answered to the greeting.
#[derive(Debug, Clone, Copy)]
pub struct ClientFlags {
    pub fixed_newstyle: bool,
    no_zeroes: bool,
}

/// A client that has been greeted, with the limiter and the shutdown signal that may refuse it.
pub struct Greeted<'a> {
    pub flags: ClientFlags,
    /// It has an identity exactly when TLS has been started.
    pub client: &'a Principal,
    /// Counts a connection to the volume of that name.
    pub take_permit: &'a (dyn Fn(&str) -> Result<ConnectionPermit, LimitError> + Sync),
    /// Gives the client the whole of the handshake's time again.
    pub renew_deadline: &'a (dyn Fn() + Sync),
    pub stop: &'a CancellationToken,
}

/// Answers the client's options. `None` if it leaves without opening a volume.
pub async fn negotiate<E: Exports>(
    stream: &mut impl Transport,
    exports: &E,
    peer: Greeted<'_>,
) -> io::Result<Option<Admitted<E::Export>>> {
    let mut negotiation = Negotiation {
        exports,
        peer,
        structured_replies: false,
        allocation_for: None,
        listed: 0,
        option: 0,
        replies: Vec::new(),
    };
    let (mut answered, mut renewals) = (0, 0);
    while answered < MAX_OPTIONS + negotiation.listed * OPTIONS_PER_LISTED_VOLUME {
        let (option, len, data) = read_option(stream).await?;
        // A client that goes through a long list is busy, and has the time anew for each volume.
        if option == opt::INFO && renewals < negotiation.listed {
            renewals += 1;
            (negotiation.peer.renew_deadline)();
        }
        if let Some(name) = subject(option, data.as_deref().unwrap_or_default()) {
            exports.until_ready(name).await;
        }
        let next = negotiation.answer(option, data.as_deref());
        if let Next::Transmit((session, _)) = &next {
            let probe = stream.probe()?;
            session.export.begin(probe, stream.remote()).await;
        }
        stream.write_all(&std::mem::take(&mut negotiation.replies)).await?;
        stream.flush().await?;
        match next {
            _ if len > MAX_SKIPPED_OPTION_BYTES => {
                return Err(wire::violation(format!("an option has {len} bytes")));
            }
            Next::Negotiate => answered += 1,
            Next::Transmit(session) => return Ok(Some(session)),
            Next::Leave => return Ok(None),
            Next::Drop(why) => return Err(wire::violation(why)),
        }
    }
    Err(wire::violation(format!("the client sent {answered} options and opened no volume")))
}

/// The export that an option is about, which is empty for a list. `None` if it needs no export.
fn subject(option: u32, mut data: &[u8]) -> Option<&str> {
    let name = match option {
        opt::LIST => &[],
        opt::EXPORT_NAME => data,
        opt::INFO | opt::GO | opt::LIST_META_CONTEXT | opt::SET_META_CONTEXT => {
            take_string(&mut data).ok()?
        }
        _ => return None,
    };
    str::from_utf8(name).ok()
}

/// Opens the handshake.
pub async fn greet<S: Socket>(stream: &mut S) -> io::Result<ClientFlags> {
    let offered = handshake_flag::FIXED_NEWSTYLE | handshake_flag::NO_ZEROES;
    let mut greeting = Vec::new();
    greeting.put_u64(magic::GREETING);
    greeting.put_u64(magic::OPTION);
    greeting.put_u16(offered);
    stream.write_all(&greeting).await?;
    stream.flush().await?;
    let flags = stream.read_u32().await?;
    if flags & !u32::from(offered) != 0 {
        return Err(wire::violation(format!("the client sent unknown flags {flags:#x}")));
    }
    let has = |flag| flags & u32::from(flag) != 0;
    Ok(ClientFlags {
        fixed_newstyle: has(handshake_flag::FIXED_NEWSTYLE),
        no_zeroes: has(handshake_flag::NO_ZEROES),
    })
}

/// The next option, its length, and its data unless there is too much of that.
pub async fn read_option<S: Socket>(stream: &mut S) -> io::Result<(u32, u32, Option<Vec<u8>>)> {
    if stream.read_u64().await? != magic::OPTION {
        return Err(wire::violation("an option does not start with the option magic"));
    }
    let (option, len) = (stream.read_u32().await?, stream.read_u32().await?);
    if len <= MAX_OPTION_BYTES {
        let mut data = vec![0; len as usize];
        stream.read_exact(&mut data).await?;
        return Ok((option, len, Some(data)));
    }
    if len <= MAX_SKIPPED_OPTION_BYTES {
        tokio::io::copy(&mut stream.take(len.into()), &mut tokio::io::sink()).await?;
    }
    Ok((option, len, None))
}

/// One reply to an option.
pub fn reply(option: u32, kind: u32, data: &[u8]) -> Vec<u8> {
    let mut reply = Vec::new();
    reply.put_u64(magic::OPTION_REPLY);
    reply.put_u32(option);
    reply.put_u32(kind);
    reply.put_u32(data.len() as u32);
    reply.put_slice(data);
    reply
}

/// What follows an option's replies.
enum Next<X> {
    Negotiate,
    Transmit(Admitted<X>),
    Leave,
    Drop(String),
}

/// An error reply to an option.
struct Refusal {
    kind: u32,
    message: String,
}

impl Refusal {
    fn invalid(message: &str) -> Self {
        Self { kind: rep::ERR_INVALID, message: message.to_owned() }
    }

    fn stopping() -> Self {
        Self { kind: rep::ERR_SHUTDOWN, message: "the server is stopping".to_owned() }
    }

    fn too_big(what: &str, limit_bytes: usize) -> Self {
        Self { kind: rep::ERR_TOO_BIG, message: format!("{what} has at most {limit_bytes} bytes") }
    }
}

impl From<bytes::TryGetError> for Refusal {
    fn from(_: bytes::TryGetError) -> Self {
        Self::invalid("the option is shorter than its fields")
    }
}

/// The state of a handshake, apart from its I/O.
struct Negotiation<'a, E> {
    exports: &'a E,
    peer: Greeted<'a>,
    structured_replies: bool,
    /// The volume for which the client selected `base:allocation`.
    allocation_for: Option<String>,
    /// How many volumes the last list held.
    listed: usize,
    /// The option being answered, and its replies so far.
    option: u32,
    replies: Vec<u8>,
}

impl<E: Exports> Negotiation<'_, E> {
    fn answer(&mut self, option: u32, data: Option<&[u8]>) -> Next<E::Export> {
        self.option = option;
        let data = data.ok_or_else(|| Refusal::too_big("an option", MAX_OPTION_BYTES as usize));
        let negotiate = |()| Next::Negotiate;
        let outcome = match option {
            opt::EXPORT_NAME => {
                // The protocol has no error reply to this option.
                let opened = data.and_then(|name| self.export_name(name));
                return opened.map_or_else(|refusal| Next::Drop(refusal.message), Next::Transmit);
            }
            opt::ABORT => Ok(Next::Leave),
            _ if self.peer.stop.is_cancelled() => Err(Refusal::stopping()),
            opt::STARTTLS if self.peer.client.identity().is_some() => {
                Err(Refusal::invalid("TLS has already been started"))
            }
            opt::STARTTLS => Err(Refusal {
                kind: rep::ERR_POLICY,
                message: "this listener has no TLS".to_owned(),
            }),
            opt::LIST => data.and_then(expect_end).map(|()| self.list()).map(negotiate),
            opt::INFO => data.and_then(|data| self.describe(data)).map(|_| Next::Negotiate),
            opt::GO => data.and_then(|data| self.go(data)).map(Next::Transmit),
            opt::STRUCTURED_REPLY => {
                data.and_then(expect_end).map(|()| self.structured_replies = true).map(negotiate)
            }
            opt::LIST_META_CONTEXT => data.and_then(|data| self.list_contexts(data)).map(negotiate),
            opt::SET_META_CONTEXT => {
                // Even a refused selection replaces the one before it.
                self.allocation_for = None;
                data.and_then(|data| self.select_contexts(data)).map(negotiate)
            }
            _ => Err(Refusal {
                kind: rep::ERR_UNSUP,
                message: format!("option {option} is not supported"),
            }),
        };
        match outcome {
            Ok(next) => {
                self.reply(rep::ACK, &[]);
                next
            }
            Err(refusal) => {
                self.reply(refusal.kind, &[wire::string(&refusal.message).as_bytes()]);
                Next::Negotiate
            }
        }
    }

    fn take_permit(&self, data: &[u8]) -> Result<ConnectionPermit, Refusal> {
        if self.peer.stop.is_cancelled() {
            return Err(Refusal::stopping());
        }
        (self.peer.take_permit)(subject(self.option, data).unwrap_or_default()).map_err(|full| {
            tracing::warn!(cause = %full, "refused an NBD connection");
            Refusal { kind: rep::ERR_POLICY, message: full.to_string() }
        })
    }

    fn go(&mut self, data: &[u8]) -> Result<Admitted<E::Export>, Refusal> {
        let permit = self.take_permit(data)?;
        Ok((self.describe(data)?, permit))
    }

    fn export_name(&mut self, name: &[u8]) -> Result<Admitted<E::Export>, Refusal> {
        let (permit, session) = (self.take_permit(name)?, self.open(name)?);
        self.replies.put_u64(session.export.size_bytes());
        self.replies.put_u16(self.transmission_flags());
        if !self.peer.flags.no_zeroes {
            self.replies.put_bytes(0, RESERVED_BYTES);
        }
        Ok((session, permit))
    }

    fn list(&mut self) {
        let names = self.exports.names(self.peer.client);
        self.listed = names.len();
        for name in names {
            self.reply(rep::SERVER, &[&(name.len() as u32).to_be_bytes(), name.as_bytes()]);
        }
    }

    fn describe(&mut self, mut data: &[u8]) -> Result<Session<E::Export>, Refusal> {
        let name = take_string(&mut data)?;
        let wanted: Vec<u16> =
            (0..data.try_get_u16()?).map(|_| data.try_get_u16()).collect::<Result<_, _>>()?;
        expect_end(data)?;
        let session = self.open(name)?;
        let size = session.export.size_bytes().to_be_bytes();
        let flags = self.transmission_flags().to_be_bytes();
        self.reply(rep::INFO, &[&info::EXPORT.to_be_bytes(), &size, &flags]);
        if wanted.contains(&info::NAME) {
            self.reply(rep::INFO, &[&info::NAME.to_be_bytes(), name]);
        }
        // Sent even when not asked for: the protocol wants a maximum to be advertised.
        let sizes = [1, MAX_BLOCK_BYTES as u32, MAX_PAYLOAD_BYTES].map(u32::to_be_bytes);
        self.reply(rep::INFO, &[&info::BLOCK_SIZE.to_be_bytes(), sizes.as_flattened()]);
        Ok(session)
    }

    fn list_contexts(&mut self, data: &[u8]) -> Result<(), Refusal> {
        let (name, queries) = parse_queries(data)?;
        self.open(name)?;
        let matches = |query: &&[u8]| [allocation::NAMESPACE, allocation::NAME].contains(query);
        if queries.is_empty() || queries.iter().any(matches) {
            self.reply(rep::META_CONTEXT, &[&0_u32.to_be_bytes(), allocation::NAME]);
        }
        Ok(())
    }

    fn select_contexts(&mut self, data: &[u8]) -> Result<(), Refusal> {
        if !self.structured_replies {
            return Err(Refusal::invalid("metadata contexts need structured replies"));
        }
        let (name, queries) = parse_queries(data)?;
        let session = self.open(name)?;
        if queries.contains(&allocation::NAME) {
            self.allocation_for = Some(session.name);
            let id = allocation::CONTEXT_ID.to_be_bytes();
            self.reply(rep::META_CONTEXT, &[&id, allocation::NAME]);
        }
        Ok(())
    }

    fn open(&self, name: &[u8]) -> Result<Session<E::Export>, Refusal> {
        let name = str::from_utf8(name).map_err(|_| Refusal::invalid("the name is not UTF-8"))?;
        let export = self.exports.open(name, self.peer.client).map_err(|denial| match denial {
            Denial::Unknown => Refusal { kind: rep::ERR_UNKNOWN, message: self.unknown(name) },
            Denial::Forbidden(message) => Refusal { kind: rep::ERR_POLICY, message },
            Denial::Superseded(message) => Refusal { kind: rep::ERR_SUPERSEDED, message },
        })?;
        let terms = Terms {
            structured_replies: self.structured_replies,
            block_status: self.allocation_for.as_deref() == Some(name),
        };
        Ok(Session { name: name.to_owned(), export, terms })
    }

    fn unknown(&self, name: &str) -> String {
        match (name, self.peer.client.identity()) {
            ("", _) => "there is no default export; give a volume's name".to_owned(),
            (_, None) => format!("there is no volume named {name:?}"),
            // The same whether or not it exists, so that names cannot be probed for.
            (_, Some(client)) => {
                if matches!(self.option, opt::GO | opt::EXPORT_NAME) {
                    tracing::warn!(target: "audit", by = %client, volume = ?name, "refused a volume");
                }
                format!("there is no volume named {name:?} that allows {client}")
            }
        }
    }

    fn transmission_flags(&self) -> u16 {
        use transmission_flag::*;
        let always =
            HAS_FLAGS | SEND_FLUSH | SEND_FUA | SEND_TRIM | SEND_WRITE_ZEROES | CAN_MULTI_CONN;
        if self.structured_replies { always | SEND_DF } else { always }
    }

    fn reply(&mut self, kind: u32, fields: &[&[u8]]) {
        self.replies.extend(reply(self.option, kind, &fields.concat()));
    }
}

/// The volume's name and the queries of an option about metadata contexts.
fn parse_queries(mut data: &[u8]) -> Result<(&[u8], Vec<&[u8]>), Refusal> {
    let name = take_string(&mut data)?;
    let queries =
        (0..data.try_get_u32()?).map(|_| take_string(&mut data)).collect::<Result<_, _>>()?;
    expect_end(data)?;
    Ok((name, queries))
}

fn take_string<'a>(data: &mut &'a [u8]) -> Result<&'a [u8], Refusal> {
    let len = data.try_get_u32()? as usize;
    match data.split_off(..len) {
        None => Err(Refusal::invalid("a string runs past the end of the option")),
        Some(_) if len > MAX_STRING_BYTES => Err(Refusal::too_big("a string", MAX_STRING_BYTES)),
        Some(string) => Ok(string),
    }
}

fn expect_end(rest: &[u8]) -> Result<(), Refusal> {
    match rest {
        [] => Ok(()),
        _ => Err(Refusal::invalid("the option is longer than its fields")),
    }
}
