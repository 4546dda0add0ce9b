//! Compression, pipes and traces of several files.

use std::os::fd::AsRawFd;

use super::*;

const MSR: &str = TEXT_SAMPLES[0].1;

#[test]
fn compressed_files_are_read_through_every_member_and_frame() {
    let (head, tail) = MSR.split_at(50);
    let skippable_frame = b"\x50\x2a\x4d\x18\x03\0\0\0abc".to_vec();
    for packed in [
        [gzip(head), gzip(tail)].concat(),
        [skippable_frame.clone(), zstd(head), skippable_frame, zstd(tail)].concat(),
        gzip(utf16(&format!("\u{feff}{MSR}"), u16::to_le_bytes)),
    ] {
        let (requests, reader) = read(&packed);
        assert_eq!(requests, three_requests());
        let len = packed.len() as u64;
        assert_eq!((reader.consumed_bytes(), reader.total_bytes()), (len, Some(len)));
    }
}

#[test]
fn damaged_compression_is_an_error_and_never_a_shorter_trace() {
    for (mut packed, name) in [(gzip(MSR), "gzip"), (zstd(MSR), "zstd")] {
        let cause = format!("the {name} data is damaged or cut short");
        (4..packed.len()).for_each(|len| assert_refused(&packed[..len], &cause));
        *packed.last_mut().unwrap() ^= 1;
        assert_refused(packed, &cause);
    }
    let wants_a_terabyte_of_history = b"\x28\xb5\x2f\xfd\x00\xf0\x01\0\0";
    assert_refused(wants_a_terabyte_of_history, "too much memory");
}

#[test]
fn a_pipe_can_be_made_repeatable() {
    let (output, mut input) = std::io::pipe().unwrap();
    input.write_all(&gzip(MSR)).unwrap();
    drop(input);
    let source = Source::new([format!("/dev/fd/{}", output.as_raw_fd())]).repeatable().unwrap();
    for reader in [source.open().unwrap(), source.clone().open().unwrap()] {
        assert_eq!(reader.map(Result::unwrap).collect::<Vec<_>>(), three_requests());
    }
}

#[test]
fn a_missing_file_or_a_mix_of_formats_is_refused() {
    let (msr, spc) = (file(MSR), file(TEXT_SAMPLES[1].1));
    let missing = msr.path().with_extension("gone");
    for (second, cause) in [(spc.path(), "a trace has one format"), (&missing, "gone: cannot read")]
    {
        let error = Source::new([msr.path(), second]).open().unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn the_number_of_volumes_is_limited() {
    let text: String = (0..=MAX_VOLUMES).map(|volume| format!("{volume},R,0,1,0\n")).collect();
    assert_refused(text, "line 65537: the trace has more than 65536 volumes");
}
