//! The text formats, clean and as people have them.

use std::process::Command;

use super::*;

#[test]
fn every_text_format_is_detected_and_read() {
    for (format, text) in TEXT_SAMPLES {
        let (requests, reader) = read(text);
        assert_eq!(requests, three_requests(), "{format}");
        assert_eq!((reader.format(), reader.volumes(), reader.skipped().total()), (format, 2, 0));
    }
}

#[test]
fn encodings_line_endings_and_case_change_nothing() {
    for (format, text) in TEXT_SAMPLES {
        assert_refused(utf16(text, u16::to_le_bytes), "UTF-16 without a byte-order mark");
        let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        let variants = [
            utf16(&marked, u16::to_le_bytes),
            utf16(&marked, u16::to_be_bytes),
            marked.into(),
            text.replace('\n', "\r").into(),
            text.replace('\n', "  \n\n \t\n").into(),
            text.trim_end().into(),
            text.to_uppercase().into(),
            text.to_lowercase().into(),
        ];
        for (index, variant) in variants.iter().enumerate() {
            let (requests, reader) = read(variant);
            assert_eq!(requests, three_requests(), "{format}, variant {index}");
            assert_eq!(reader.skipped().total(), 0, "{format}, variant {index}");
        }
    }
}

#[test]
fn tables_take_any_separator_quotes_and_padding() {
    for (format, text) in &TEXT_SAMPLES[..5] {
        let rows = |row: &dyn Fn(Vec<&str>) -> String| -> String {
            text.lines().map(|line| row(line.split([',', ' ']).collect()) + "\n").collect()
        };
        let mut variants =
            [",", ";", "\t", "|", "   ", " , "].map(|gap| rows(&|row| row.join(gap))).to_vec();
        variants.push(rows(&|row| format!("\"{}\"", row.join("\",\""))));
        variants.push(rows(&|row| row.join(";").replace('.', ",")));
        variants.push(rows(&|row| row.join(",") + ",,\n,,,,"));
        for variant in variants {
            let (requests, reader) = read(&variant);
            assert_eq!(
                (&requests[..], reader.format()),
                (&three_requests()[..], *format),
                "{variant}"
            );
        }
    }
}

#[test]
fn headings_are_skipped_and_counted() {
    for (format, text) in TEXT_SAMPLES {
        let (requests, reader) =
            read(format!("Server 12, taken in May\n\n# a note\nwhen,who,what\n{text}"));
        assert_eq!(requests, three_requests(), "{format}");
        assert_eq!(reader.skipped().count(SkipCause::NotARecord), 3, "{format}");
    }
    let part = "ASU,LBA,Size,Opcode,Timestamp\n0,8,512,r,0.5\n";
    assert_eq!(read(format!("{part}\u{feff}{part}")).0.len(), 2);
}

#[test]
fn a_header_row_says_where_the_columns_are() {
    let like_spc = "timestamp,length,offset,opcode,device_id\n5,512,4096,W,7\n";
    assert_eq!(read(like_spc).0, [request(0, 0, 4096, 512, true)]);
    let text =
        ",Timestamp,Hostname,DiskNumber,Type,Size,Offset,ResponseTime\n0,5,hm,0,Read,512,4096,9\n";
    assert_eq!(read(text).0, [request(0, 0, 4096, 512, false)]);
    assert_refused(
        "when,Hostname,DiskNumber,Type,Size,Offset,x\n5,hm,0,Read,512,4096,9\n",
        "line 1",
    );
}

#[test]
fn a_cut_last_line_is_skipped_wherever_the_cut_is() {
    for (format, text) in TEXT_SAMPLES {
        let last_line = text.trim_end().rfind('\n').unwrap() + 1;
        for len in last_line + 3..text.len() {
            let (requests, reader) = read(&text[..len]);
            let cut = reader.skipped().count(SkipCause::CutShort) as usize;
            assert_eq!(
                requests,
                three_requests()[..3 - cut],
                "{format}: {}",
                &text[last_line..len]
            );
        }
    }
}

#[test]
fn a_damaged_line_is_an_error_with_its_number_and_cause() {
    let row = "128166386780000000,hm,0,Write,4096,8192,2896";
    for (damaged, cause) in [
        (row.replace("4096", "-4096"), "the offset is \"-4096\""),
        (row.replace("8192", "8.192"), "the size is \"8.192\""),
        (row.replace("Write", "\x1b[2J"), "the direction is \"\\u{1b}[2J\""),
        (row.replace("128166386780000000", "1.28166E+17"), "the time is \"1.28166E+17\""),
        (row.replace("8192", "4294967297"), "the request is longer than 1 GiB"),
        (row.replace("4096", "18446744073709551615"), "the request ends beyond 2 PiB"),
        (row.repeat(2), "expected the fields time, host"),
        (row.repeat(200), "the line is longer than 8192 bytes"),
    ] {
        assert_refused(format!("{row}\r\n\r\n{damaged}\r\n{row}\r\n"), &format!("line 3: {cause}"));
    }
    assert_refused(format!("{}\n{row}\n", row.replace("4096", "x")), "line 1: the offset");
}

