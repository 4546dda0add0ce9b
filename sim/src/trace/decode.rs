//! Undoes compression and UTF-16, both known by a file's first bytes and never by its name.
//!
//! Decoding streams in bounded memory. Damaged or incomplete compressed data is an error.

use std::io::{self, Read};

use flate2::read::MultiGzDecoder;
use ruzstd::decoding::{BlockDecodingStrategy, FrameDecoder};

use super::Problem;
use super::input::Input;

/// The most history that a zstd frame may ask for: the `zstd` command's own default limit.
const MAX_ZSTD_WINDOW_BYTES: u64 = 128 << 20;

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
            Input::new(Explained("zstd", Zstd::new(input)))
        }
        _ => input,
    };
    let head = input.peek(512)?;
    for (at, mark, kind, command) in OTHER_PACKINGS {
        if head.get(at..at + mark.len()) == Some(mark) {
            return Err(Problem::Packed { kind, command });
        }
    }
    let byte_orders = [u16::from_le_bytes, u16::from_be_bytes];
    Ok(match byte_orders.into_iter().find(|&unit| is_utf16(head, unit)) {
        Some(unit) => Input::new(Utf16 { input, unit }),
        None => input,
    })
}

/// A byte-order mark is neither needed nor enough: a vscsi serial number can look like one. Binary
/// records have zeros, and UTF-16 text has none and is mostly ASCII.
fn is_utf16(head: &[u8], unit: fn([u8; 2]) -> u16) -> bool {
    let units = head.as_chunks().0.iter().map(|&pair| unit(pair));
    let ascii = units.clone().filter(|&unit| unit < 0x80).count();
    units.clone().all(|unit| unit != 0) && ascii * 2 > units.len()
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

/// Reads every frame of a file, as `pzstd` and `cat` make them, and checks their checksums.
struct Zstd {
    input: Input,
    frame: FrameDecoder,
    in_frame: bool,
}

impl Zstd {
    fn new(input: Input) -> Self {
        let mut frame = FrameDecoder::new();
        frame.set_max_window_size(MAX_ZSTD_WINDOW_BYTES);
        Self { input, frame, in_frame: false }
    }

    /// Returns false at the end of the file.
    fn start_frame(&mut self) -> io::Result<bool> {
        while let &[0x50..=0x5f, 0x2a, 0x4d, 0x18, a, b, c, d] = self.input.peek(8)? {
            let skippable_bytes = 8 + u64::from(u32::from_le_bytes([a, b, c, d]));
            let mut skippable = self.input.by_ref().take(skippable_bytes);
            if io::copy(&mut skippable, &mut io::sink())? < skippable_bytes {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        self.in_frame = !self.input.peek(1)?.is_empty();
        if self.in_frame {
            self.frame.reset(&mut self.input).map_err(io::Error::other)?;
        }
        Ok(self.in_frame)
    }
}

impl Read for Zstd {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        while self.in_frame || self.start_frame()? {
            if self.frame.can_collect() > 0 {
                return self.frame.read(out);
            } else if self.frame.is_finished() {
                let stored = self.frame.get_checksum_from_data();
                if stored.is_some() && stored != self.frame.get_calculated_checksum() {
                    return Err(io::Error::other("a frame's checksum does not match"));
                }
                self.in_frame = false;
            } else {
                let one_block = BlockDecodingStrategy::UptoBlocks(1);
                self.frame.decode_blocks(&mut self.input, one_block).map_err(io::Error::other)?;
            }
        }
        Ok(0)
    }
}

/// Turns UTF-16 into UTF-8. Only names can hold anything but ASCII, and they are compared and never
/// shown, so each half of a surrogate pair is encoded on its own, which keeps names distinct.
struct Utf16 {
    input: Input,
    unit: fn([u8; 2]) -> u16,
}

impl Read for Utf16 {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        const MAX_UTF8_BYTES_PER_UNIT: usize = 4;
        const PRIVATE_USE_PLANE: u32 = 0xf_0000;
        let pairs = self.input.take_bytes(out.len() / MAX_UTF8_BYTES_PER_UNIT * 2)?;
        let mut len = 0;
        for &pair in pairs.as_chunks().0 {
            let unit = u32::from((self.unit)(pair));
            let character = char::from_u32(unit).or(char::from_u32(PRIVATE_USE_PLANE + unit));
            len += character.unwrap_or_default().encode_utf8(&mut out[len..]).len();
        }
        Ok(len)
    }
}
