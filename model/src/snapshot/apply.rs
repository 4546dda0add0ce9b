//! What a finished task does to a snapshot, for looking ahead and for simulation.

use rustc_hash::{FxHashMap, FxHashSet};

use super::{Drive, Locality, Page, PageGroup, Snapshot, Volume};
use crate::ids::PageIndex;
use crate::plan::{Task, Work};

impl Snapshot {
    /// Changes the snapshot as if a task had just ended. A task on a volume that the snapshot
    /// lacks changes nothing.
    pub fn apply(&mut self, task: &Task) {
        let Some(at) = self.volumes.iter().position(|v| v.name == task.volume) else { return };
        let mut allocated_bytes = self.volumes[at].allocated_bytes;
        if let Work::Rebuild { .. } = task.work {
            let name = self.volumes[at].client_name();
            let replicas = self.volumes.iter().filter(|it| it.client_name() == name);
            allocated_bytes = replicas.map(Volume::written_bytes).max();
        }
        let volume = &mut self.volumes[at];
        let before = volume.bytes_by_drive(self.page_bytes.bytes());
        let old_home = volume.home.clone();
        volume.apply(&task.work, &self.drives);
        volume.allocated_bytes = allocated_bytes;
        let after = volume.bytes_by_drive(self.page_bytes.bytes());
        if volume.home != old_home {
            volume.moved_unix_seconds = Some(self.unix_seconds);
        }
        for drive in &mut self.drives {
            let [was, is] = [&before, &after].map(|b| b.get(&drive.name).copied().unwrap_or(0));
            drive.used_bytes = drive.used_bytes.map(|u| u.saturating_add(is).saturating_sub(was));
            if old_home.contains(&drive.name) && !volume.home.contains(&drive.name) {
                drive.relieved_unix_seconds = Some(self.unix_seconds);
            }
        }
    }
}

impl Volume {
    pub(crate) fn apply(&mut self, work: &Work, drives: &[Drive]) {
        match work {
            Work::Rebuild { .. } => {}
            Work::MovePages { pages, to } => self.move_pages(pages, to),
            Work::Vacate { drive } => self.send_home(|place| place == drive),
            Work::MoveHome { to, .. } => {
                let node = |name: &String| drives.iter().find(|d| d.name == *name).map(|d| &d.node);
                let local = self.locality == Locality::Node;
                let old = std::mem::replace(&mut self.home, to.clone());
                self.send_home(|place| {
                    old.contains(place)
                        || to.contains(place)
                        || (local && node(place) != to.first().and_then(node))
                });
            }
        }
    }

    fn send_home(&mut self, leaves: impl Fn(&String) -> bool) {
        for group in &mut self.pages {
            group.drive.take_if(|place| leaves(place));
        }
    }

    fn move_pages(&mut self, indexes: &[PageIndex], to: &Option<String>) {
        let mut unseen: FxHashSet<PageIndex> = indexes.iter().copied().collect();
        let mut pages = Vec::new();
        for group in &mut self.pages {
            pages.extend(group.pages.extract_if(.., |page| unseen.remove(&page.index)));
        }
        let cold = indexes.iter().filter(|index| unseen.remove(index));
        pages.extend(cold.map(|&index| Page { index, ..Page::default() }));
        match self.pages.iter_mut().find(|group| group.drive == *to) {
            Some(group) => group.pages.append(&mut pages),
            None => self.pages.push(PageGroup { drive: to.clone(), pages, arrived_in_day: 0 }),
        }
        self.pages.retain(|group| !group.pages.is_empty() || group.arrived_in_day > 0);
    }

    /// The bytes on each drive of the home: an even part of what is allocated, less that
    /// stripe's pages that are elsewhere. A count is negative if the parts are not in fact even.
    pub(crate) fn stripe_bytes(&self, page_bytes: u64) -> Vec<i128> {
        let allocated = i128::from(self.written_bytes());
        let stripes = self.home.len() as i128;
        let mut bytes: Vec<_> =
            (0..stripes).map(|k| (allocated + stripes - 1 - k) / stripes).collect();
        for group in self.pages.iter().filter(|group| self.away_drive(group).is_some()) {
            for page in &group.pages {
                if let Some(stripe) = (page.index.0 as usize).checked_rem(self.home.len()) {
                    bytes[stripe] -= i128::from(page_bytes);
                }
            }
        }
        bytes
    }

    /// A group's drive, if that is no part of the home.
    pub(crate) fn away_drive<'a>(&self, group: &'a PageGroup) -> Option<&'a String> {
        group.drive.as_ref().filter(|drive| !self.home.contains(drive))
    }

    fn bytes_by_drive(&self, page_bytes: u64) -> FxHashMap<String, u64> {
        let stripes = self.stripe_bytes(page_bytes).into_iter().map(|bytes| bytes.max(0) as u64);
        let mut bytes: FxHashMap<_, _> = self.home.iter().cloned().zip(stripes).collect();
        for group in &self.pages {
            if let Some(drive) = self.away_drive(group) {
                *bytes.entry(drive.clone()).or_default() += group.pages.len() as u64 * page_bytes;
            }
        }
        bytes
    }
}
