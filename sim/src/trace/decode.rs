//! Undoes compression and UTF-16, both known by a file's first bytes and never by its name.
//!
//! Decoding streams in bounded memory. Damaged or incomplete compressed data is an error.

use std::io::{self, Read};

use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;

use super::Problem;
use super::formats::{blktrace, vscsi};
use super::input::Input;

/// Packings that traces are published in and that are not read here: the offset and bytes that
/// mark each, its name, and a command that unpacks it.
const OTHER_PACKINGS: [(usize, &[u8], &str, &str); 5] = [
    (0, b"BZh", "bzip2", "bzcat"),
    (0, b"\xfd7zXZ\0", "xz", "xzcat"),
    (0, b"PK\x03\x04", "zip", "unzip -p"),
    (0, b"\x04\x22\x4d\x18", "lz4", "lz4cat"),
    (257, b"ustar", "tar", "tar -xOf"),
];

/// The plain bytes of a file, with text in UTF-8.
pub fn decode(mut input: Input) -> Result<Input, Problem> {
    input = match input.peek(4)? {
        [0x1f, 0x8b, 0x08, _] => Input::new(Explained("gzip", MultiGzDecoder::new(input))),
        [0x28, 0xb5, 0x2f, 0xfd] | [0x50..=0x5f, 0x2a, 0x4d, 0x18] => {
            Input::new(Explained("zstd", zstd::Decoder::new(input)?))
        }
        _ => input,
    };
    let head = input.peek(512)?;
    for (at, mark, kind, command) in OTHER_PACKINGS {
        if head.get(at..at + mark.len()) == Some(mark) {
            return Err(Problem::Packed { kind, command });
        }
    }
    // A vscsi record's serial number can look like a byte-order mark.
    let is_binary = blktrace::recognizes(head) || vscsi::recognizes(head);
    Ok(if is_binary { input } else { Input::new(text_as_utf8(input)) })
}

/// Text without its byte-order mark: UTF-16 becomes UTF-8, and unmarked bytes stay as they are.
pub fn text_as_utf8(bytes: impl Read) -> impl Read {
    DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(bytes)
}

/// Names the compression in a decoder's errors.
struct Explained<R>(&'static str, R);

impl<R: Read> Read for Explained<R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        self.1.read(out).map_err(|error| match error.raw_os_error() {
            Some(_) => error,
            None => {
                io::Error::other(format!("the {} data is damaged or cut short: {error}", self.0))
            }
        })
    }
}
