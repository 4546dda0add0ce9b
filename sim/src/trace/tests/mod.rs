//! Tests of the readers through their public face, on files that the tests write.

mod binary;
mod files;
mod mutation;
mod order;
mod parts;
mod shared_data;
mod stats;
mod text;

use std::io::Write;
use std::time::Duration;

use tempfile::NamedTempFile;

use super::*;

/// One sound file in each text format. All hold [`three_requests`].
const TEXT_SAMPLES: [(Format, &str); 9] = [
    (
        Format::Msr,
        "128166386780000000,hm,0,Write,4096,8192,2896\n\
         128166386780015000,hm,1,Read,1048576,512,99\n\
         128166386800000000,hm,0,Read,0,4096,1369\n",
    ),
    (Format::Spc, "3,8,8192,w,10.000000\n0,2048,512,R,10.001500\n3,0,4096,r,12.000000\n"),
    (
        Format::Alibaba,
        "419,W,4096,8192,1577808000000000\n7,R,1048576,512,1577808000001500\n\
         419,R,0,4096,1577808002000000\n",
    ),
    (
        Format::Systor,
        "1456135200.013118000,0.000806000,W,4,4096,8192\n1456135200.014618000,0.1,R,0,1048576,512\n\
         1456135202.013118000,0.000200000,R,4,0,4096\n",
    ),
    (Format::Disksim, "5.250 2 8 16 0\n6.750 0 2048 1 1\n2005.250 2 0 8 1\n"),
    (
        Format::Blkparse,
        "  8,16   3  1  0.000010000  3645  Q  WS 8 + 16 [java]\n\
         \x20 8,16   3  2  0.000020000  3645  D  WS 8 + 16 [java]\n\
         \x20 8,0    1  1  0.001510000  3645  Q  RA 2048 + 1 [Web Content]\n\
         \x20 8,16   3  3  0.002000000     0  C  WS 8 + 16 [0]\n\
         \x20 8,16   3  4  2.000010000  3645  Q   R 0 + 8 [java]\n",
    ),
    (
        Format::Biosnoop,
        "0.000000    java           3645   sdb     W 8          8192      0.50\n\
         0.004000    Web Content 2  77     nvme0n1 R 2048       512       3.00\n\
         1.999750    ?              0      sdb     R 0          4096      0.25\n",
    ),
    (
        Format::Fio,
        "fio version 3 iolog\n20 /a add\n21 /my b add\n30 /a open\n100 /a write 4096 8192\n\
         1600 /my b read 1048576 512\n2000100 /a read 0 4096\n",
    ),
    (
        Format::Fio,
        "fio version 2 iolog\n/a add\n/b add\n/a open\n/a write 4096 8192\n/a wait 1500 0\n\
         /a wait 99 0\n/b read 1048576 512\n/a wait 1998500 0\n/a read 0 4096\n",
    ),
];

fn request(micros: u64, volume: u32, offset: u64, bytes: u32, write: bool) -> Request {
    Request { time: Duration::from_micros(micros), volume, offset, bytes, write }
}

fn three_requests() -> [Request; 3] {
    [
        request(0, 0, 4096, 8192, true),
        request(1500, 1, 1 << 20, 512, false),
        request(2_000_000, 0, 0, 4096, false),
    ]
}

fn file(bytes: impl AsRef<[u8]>) -> NamedTempFile {
    let mut file = NamedTempFile::new().unwrap();
    file.write_all(bytes.as_ref()).unwrap();
    file
}

/// The requests, and the reader at their end.
fn read_source(source: &Source) -> Result<(Vec<Request>, Reader), TraceError> {
    let mut reader = source.open()?;
    Ok((reader.by_ref().collect::<Result<_, _>>()?, reader))
}

#[track_caller]
fn read(bytes: impl AsRef<[u8]>) -> (Vec<Request>, Reader) {
    read_source(&Source::new([file(bytes).path()])).unwrap()
}

#[track_caller]
fn assert_refused(bytes: impl AsRef<[u8]>, cause: &str) {
    let error = read_source(&Source::new([file(bytes).path()])).unwrap_err().to_string();
    assert!(error.contains(cause), "{error:?} lacks {cause:?}");
}

fn gzip(bytes: impl AsRef<[u8]>) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes.as_ref()).unwrap();
    encoder.finish().unwrap()
}

fn zstd(bytes: impl AsRef<[u8]>) -> Vec<u8> {
    let mut encoder = zstd::Encoder::new(Vec::new(), 1).unwrap();
    encoder.include_checksum(true).unwrap();
    encoder.write_all(bytes.as_ref()).unwrap();
    encoder.finish().unwrap()
}

fn utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(unit).collect()
}
