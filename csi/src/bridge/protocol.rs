//! What the node service says to the bridge: on each connection, one request and its reply, as JSON.
//!
//! A bridge outlives upgrades of the node service, so requests may be added but never changed.

use std::io::{self, IoSlice, IoSliceMut, Read};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};
use serde::{Deserialize, Serialize};

use crate::names::{Attachment, Tag};

/// A request is short enough to arrive in one piece.
const MAX_MESSAGE_BYTES: usize = 2048;

/// Longer than the bridge waits for the agent's handshake.
const TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", rename_all_fields = "camelCase")]
pub enum Request {
    /// Serves the volume as a file named after the tag, on the FUSE channel that comes along.
    Serve { tag: Tag, attachment: Attachment },
    /// Tells the kernel that the file has grown.
    Grow { tag: Tag, size_bytes: u64 },
    /// Changes nothing.
    Check { tag: Tag },
}

#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Reply {
    Done,
    /// This bridge does not serve the tag.
    Unknown,
    Failed(String),
}

/// Closes `channel` once it is sent, so that the bridge's death ends the mount's requests.
pub fn ask(bridge: &Path, request: &Request, channel: Option<OwnedFd>) -> io::Result<Reply> {
    let stream = UnixStream::connect(bridge)?;
    stream.set_read_timeout(Some(TIMEOUT))?;
    {
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let fds = Vec::from_iter(channel.as_ref().map(AsFd::as_fd));
        let mut control = SendAncillaryBuffer::new(&mut space);
        control.push(SendAncillaryMessage::ScmRights(&fds));
        let text = serde_json::to_vec(request)?;
        sendmsg(&stream, &[IoSlice::new(&text)], &mut control, SendFlags::NOSIGNAL)?;
    }
    drop(channel);
    Ok(serde_json::from_reader(io::BufReader::new(stream.take(MAX_MESSAGE_BYTES as u64)))?)
}

pub fn receive(stream: &UnixStream) -> io::Result<(Request, Option<OwnedFd>)> {
    stream.set_nonblocking(false)?;
    stream.set_read_timeout(Some(TIMEOUT))?;
    let mut text = [0; MAX_MESSAGE_BYTES];
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut control = RecvAncillaryBuffer::new(&mut space);
    let flags = RecvFlags::CMSG_CLOEXEC;
    let received = recvmsg(stream, &mut [IoSliceMut::new(&mut text)], &mut control, flags)?;
    let channel = control.drain().find_map(|message| match message {
        RecvAncillaryMessage::ScmRights(mut fds) => fds.next(),
        _ => None,
    });
    Ok((serde_json::from_slice(&text[..received.bytes])?, channel))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn requests_keep_the_form_that_running_bridges_know() {
        let id = "6f1f6a52-3c1e-4c55-9d0a-0b8a6c1d2e3f";
        let attachment = format!(r#"{{"volume":{{"name":"v","id":"{id}"}},"revision":3}}"#);
        for text in [
            format!(r#"{{"serve":{{"tag":"{id}","attachment":{attachment}}}}}"#),
            format!(r#"{{"grow":{{"tag":"{id}","sizeBytes":4096}}}}"#),
            format!(r#"{{"check":{{"tag":"{id}"}}}}"#),
        ] {
            let request: Request = serde_json::from_str(&text).unwrap();
            assert_eq!(serde_json::to_string(&request).unwrap(), text);
        }
    }
}