#[test]
fn other_files_are_refused() {
    assert_refused("", "holds no reads or writes");
    assert_refused("fio version 3 iolog\n1 /a add\n", "holds no reads or writes");
    assert_refused("Dear reader,\nhello\n", "no known trace format starts with \"Dear reader,\"");
    assert_refused("1538323199,105352008,584,7,1576\n", "no known trace format");
    assert_refused(b"BZh91AY&SY", "bzcat");
    let spc = file(TEXT_SAMPLES[1].1);
    let error = Source::new([spc.path()]).with_format(Some(Format::Msr)).open().unwrap_err();
    assert!(error.to_string().contains("line 1: expected the fields time, host"), "{error}");
}

#[test]
fn a_disksim_unit_is_never_assumed_in_silence() {
    for (text, unit) in [
        ("0.5 0 0 8 1\n30.25 0 8 8 1\n", TimeUnit::Milliseconds),
        ("0 0 0 8 1\n10 0 8 8 1\n", TimeUnit::Milliseconds),
        ("11413000 0 0 8 1\n16187000 0 8 8 1\n", TimeUnit::Nanoseconds),
    ] {
        let (_, reader) = read(text);
        assert_eq!(reader.time_unit(), unit);
        assert!(reader.warnings()[0].contains("--time-unit"));
    }
    let unclear = "0 0 0 8 1\n2500 0 8 8 1\n";
    assert_refused(unclear, "--time-unit");
    let unclear = file(unclear);
    let source = Source::new([unclear.path()]).with_time_unit("µs".parse().ok());
    let (requests, reader) = read_source(&source).unwrap();
    assert_eq!((requests[1].time.as_micros(), reader.warnings()), (2500, vec![]));
}

#[test]
fn an_exponent_is_read_unless_it_has_cost_digits() {
    let (requests, _) = read("0E+00,8.0,5.120E+02,r,1.5E+00\n0,8,512,r,1.501250e0\n");
    assert_eq!(requests, [0, 1250].map(|micros| request(micros, 0, 4096, 512, false)));
    assert_refused("1.28166E+17,hm,0,Read,0,512,9\n", "line 1: the time is \"1.28166E+17\"");
    assert_refused("0,8,5.125E+02,r,1\n", "line 1: the size");
}

#[test]
fn times_keep_every_nanosecond() {
    let (requests, _) = read("0,0,512,r,0\n0,0,512,r,5e-05\n0,0,512,r,9000000.0000000019\n");
    let times: Vec<_> = requests.iter().map(|request| request.time.as_nanos()).collect();
    assert_eq!(times, [0, 50_000, 9_000_000_000_000_001]);
}

#[test]
fn blkparse_falls_back_on_d_events_and_counts_what_it_leaves_out() {
    let (requests, reader) = read(
        "8,0 0 1 0.2 1 D W 8 + 8 [a]\n\
         8,0 0 2 0.3 1 D FWS [jbd2]\n\
         8,0 0 3 0.3 1 D DS 0 + 2048 [fstrim]\n\
         8,0 0 4 0.3 1 D R 36 (12 00 00 00 24 00 ..) [smartd]\n\
         8,0 0 0 0.3 0 m N cfq1 dispatch\n\
         CPU0 (8,0):\n Reads Queued: 0, 0KiB\n\
         8,0 1 1 0.1 1 D RM 0 + 8 [a]\n\
         8,0 1 2 1266874889.708668759 1 D R 0 + 8 [a]\n\
         8,0 1 3 18446744073.709551000 1 D R 0 + 8 [a]\n",
    );
    assert_eq!(requests, [request(0, 0, 0, 4096, false), request(100_000, 0, 4096, 4096, true)]);
    let skipped = serde_json::to_value(reader.skipped()).unwrap();
    assert_eq!(skipped, serde_json::json!({"notReadOrWrite": 3, "wrappedTime": 2}));
    assert!(reader.warnings()[1].ends_with("line 9"));
}

