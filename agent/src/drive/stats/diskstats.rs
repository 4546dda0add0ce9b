//! Load that other programs put on a drive's disk: the kernel's counters, less the drive's own.

use ballast_model::load::Load;
use ballast_model::units::CHUNK_BYTES;

use crate::drive::device::DeviceNumber;

/// The kernel counts in these, whatever the device's sector size.
const SECTOR_BYTES: f64 = 512.0;

/// What a disk has done since it appeared: reads, then writes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Counters {
    requests: [u64; 2],
    sectors: [u64; 2],
}

impl Counters {
    /// Lines are parsed one by one, so that a bad line does not hide the other disks.
    fn parse(diskstats: &str, disk: DeviceNumber) -> Option<Self> {
        let mut disks = diskstats.lines().flat_map(procfs::DiskStat::from_line);
        let found = disks.find(|it| DeviceNumber(it.major as u32, it.minor as u32) == disk)?;
        let sectors = [found.sectors_read, found.sectors_written];
        Some(Self { requests: [found.reads, found.writes], sectors })
    }

    pub fn read(disk: DeviceNumber) -> Option<Self> {
        Self::parse(&std::fs::read_to_string("/proc/diskstats").ok()?, disk)
    }
}

/// How far a counter of 32 or 64 bits has moved. One that seems to have gone more than half way
/// round was reset instead, and says nothing.
fn growth(old: u64, new: u64) -> f64 {
    let max = if old.max(new) > u32::MAX.into() { u64::MAX } else { u32::MAX.into() };
    let moved = new.wrapping_sub(old) & max;
    if new < old && moved > max / 2 { 0.0 } else { moved as f64 }
}

/// Tells other programs' load on one disk from the drive's own, sample by sample.
#[derive(Debug)]
pub struct ForeignLoad {
    pub disk: DeviceNumber,
    last: Option<Counters>,
    /// The drive's own bytes that the kernel had not yet counted at the last sample.
    uncounted_bytes: [f64; 2],
}

impl ForeignLoad {
    pub fn new(disk: DeviceNumber, counters: Option<Counters>) -> Self {
        Self { disk, last: counters, uncounted_bytes: [0.0; 2] }
    }

    /// The load since the last call, given what the drive sent up to just after `counters`.
    pub fn since_last(&mut self, counters: Option<Counters>, own: Load) -> Load {
        let (Some(old), Some(new)) = (std::mem::replace(&mut self.last, counters), counters) else {
            return Load::default();
        };
        let mut foreign = |kind: usize, own_requests: f64, own_bytes: f64| {
            let counted_bytes = growth(old.sectors[kind], new.sectors[kind]) * SECTOR_BYTES;
            let surplus_bytes = counted_bytes - own_bytes - self.uncounted_bytes[kind];
            self.uncounted_bytes[kind] = (-surplus_bytes).clamp(0.0, own_bytes);
            // The kernel splits and merges requests, so bytes decide and requests only follow.
            let bytes = surplus_bytes.max(0.0);
            let requests = growth(old.requests[kind], new.requests[kind]) - own_requests;
            (requests.clamp(bytes / f64::from(CHUNK_BYTES), bytes / SECTOR_BYTES), bytes)
        };
        let (reads, read_bytes) = foreign(0, own.reads, own.read_bytes);
        let (writes, write_bytes) = foreign(1, own.writes, own.write_bytes);
        Load { reads, writes, read_bytes, write_bytes, ..Load::default() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DISK: DeviceNumber = DeviceNumber(8, 16);

    fn after_reads(requests: u64, sectors: u64) -> Option<Counters> {
        Some(Counters { requests: [requests, 0], sectors: [sectors, 0] })
    }

    fn reads(requests: f64, sectors: f64) -> Load {
        Load { reads: requests, read_bytes: sectors * SECTOR_BYTES, ..Load::default() }
    }

    #[test]
    fn lines_of_14_18_and_20_fields_read_alike() {
        for tail in ["", " 12 13 14 15", " 12 13 14 15 16 17"] {
            let text = format!(
                "\n   8  1 sda1 9 9 9 9 9 9 9 9 9 9 9{tail}\n   8 16 sdb 1 2 3 4 5 6 7 8 9 10 11{tail}\n"
            );
            let expected = Counters { requests: [1, 5], sectors: [3, 7] };
            assert_eq!(Counters::parse(&text, DISK), Some(expected));
        }
    }

    #[test]
    fn a_missing_or_garbled_line_gives_nothing() {
        for text in ["", "8", "8 16 sdb 1 2 3 4", "8 16 sdb 1 2 x 4 5 6 7 8 9 10 11"] {
            assert_eq!(Counters::parse(text, DISK), None);
        }
    }

    #[test]
    fn rates_stay_right_when_kernel_counters_wrap() {
        for max in [u32::MAX.into(), u64::MAX] {
            let mut foreign = ForeignLoad::new(DISK, after_reads(max - 4, max - 9));
            assert_eq!(foreign.since_last(after_reads(5, 70), Load::default()), reads(10.0, 80.0));
        }
        assert_eq!(growth(u32::MAX.into(), 1 << 32), 1.0);
    }

    #[test]
    fn counters_that_were_reset_show_no_load() {
        for old in [1_000_000, 1 << 40] {
            let mut foreign = ForeignLoad::new(DISK, after_reads(old, old));
            assert_eq!(foreign.since_last(after_reads(5, 70), Load::default()), Load::default());
        }
    }

    #[test]
    fn own_requests_are_not_foreign_even_if_split_or_counted_late() {
        let mut foreign = ForeignLoad::new(DISK, after_reads(0, 0));
        assert_eq!(foreign.since_last(after_reads(4, 1024), reads(2.0, 2048.0)), Load::default());
        assert_eq!(foreign.since_last(after_reads(8, 2048), Load::default()), Load::default());
        assert_eq!(foreign.since_last(after_reads(18, 2128), reads(3.0, 24.0)), reads(7.0, 56.0));
    }

    #[test]
    #[ignore = "needs BALLAST_DATA"]
    fn shared_data_diskstats_of_real_kernels_are_read() {
        let inputs =
            std::path::Path::new(&std::env::var_os("BALLAST_DATA").unwrap()).join("inputs");
        for (file, disk, requests, sectors) in [
            ("diskstats-mixed-kernels", (259, 0), [47114, 1078320], [4643973, 39451633]),
            ("diskstats-mixed-kernels", (8, 16), [326552, 41822], [9657779, 1972905]),
            ("diskstats-mixed-kernels", (8, 32), [126552, 11822], [1657779, 172905]),
            ("diskstats-20-fields", (8, 0), [14200, 18736], [892828, 715384]),
        ] {
            let text = std::fs::read_to_string(inputs.join(file)).unwrap();
            let counters = Counters::parse(&text, DeviceNumber(disk.0, disk.1));
            assert_eq!(counters, Some(Counters { requests, sectors }));
        }
    }
}
