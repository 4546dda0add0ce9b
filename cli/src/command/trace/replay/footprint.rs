//! Where a trace's requests land in one volume. The trace's own volumes lie side by side in the
//! order of their first requests, each starting on a page boundary, so that they share no page.

use std::collections::HashSet;
use std::ops::Range;
use std::time::Duration;

use ballast_model::units::PageSize;
use ballast_sim::trace::Request;

/// Gathers what a trace touches.
pub struct Footprint {
    page_size: PageSize,
    volume_bytes: u64,
    /// By the trace's volume, where its furthest request ends.
    ends: Vec<u64>,
    /// Their sum, which is the least that the trace needs.
    summed_ends: u128,
    /// By the trace's volume and page.
    pages: HashSet<(u32, u32)>,
    requests: u64,
    longest_write_bytes: u32,
    duration: Duration,
}

/// A trace that fits its volume.
#[derive(Debug)]
pub struct Layout {
    /// By the trace's volume, the part of the real one that it has.
    parts: Vec<Range<u64>>,
    /// The touched pages, in ascending order. The last may end early, with the volume.
    pub pages: Vec<Range<u64>>,
    pub requests: u64,
    /// Zero if the trace only reads.
    pub longest_write_bytes: u32,
    pub duration: Duration,
}

impl Footprint {
    pub fn new(page_size: PageSize, volume_bytes: u64) -> Self {
        Self {
            page_size,
            volume_bytes,
            ends: Vec::new(),
            summed_ends: 0,
            pages: HashSet::new(),
            requests: 0,
            longest_write_bytes: 0,
            duration: Duration::ZERO,
        }
    }

    pub fn add(&mut self, request: &Request) {
        let volume = request.volume as usize;
        self.ends.resize(self.ends.len().max(volume + 1), 0);
        let growth = (request.offset + u64::from(request.bytes)).saturating_sub(self.ends[volume]);
        self.ends[volume] += growth;
        self.summed_ends += u128::from(growth);
        // Once the trace cannot fit, only its size matters. This bounds the set by the volume.
        if self.summed_ends <= self.volume_bytes.into() {
            self.pages.extend(request.pages(self.page_size).map(|page| (request.volume, page)));
        }
        self.requests += 1;
        if request.write {
            self.longest_write_bytes = self.longest_write_bytes.max(request.bytes);
        }
        self.duration = request.time;
    }

    /// If the trace does not fit, returns the size that it needs.
    pub fn lay_out(self) -> Result<Layout, u64> {
        let page_bytes = self.page_size.bytes();
        let mut needed = 0u64;
        let place = |&end: &u64| {
            let start = needed.checked_next_multiple_of(page_bytes).unwrap_or(u64::MAX);
            needed = start.saturating_add(end);
            start..needed
        };
        let parts: Vec<_> = self.ends.iter().map(place).collect();
        if needed > self.volume_bytes {
            return Err(needed);
        }
        let range = |(volume, page): (u32, u32)| {
            let start = parts[volume as usize].start + u64::from(page) * page_bytes;
            start..self.volume_bytes.min(start + page_bytes)
        };
        let mut pages: Vec<_> = self.pages.into_iter().map(range).collect();
        pages.sort_unstable_by_key(|page| page.start);
        let Self { requests, longest_write_bytes, duration, .. } = self;
        Ok(Layout { parts, pages, requests, longest_write_bytes, duration })
    }
}

impl Layout {
    /// The bytes of the volume that a request covers. `None` if the trace that was laid out cannot
    /// have held it, which means that the file has changed.
    pub fn locate(&self, request: &Request) -> Option<Range<u64>> {
        let part = self.parts.get(request.volume as usize)?;
        let start = part.start + request.offset;
        let end = start + u64::from(request.bytes);
        let is_new_write = request.write && request.bytes > self.longest_write_bytes;
        (end <= part.end && !is_new_write).then_some(start..end)
    }
}

#[cfg(test)]
mod tests {
    use ballast_model::units::MIB;

    use super::*;

    fn read(volume: u32, offset: u64, bytes: u32) -> Request {
        Request { time: Duration::ZERO, volume, offset, bytes, write: false }
    }

    fn lay_out(volume_bytes: u64) -> Result<Layout, u64> {
        let mut footprint = Footprint::new(PageSize::default(), volume_bytes);
        for request in [read(0, 8 * MIB - 512, 1024), read(1, 0, 512), read(1, 512, 512)] {
            footprint.add(&request);
        }
        footprint.lay_out()
    }

    #[test]
    fn volumes_lie_side_by_side_on_page_boundaries() {
        let end = 12 * MIB + 1024;
        assert_eq!(lay_out(512).unwrap_err(), end);
        assert_eq!(lay_out(end - 1).unwrap_err(), end);
        let layout = lay_out(end).unwrap();
        assert_eq!(layout.pages, [4 * MIB..8 * MIB, 8 * MIB..12 * MIB, 12 * MIB..end]);
        assert_eq!(layout.locate(&read(1, 512, 512)), Some(end - 512..end));
    }

    #[test]
    fn a_request_from_another_trace_has_no_place() {
        let layout = lay_out(100 * MIB).unwrap();
        let write = Request { write: true, ..read(1, 0, 512) };
        for request in [read(2, 0, 512), read(0, 12 * MIB, 512), write] {
            assert_eq!(layout.locate(&request), None);
        }
    }
}