#[test]
fn blkparse_falls_back_on_c_events_and_says_so() {
    let completions = "8,0 0 1 0.1 0 C WS 8 + 8 [0]\n\
                       8,0 0 2 0.1 0 C WS 0 [0]\n\
                       8,0 0 3 0.1 0 C R (12 00 00 00 24 00 ..) [0]\n\
                       8,0 0 4 0.3 0 C R 0 + 8 (  1200) [0]\n";
    let (requests, reader) = read(completions);
    assert_eq!(requests, [request(0, 0, 4096, 4096, true), request(200_000, 0, 0, 4096, false)]);
    assert_eq!(reader.skipped().count(SkipCause::NotReadOrWrite), 2);
    assert!(reader.warnings()[0].contains("only completions"));

    let (requests, reader) = read(format!("{completions}8,0 0 5 0.4 1 D R 16 + 1 [a]\n"));
    assert_eq!((requests, reader.warnings()), (vec![request(0, 0, 8192, 512, false)], vec![]));
}

#[test]
fn tencent_counts_sectors_and_is_never_mistaken_for_disksim() {
    let rows = |volume| format!("1538323199,8,16,1,{volume}\n1538323201,2048,1,0,{volume}\n");
    let expected = [request(0, 0, 4096, 8192, true), request(2_000_000, 0, 1 << 20, 512, false)];
    for text in [rows(1576), format!("Timestamp,Offset,Size,IOType,VolumeID\n{}", rows(12))] {
        let (requests, reader) = read(text);
        assert_eq!((&requests[..], reader.format()), (&expected[..], Format::Tencent));
        assert!(reader.warnings()[0].contains("whole seconds"));
    }
    let (requests, reader) = read(rows(1576).trim_end_matches("6\n"));
    assert_eq!((requests.len(), reader.skipped().count(SkipCause::CutShort)), (1, 1));
    // A small volume number also passes for DiskSim's flags.
    assert_refused(rows(12), "give --format tencent or --format disksim");
    let unclear = file(rows(12));
    let source = Source::new([unclear.path()]).with_format(Some(Format::Tencent));
    assert_eq!(read_source(&source).unwrap().0, expected);
}

#[test]
fn systor_rows_without_a_direction_are_counted() {
    let header = "Timestamp,Response,IOType,LUN,Offset,Size";
    let (requests, reader) =
        read(format!("{header}\n1456135200.000000000,,,4,512,512\n{}", TEXT_SAMPLES[3].1));
    assert_eq!(requests, three_requests());
    assert_eq!(reader.skipped().count(SkipCause::NotReadOrWrite), 1);
}

#[test]
fn biosnoop_requests_arrive_before_their_queueing_and_latency() {
    let (requests, reader) = read(
        "TIME(s)  COMM    PID DISK T   SECTOR BYTES QUE(ms) LAT(ms)\n\
         0.000000 a       1   sda  WS  8      512   -1.000  1.000\n\
         0.001000 ?       0        R   0      8     0.00    0.53\n\
         0.002000 kworker 9   sda  R   18446744073709551615 0 0.00 0.61\n\
         0.003000 fstrim  7   sda  DS  0      4096  0.00    0.10\n\
         Possibly lost 3 samples\n\
         0.004000 b       2   sda  RA  0      512   5.00    2.00\n",
    );
    assert_eq!(requests, [request(0, 0, 0, 512, false), request(2000, 0, 4096, 512, true)]);
    let skipped = serde_json::to_value(reader.skipped()).unwrap();
    assert_eq!(skipped, serde_json::json!({"notARecord": 1, "notReadOrWrite": 3}));
    assert_refused("0.1 a 1 sda W 8 512 0.10\n0.2 a 1 sda W -8 512 0.10\n", "line 2: expected");
}

#[test]
fn a_log_without_times_says_so() {
    let (_, reader) = read("fio version 2 iolog\n/a read 0 512\n/a read 512 512\n");
    assert!(reader.warnings()[0].contains("no timing"));
}

#[test]
fn what_fio_itself_logs_is_read_once_the_timing_of_its_runs_is_given() {
    let folder = tempfile::tempdir().unwrap();
    for direction in ["--rw=write", "--rw=read"] {
        let fio = Command::new("fio")
            .current_dir(&folder)
            .args(["--name=job", "--size=64k", "--bs=4k", "--fsync=8", "--thinktime=2ms"])
            .args(["--write_iolog=log", direction])
            .output()
            .expect("fio must be installed");
        assert!(fio.status.success(), "{fio:?}");
    }
    let source = Source::new([folder.path().join("log")]).with_timing(Some(Timing::Consecutive));
    let (requests, reader) = read_source(&source).unwrap();
    let found: Vec<_> = requests.iter().map(|it| (it.write, it.offset, it.bytes)).collect();
    let run = |write| (0..16).map(move |block| (write, block * 4096, 4096));
    assert_eq!(found, run(true).chain(run(false)).collect::<Vec<_>>());
    assert!(reader.skipped().count(SkipCause::NotReadOrWrite) > 0);
    // Before fio 3.31 a log has no times. After it, they are in microseconds.
    let seconds = requests[31].time.as_secs_f64();
    assert!(seconds == 0.0 || (0.05..50.0).contains(&seconds), "{seconds}");
}
