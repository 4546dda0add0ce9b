//! What a page's requests take on a drive.

use crate::planner::facts::Facts;
use crate::planner::index::DriveIndex;
use crate::queueing::Speed;
use crate::snapshot::Page;

/// The seconds that one unit of each field of a page's heat takes on a drive.
#[derive(Clone, Copy)]
pub(super) struct Prices {
    pub read: f32,
    write: f32,
    read_byte: f32,
    write_byte: f32,
    /// What a request saves by being sequential.
    sequential: f32,
    flush: f32,
}

impl Prices {
    /// The prices of `drive` for a volume whose owner holds the drive `owner`.
    pub fn of(facts: &Facts, owner: DriveIndex, drive: DriveIndex) -> Self {
        let network = facts.round_trip_seconds(owner, drive);
        let [read, write, read_byte, write_byte, sequential, flush] =
            match facts.drives[drive].speed {
                Speed::Exponential { seconds } => {
                    [seconds + network, seconds + network, 0.0, 0.0, 0.0, 0.0]
                }
                Speed::Learned(model) => {
                    let [read, write] = [model.read, model.write];
                    let seeks =
                        [read, write].map(|c| c.overhead_seconds - c.sequential_overhead_seconds);
                    [
                        read.overhead_seconds + network,
                        write.overhead_seconds + network,
                        read.bytes_per_second.recip(),
                        write.bytes_per_second.recip(),
                        seeks[0].min(seeks[1]),
                        model.flush_seconds + network,
                    ]
                }
            }
            .map(|seconds| seconds as f32);
        Self { read, write, read_byte, write_byte, sequential, flush }
    }

    pub fn less(self, other: Self) -> Self {
        Self {
            read: self.read - other.read,
            write: self.write - other.write,
            read_byte: self.read_byte - other.read_byte,
            write_byte: self.write_byte - other.write_byte,
            sequential: self.sequential - other.sequential,
            flush: self.flush - other.flush,
        }
    }

    /// The seconds that a page's requests take in each second.
    #[inline]
    pub fn charge(&self, page: &Page) -> f32 {
        page.reads * self.read
            + page.writes * self.write
            + page.read_bytes * self.read_byte
            + page.write_bytes * self.write_byte
            + page.flushes * self.flush
            - page.sequential * self.sequential
    }
}
