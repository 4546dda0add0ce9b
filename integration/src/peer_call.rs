//! The agents' protocol, written out by hand so that tests can misuse it.

/// What a session's caller sends first.
pub const EXCHANGE: &[u8] = b"ballast1exchange";
/// What a volume's last owner sends first.
pub const HANDOVER: &[u8] = b"ballast1handover";

/// The start of a frame that holds a message of this many bytes.
pub fn header(bytes: u32) -> Vec<u8> {
    [&[1][..], &bytes.to_be_bytes()].concat()
}

/// A whole frame.
pub fn frame(message: &[u8]) -> Vec<u8> {
    [&header(message.len() as u32), message].concat()
}

/// The gRPC status code with which a callee's frames end, if they do.
pub fn end_code(mut frames: &[u8]) -> Option<u8> {
    loop {
        let (&[kind, a, b, c, d], rest) = frames.split_first_chunk()?;
        if kind == 2 {
            return rest.first().copied();
        }
        frames = rest.get(u32::from_be_bytes([a, b, c, d]) as usize..)?;
    }
}
