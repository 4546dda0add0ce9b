//! Traces in several parts, which are related by what they hold or by the user, and never by a guess.

use super::*;

const FIO: &str = "fio version 3 iolog\n";

/// Each request's second and volume, or the error.
fn read_parts(
    texts: &[&str],
    devices: Option<Devices>,
    timing: Option<Timing>,
) -> Result<Vec<(u64, u32)>, String> {
    let files = Vec::from_iter(texts.iter().map(file));
    let source = Source::new(files.iter().map(|file| file.path()));
    let (requests, _) = read_source(&source.with_devices(devices).with_timing(timing))
        .map_err(|error| error.to_string())?;
    Ok(requests.iter().map(|request| (request.time.as_secs(), request.volume)).collect())
}

/// For each format without dates, a part with requests of one device at these seconds.
fn parts(seconds: [u64; 2]) -> [String; 5] {
    let lines = |line: fn(u64) -> String| seconds.map(line).concat();
    [
        lines(|time| format!("0,8,512,r,{time}\n")),
        lines(|time| format!("{time}000.5 0 8 8 1\n")),
        lines(|time| format!("8,0 0 1 {time}.0 1 Q R 0 + 8 [a]\n")),
        FIO.to_owned() + &lines(|time| format!("{time}000000 /a read 0 512\n")),
        "TIME(s) COMM\n".to_owned() + &lines(|time| format!("{time}.0 a 1 sda R 0 512 0.10\n")),
    ]
}

#[test]
fn files_with_dates_and_global_names_need_no_flag() {
    let lines: Vec<_> = TEXT_SAMPLES[0].1.split_inclusive('\n').collect();
    let (late, early) = (file(lines[2].replace("hm", "HM")), file(lines[..2].concat()));
    let source = Source::new([late.path(), early.path(), late.path()]);
    assert_eq!(read_source(&source).unwrap().0, three_requests());

    let separate = source.with_devices(Some(Devices::Separate));
    assert_eq!(read_source(&separate).unwrap().1.volumes(), 3);
}

#[test]
fn files_that_may_be_one_device_are_refused_until_the_user_says() {
    for (first, second) in parts([10, 14]).iter().zip(&parts([3, 5])) {
        let read = |devices| read_parts(&[first, second], devices, Some(Timing::SideBySide));
        assert!(read(None).unwrap_err().contains("--devices same or --devices separate"));
        assert_eq!(read(Some(Devices::Same)).unwrap(), [(0, 0), (0, 0), (2, 0), (4, 0)]);
        assert_eq!(read(Some(Devices::Separate)).unwrap(), [(0, 0), (0, 1), (2, 1), (4, 0)]);
    }
    let distinct = ["0,8,512,r,1\n", "1,8,512,r,1\n"];
    assert_eq!(read_parts(&distinct, None, Some(Timing::OneClock)).unwrap(), [(0, 0), (0, 1)]);
}

#[test]
fn parts_that_may_have_run_side_by_side_are_refused_until_the_user_says() {
    for (first, second) in parts([10, 14]).iter().zip(&parts([3, 5])) {
        let joined = format!("{first}{second}");
        for texts in [&[&first[..], second][..], &[&joined]] {
            let seconds = |timing| {
                let requests = read_parts(texts, Some(Devices::Same), timing);
                requests.map(|requests| Vec::from_iter(requests.iter().map(|(time, _)| *time)))
            };
            assert!(seconds(None).unwrap_err().contains("--timing side-by-side"), "{texts:?}");
            assert_eq!(seconds(Some(Timing::SideBySide)).unwrap(), [0, 0, 2, 4], "{texts:?}");
            assert_eq!(seconds(Some(Timing::Consecutive)).unwrap(), [0, 4, 4, 6], "{texts:?}");
            assert_eq!(seconds(Some(Timing::OneClock)).unwrap(), [0, 2, 7, 11], "{texts:?}");
        }
    }
}

#[test]
fn a_format_of_dates_whose_files_start_at_zero_is_refused_too() {
    let error = read_parts(&["1,R,0,512,0\n", "2,R,0,512,0\n"], None, None).unwrap_err();
    assert!(error.contains("--timing"), "{error}");
}

#[test]
fn disorder_is_not_taken_for_a_new_part() {
    for times in [&["0", "0.9", "0.01"][..], &["0", "60", "30"], &["9", "5", "0"]] {
        let text = String::from_iter(times.iter().map(|time| format!("0,8,512,r,{time}\n")));
        assert_eq!(read(text).0.len(), 3);
    }
    let without_times = "fio version 2 iolog\n/a read 0 512\n".repeat(2);
    assert_eq!(read(without_times).0.len(), 2);
}
