//! Picks the hottest or coldest pages without sorting them all: a histogram of heat gives the
//! threshold, and only the pages past it are sorted.

use std::cell::Cell;

use super::Candidate;

/// The bits of a non-negative `f32` sort as it does, and their top twelve cut every doubling of
/// heat into eight buckets.
const BUCKET_SHIFT: u32 = 20;
const BUCKETS: usize = 1 << (31 - BUCKET_SHIFT);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum End {
    Hottest,
    Coldest,
}

/// Up to `count` pages from one end, that end first. Pages in the last bucket, whose heat differs
/// by an eighth at most, are taken as they come.
///
/// It reads the pages once. The threshold tightens as the histogram fills, so that most pages are
/// turned away by one comparison.
pub(super) fn select(
    pages: impl Iterator<Item = Candidate>,
    end: End,
    count: usize,
) -> Vec<Candidate> {
    select_noting(pages, end, count, &Cell::new(0.0))
}

/// As [`select`]. At the hottest end it keeps `least` at a rank below which no page is wanted any
/// more, so that `pages` can drop those before it has ranked them in full.
pub(super) fn select_noting(
    pages: impl Iterator<Item = Candidate>,
    end: End,
    count: usize,
    least: &Cell<f32>,
) -> Vec<Candidate> {
    let rank = |page: &Candidate| {
        let bits = page.rank.abs().to_bits();
        if end == End::Hottest { i32::MAX as u32 - bits } else { bits }
    };
    let bucket = |page: &Candidate| (rank(page) >> BUCKET_SHIFT) as usize;
    let mut histogram = vec![0; BUCKETS];
    // The last bucket that is needed, and the pages up to it.
    let (mut last, mut within) = (BUCKETS - 1, 0);
    let mut chosen = Vec::new();
    pages.for_each(|page| {
        let at = bucket(&page);
        if at > last || (at == last && within >= count) {
            return;
        }
        chosen.push(page);
        histogram[at] += 1;
        within += 1;
        while last > 0 && within - histogram[last] >= count {
            within -= histogram[last];
            least.set(f32::from_bits(((BUCKETS - last) as u32) << BUCKET_SHIFT));
            last -= 1;
        }
        if chosen.len() > 2 * within {
            chosen.retain(|page| bucket(page) <= last);
        }
    });
    chosen.sort_unstable_by_key(|page| (rank(page), page.volume, page.page.index));
    chosen.truncate(count);
    chosen
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ids::PageIndex;
    use crate::snapshot::Page;

    #[test]
    fn either_end_comes_in_order_and_ties_do_not_overflow_the_count() {
        let pages = || {
            [4.0, 0.0, 64.0, 0.0, 1.0, 0.0, 16.0].into_iter().zip(0..).map(|(reads, index)| {
                let page = Page { index: PageIndex(index), reads, ..Page::default() };
                let (volume, drive) = Default::default();
                Candidate { volume, drive, page, rank: reads }
            })
        };
        let picked = |end, count| {
            select(pages(), end, count).iter().map(|c| c.page.index.0).collect::<Vec<_>>()
        };
        assert_eq!(picked(End::Hottest, 3), [2, 6, 0]);
        let least = Cell::new(0.0);
        select_noting(pages(), End::Hottest, 2, &least);
        assert_eq!(least.get(), 16.0);
        assert_eq!(picked(End::Coldest, 2), [1, 3]);
        assert_eq!(picked(End::Coldest, 99), [1, 3, 5, 4, 0, 6, 2]);
    }
}
