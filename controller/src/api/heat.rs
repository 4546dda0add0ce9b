//! Shows a volume's pages by heat and tier, in a bounded number of ranges.

use ballast_model::name::Name;
use ballast_model::snapshot::{Page, PageGroup};
use ballast_proto::v1;

use crate::leader::{Refusal, State};

const DEFAULT_RANGES: u32 = 256;
const MAX_RANGES: u32 = 4_096;

/// A copy of what the leader knows of a volume's pages.
pub(super) struct Pages {
    page_bytes: u64,
    count: u32,
    /// The warm pages on the home, and all that are off it with their tier.
    groups: Vec<(Option<String>, Vec<Page>)>,
}

impl Pages {
    pub fn of(state: &State, name: &Name) -> Result<Self, Refusal> {
        let (id, intent) = (state.intent.primary(state.intent.find_volume(name)?), &state.intent);
        let page_bytes = intent.cluster().page_size.bytes();
        let tier = |drive: String| {
            let id = state.intent.find_drive(&drive.parse().ok()?).ok()?;
            Some(intent.drives()[&id].tier.clone())
        };
        let groups = state.observations.pages(intent, id).into_iter();
        let groups = groups.map(|PageGroup { drive, pages, .. }| (drive.and_then(tier), pages));
        let count = intent.replicas()[&id].size_bytes.div_ceil(page_bytes);
        Ok(Self {
            page_bytes,
            count: count.try_into().unwrap_or(u32::MAX),
            groups: groups.collect(),
        })
    }

    pub fn in_ranges(self, max_ranges: u32) -> v1::GetVolumeHeatResponse {
        let most = if max_ranges == 0 { DEFAULT_RANGES } else { max_ranges.min(MAX_RANGES) };
        let length = self.count.div_ceil(most).max(1);
        let empty = |first_page: u32| v1::PageRange {
            first_page,
            page_count: length.min(self.count - first_page),
            ..v1::PageRange::default()
        };
        let mut ranges: Vec<_> = (0..self.count).step_by(length as usize).map(empty).collect();
        for (tier, pages) in &self.groups {
            for page in pages.iter().filter(|page| page.index.0 < self.count) {
                let range = &mut ranges[(page.index.0 / length) as usize];
                range.requests_per_second += page.load().requests();
                if let Some(tier) = tier {
                    *range.away_pages.entry(tier.clone()).or_default() += 1;
                }
            }
        }
        v1::GetVolumeHeatResponse { page_bytes: self.page_bytes, ranges }
    }
}
