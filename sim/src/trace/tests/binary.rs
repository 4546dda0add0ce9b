//! blktrace and vscsi.

use super::*;

const QUEUE_READ: u64 = 0x0011_0001;
const QUEUE_WRITE: u64 = 0x0012_0001;
const ISSUE_READ: u64 = 0x0041_0007;
const COMPLETE_READ: u64 = 0x0081_0008;
const QUEUE_DISCARD: u64 = 0x2012_0001;
const ISSUE_DISCARD: u64 = 0x2042_0007;
/// Its number is that of a Q event.
const NOTIFY_TIMESTAMP: u64 = 0x0400_0001;
const IN_CGROUP: u64 = 0x100;

/// How a kernel writes events.
#[derive(Debug, Clone, Copy)]
pub struct Kernel {
    pub version: u64,
    pub big_endian: bool,
}

const USUAL: Kernel = Kernel { version: 7, big_endian: false };

impl Kernel {
    fn event(self, action: u64, request: Request) -> Vec<u8> {
        const PAYLOAD: &[u8] = b"payload";
        let time_ns = 777_000_000_000 + request.time.as_nanos() as u64;
        let mut fields = vec![(0x6561_7400 | self.version, 4), (1, 4), (time_ns, 8)];
        fields.extend([(request.offset / 512, 8), (request.bytes.into(), 4)]);
        fields.extend(if self.version == 7 {
            [(action, 4), (42, 4)]
        } else {
            [(42, 4), (action, 8)]
        });
        fields.extend([
            (8 << 20 | u64::from(request.volume), 4),
            (0, 4),
            (0, 2),
            (PAYLOAD.len() as u64, 2),
        ]);
        let mut bytes = Vec::new();
        for (value, len) in fields {
            match self.big_endian {
                true => bytes.extend(&value.to_be_bytes()[8 - len..]),
                false => bytes.extend(&value.to_le_bytes()[..len]),
            }
        }
        bytes.resize(if self.version == 7 { 48 } else { 64 }, 0);
        [&bytes, PAYLOAD].concat()
    }

    /// [`three_requests`] and a trim, among other events.
    pub fn sample(self) -> Vec<u8> {
        let [first, second, third] = three_requests();
        [
            (NOTIFY_TIMESTAMP, first),
            (QUEUE_WRITE, first),
            (QUEUE_READ | IN_CGROUP, second),
            (ISSUE_READ, second),
            (COMPLETE_READ, second),
            (QUEUE_DISCARD, second),
            (ISSUE_DISCARD, second),
            (QUEUE_READ, third),
        ]
        .map(|(action, request)| self.event(action, request))
        .concat()
    }
}

/// [`three_requests`] and an INQUIRY.
pub fn vscsi_sample(version: u8) -> Vec<u8> {
    let [first, second, third] = three_requests();
    let record = |(opcode, request): (u8, Request)| {
        let command = [opcode, 0, 0, version];
        // This serial number starts like a UTF-16 byte-order mark.
        let sizes = [0x8000_feff, request.bytes, 1].map(u32::to_le_bytes).concat();
        let place = [request.offset / 512, 99 + request.time.as_micros() as u64]
            .map(u64::to_le_bytes)
            .concat();
        match version {
            1 => [&sizes[..], &command, &place].concat(),
            _ => [&command[..], &sizes, &place, &[7; 8]].concat(),
        }
    };
    [(0x2a, first), (0x12, first), (0x88, second), (0x28, third)].map(record).concat()
}

#[test]
fn blktrace_is_read_in_both_versions_and_byte_orders() {
    for (version, big_endian) in [(7, false), (7, true), (8, false), (8, true)] {
        let (requests, reader) = read(Kernel { version, big_endian }.sample());
        assert_eq!(requests, three_requests(), "{version} {big_endian}");
        assert_eq!((reader.format(), reader.skipped().total()), (Format::Blktrace, 1));
    }
    assert_refused(Kernel { version: 9, ..USUAL }.sample(), "version 7 or 8");
}

#[test]
fn per_cpu_files_are_found_and_merged() {
    let folder = tempfile::tempdir().unwrap();
    let path = |name: &str| folder.path().join(name);
    let [first, second, third] = three_requests();
    for (name, bytes) in [
        ("sda.blktrace.0", USUAL.event(QUEUE_READ, second)),
        ("sda.blktrace.1", vec![]),
        // This CPU only dispatched what another had queued.
        ("sda.blktrace.2", USUAL.event(ISSUE_READ, second)),
        (
            "sda.blktrace.10",
            [USUAL.event(QUEUE_WRITE, first), USUAL.event(QUEUE_READ, third)].concat(),
        ),
        ("sdb.blktrace.0", USUAL.sample()),
    ] {
        std::fs::write(path(name), bytes).unwrap();
    }
    for names in [&["sda"][..], &["sda.blktrace.1"], &["sda.blktrace.10", "sda.blktrace.0"]] {
        let (requests, reader) =
            read_source(&Source::new(names.iter().map(|name| path(name)))).unwrap();
        assert_eq!(requests, three_requests(), "{names:?}");
        assert!(reader.warnings()[0].contains("4 per-CPU files"));
    }
}

#[test]
fn a_capture_of_completions_alone_is_read() {
    let reads = three_requests().map(|request| Request { write: false, ..request });
    let (requests, reader) = read(reads.map(|read| USUAL.event(COMPLETE_READ, read)).concat());
    assert_eq!(requests, reads);
    assert!(reader.warnings()[0].contains("only completions"));
}

#[test]
fn captures_share_a_clock_only_if_they_agree_on_the_uptime() {
    let capture =
        |micros, device| file(USUAL.event(QUEUE_READ, request(micros, device, 0, 512, false)));
    let read_with = |other: NamedTempFile| {
        read_source(&Source::new([capture(0, 0).path(), other.path()]))
            .map(|(requests, _)| requests[1])
            .map_err(|error| error.to_string())
    };
    assert_eq!(read_with(capture(1500, 16)), Ok(request(1500, 1, 0, 512, false)));
    assert!(read_with(capture(3_600_000_000, 16)).unwrap_err().contains("--timing"));
    assert!(read_with(capture(1500, 0)).unwrap_err().contains("--devices"));
}

#[test]
fn vscsi_is_read_in_both_versions() {
    for version in [1, 2] {
        let (requests, reader) = read(vscsi_sample(version));
        assert_eq!(requests, three_requests().map(|request| Request { volume: 0, ..request }));
        assert_eq!(reader.format(), Format::Vscsi);
        assert_eq!(reader.skipped().count(SkipCause::NotReadOrWrite), 1);
    }
}

#[test]
fn a_cut_last_record_is_skipped_and_damage_before_it_is_an_error() {
    for (sample, record_len) in [(USUAL.sample(), 55), (vscsi_sample(1), 32), (vscsi_sample(2), 40)]
    {
        for lost in 1..record_len {
            let (requests, reader) = read(&sample[..sample.len() - lost]);
            assert_eq!((requests.len(), reader.skipped().count(SkipCause::CutShort)), (2, 1));
        }
        let sound = sample.repeat(3);
        let damaged = file([&sound[..], b"?", &sample].concat());
        let source = Source::new([damaged.path()]).with_timing(Some(Timing::Consecutive));
        let error = read_source(&source).unwrap_err().to_string();
        assert!(error.contains(&format!("byte {}: expected", sound.len())), "{error}");
    }
}
