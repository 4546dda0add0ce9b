//! Reads the text files that people write, however their editor saved them.
//!
//! Text is UTF-8, or UTF-16 with a byte-order mark, and every kind of line end becomes `\n`.
//! Anything else is refused with the cause: an encoding is never guessed.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Result, anyhow, ensure};
use ballast_model::units::Bytes;
use ballast_sim::trace::text_as_utf8;

/// The text of the file at `path`, which may have `max_bytes` at most.
pub fn read(path: &Path, max_bytes: u64) -> Result<String> {
    let mut bytes = Vec::new();
    File::open(path)?.take(max_bytes + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= max_bytes, "it is larger than {}", Bytes(max_bytes));
    decode(&bytes)
}

fn decode(saved: &[u8]) -> Result<String> {
    let mut bytes = Vec::with_capacity(saved.len());
    text_as_utf8(saved).read_to_end(&mut bytes)?;
    ensure!(
        !bytes.contains(&0),
        "it is binary, UTF-32, or UTF-16 without a byte-order mark; save it as UTF-8"
    );
    let text = String::from_utf8(bytes).map_err(|error| {
        let (valid, rest) = error.as_bytes().split_at(error.utf8_error().valid_up_to());
        let (line, byte) = (1 + valid.iter().filter(|&&byte| byte == b'\n').count(), rest[0]);
        anyhow!("line {line} holds the byte {byte:#04X}, which is not UTF-8; save it as UTF-8")
    })?;
    // The decoder puts a replacement character where UTF-16 is damaged.
    ensure!(
        !text.contains(char::REPLACEMENT_CHARACTER) || str::from_utf8(saved).is_ok(),
        "it begins as UTF-16 and does not go on so; save it as UTF-8"
    );
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_usual_encoding_gives_the_same_text() {
        for text in ["a = \"é\"\r\nb\n", "\u{feff}a = \"é\"\rb\r\n"] {
            let marked = format!("\u{feff}{}", text.trim_start_matches('\u{feff}'));
            for bytes in [
                text.as_bytes().to_vec(),
                marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
                marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            ] {
                assert_eq!(decode(&bytes).unwrap(), "a = \"é\"\nb\n", "{bytes:?}");
            }
        }
    }

    #[test]
    fn other_encodings_are_refused_with_the_cause() {
        let error = |bytes: &[u8]| decode(bytes).unwrap_err().to_string();
        assert!(error(b"a\nb = \"caf\xe9\"").starts_with("line 2 holds the byte 0xE9"));
        assert!(error(b"\xff\xfea\0b").contains("UTF-16"));
        assert!(error(b"\xff\xfe\0\0a\0\0\0").contains("UTF-32"));
        assert!(error(b"a\0b\0").contains("without a byte-order mark"));
    }

    #[test]
    fn an_endless_file_is_refused_at_the_limit() {
        let error = read(Path::new("/dev/zero"), 1024).unwrap_err();
        assert_eq!(error.to_string(), "it is larger than 1 KiB");
    }
}
