//! Chooses where a drain puts one volume's data.
//!
//! It takes the first of these that fits: one drive in place of the drained one, the rest of a
//! striped home, a home of more stripes, and one drive with the excess pages on others. All are
//! tried on real drives before any is tried on emulated ones.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use super::Mover;
use crate::ids::PageIndex;
use crate::plan::{Rejection, Work};
use crate::planner::balance::{Exchange, Part};
use crate::planner::cluster::Space;
use crate::planner::index::DriveIndex;
use crate::planner::tiering::MAX_STEP_PAGES;
use crate::snapshot::{Locality, MAX_STRIPES};

/// The most pages of one volume that go beside its new home. It bounds the stored plan's size.
const MAX_SPILLED_PAGES: i128 = 32_768;

impl Mover<'_, '_> {
    /// Gives the volume a home without the drive that is now its stripe number `stripe`.
    pub(super) fn replace_stripe(&mut self, stripe: usize) -> Result<(), Rejection> {
        let targets = self.targets(stripe);
        let usual = targets.partition_point(|&to| self.backing_refusal(to).is_none());
        let is_tight = targets.iter().any(|&to| self.barely_fits(stripe, to));
        let mut why = if is_tight {
            Rejection::NoRoom
        } else if targets.is_empty() {
            self.why_no_target()
        } else {
            Rejection::NoTarget
        };
        for targets in [&targets[..usual], &targets] {
            for (home, space) in self.homes(stripe, targets) {
                let names = home.iter().map(|&to| self.draft.cluster.facts.drive_name(to).into());
                match self.move_home(names.collect(), space) {
                    Ok(()) => return Ok(()),
                    Err(reason) if why != Rejection::NoRoom => why = reason,
                    Err(_) => {}
                }
            }
            if self.spill(stripe, targets).is_some() {
                return Ok(());
            }
        }
        Err(why)
    }

    /// Sends the volume's pages on `source` home or, if the home cannot take them, elsewhere.
    pub(super) fn clear_pages(&mut self, source: DriveIndex) -> Result<(), Rejection> {
        let drive = self.draft.cluster.facts.drive_name(source).to_owned();
        let there = self.volume.pages.iter().filter(|group| group.drive.as_ref() == Some(&drive));
        let pages = there.flat_map(|g| &g.pages).map(|page| page.index).collect();
        let Err(why) = self.push(Work::Vacate { drive }, Space::Free) else { return Ok(()) };

        let layout = &self.draft.cluster.layouts[self.index];
        let targets = layout.position(source).map_or(Vec::new(), |at| self.targets(at));
        self.scatter(pages, targets.into_iter().map(Some).chain([None])).ok_or(why)
    }

    /// The drives outside the home that might take the piece at `position`, best first.
    fn targets(&self, position: usize) -> Vec<DriveIndex> {
        let (cluster, volume) = (&self.draft.cluster, self.index);
        let (facts, layout) = (cluster.facts, &cluster.layouts[volume]);
        let part = Part { volume, position };
        let (from, needed_bytes) = (part.drive(cluster), part.provisioned_bytes(cluster));
        let mut ranked: Vec<_> = cluster
            .drives
            .indices()
            .filter(|&to| to != from && !layout.is_home(to))
            .filter(|&to| facts.refusal(to, &self.volume.allowed_tiers).is_none())
            .filter(|&to| cluster.sibling_refusal(volume, to).is_none())
            .map(|to| {
                let class = (
                    self.backing_refusal(to).is_some(),
                    facts.is_for_hot_pages(to, from),
                    cluster.unprovisioned_bytes(to) < needed_bytes,
                );
                (class, Exchange { part, to, partner: None }.gain(cluster), to)
            })
            .collect();
        ranked.sort_by(|a, b| a.0.cmp(&b.0).then(b.1.total_cmp(&a.1)));
        ranked.into_iter().map(|(_, _, to)| to).collect()
    }

    /// What a drain says if it has no drive to try.
    fn why_no_target(&self) -> Rejection {
        let cluster = &self.draft.cluster;
        let usable = cluster.drives.indices().filter(|&to| self.may_hold(to));
        let mut refusals = usable.filter_map(|to| cluster.sibling_refusal(self.index, to));
        refusals.next().unwrap_or(Rejection::NoTarget)
    }

    /// What is sure to be free on a drive. Layouts divide a volume's bytes evenly among stripes,
    /// but agents place whole pages, so a stripe that this plan has made may take a page more.
    fn free_bytes(&self, drive: DriveIndex) -> i128 {
        let (cluster, facts) = (&self.draft.cluster, self.draft.cluster.facts);
        let restriped = Part::all_on(cluster, drive).filter(|part| {
            cluster.layouts[part.volume].stripes != facts.snapshot.volumes[part.volume].home.len()
        });
        let bytes = restriped.map(|part| part.piece(cluster).bytes());
        let rounding: i128 = bytes.map(|bytes| facts.share_bytes(bytes, 1) - bytes).sum();
        cluster.drives[drive].stats.free_bytes - rounding
    }

    /// Whether a drive has room for a stripe only by the fractions of pages that
    /// [`Self::free_bytes`] leaves out.
    fn barely_fits(&self, stripe: usize, to: DriveIndex) -> bool {
        let cluster = &self.draft.cluster;
        let bytes = cluster.layouts[self.index].pieces[stripe].bytes();
        self.free_bytes(to) < bytes && bytes <= cluster.drives[to].stats.free_bytes
    }

    fn backing_refusal(&self, to: DriveIndex) -> Option<Rejection> {
        let cluster = &self.draft.cluster;
        cluster.facts.backing_refusal(&cluster.layouts[self.index], to)
    }

    /// The homes to try with these targets, in order, each with the space that it may use.
    fn homes(&self, stripe: usize, targets: &[DriveIndex]) -> Vec<(Vec<DriveIndex>, Space)> {
        let layout = &self.draft.cluster.layouts[self.index];
        let mut rest: Vec<DriveIndex> = layout.home().iter().map(|piece| piece.drive).collect();
        let source = rest.remove(stripe);
        let mut homes = Vec::new();
        for space in [Space::Unreserved, Space::Free] {
            let with = |to: &DriveIndex| [&rest[..stripe], &[*to], &rest[stripe..]].concat();
            let sure = targets.iter().filter(|&&to| !self.barely_fits(stripe, to));
            homes.extend(sure.map(|to| (with(to), space)));
        }
        let striped = self.striped_homes(source, &[&rest, targets].concat());
        let others = Some(rest).filter(|rest| !rest.is_empty()).into_iter().chain(striped);
        homes.extend(others.map(|home| (home, Space::Free)));
        homes
    }

    /// The homes of several `drives` of one tier that have room for the volume, best first: those
    /// that can hold it in full, on one node, and with the fewest stripes.
    fn striped_homes(&self, source: DriveIndex, drives: &[DriveIndex]) -> Vec<Vec<DriveIndex>> {
        let (cluster, facts) = (&self.draft.cluster, self.draft.cluster.facts);
        let layout = &cluster.layouts[self.index];
        let bytes: i128 = layout.home().iter().map(|piece| piece.bytes()).sum();
        // What the volume has on a drive of its home makes way for its new stripe there.
        let own = |drive: DriveIndex| {
            let position = layout.home().iter().position(|piece| piece.drive == drive)?;
            Some(Part { volume: self.index, position })
        };
        let free_bytes = |drive: DriveIndex| {
            self.free_bytes(drive) + own(drive).map_or(0, |part| part.piece(cluster).bytes())
        };
        let unprovisioned_bytes = |drive: DriveIndex| {
            cluster.unprovisioned_bytes(drive)
                + own(drive).map_or(0, |part| part.provisioned_bytes(cluster))
        };

        let mut groups = BTreeMap::<_, Vec<_>>::new();
        for &drive in drives.iter().filter(|&&drive| self.may_hold(drive)) {
            let (tier, node) = (facts.tier_of(drive), facts.node_of(drive));
            let entry = (drive, free_bytes(drive), unprovisioned_bytes(drive));
            groups.entry((tier, Some(node))).or_default().push(entry);
            if self.volume.locality == Locality::Cluster {
                groups.entry((tier, None)).or_default().push(entry);
            }
        }
        let mut offers = Vec::new();
        for ((_, node), mut group) in groups {
            group.sort_by_key(|&(_, _, unprovisioned)| Reverse(unprovisioned));
            for stripes in 2..=group.len().min(MAX_STRIPES) {
                let share_bytes = facts.share_bytes(bytes, stripes);
                let fitting = group.iter().filter(|&&(_, free, _)| free >= share_bytes);
                let home: Vec<_> = fitting.take(stripes).collect();
                let Some(&&(last, _, unprovisioned)) = home.get(stripes - 1) else { continue };
                let is_short =
                    unprovisioned < share_bytes + facts.unwritten_bytes(self.index, stripes);
                let mut home: Vec<DriveIndex> =
                    home.into_iter().map(|&(drive, ..)| drive).collect();
                // The first drive's node owns the volume, and a handover is best avoided.
                let owner = facts.node_of(layout.owner());
                home.sort_by_key(|&drive| facts.node_of(drive) != owner);
                let is_hot = facts.is_for_hot_pages(last, source);
                offers.push(((is_hot, is_short, node.is_none(), stripes), home));
            }
        }
        offers.sort_by_key(|(rank, _)| *rank);
        offers.into_iter().map(|(_, home)| home).collect()
    }

    fn may_hold(&self, drive: DriveIndex) -> bool {
        self.draft.cluster.facts.refusal(drive, &self.volume.allowed_tiers).is_none()
            && self.backing_refusal(drive) != Some(Rejection::Volatile)
    }

    /// Moves a stripe to the roomiest target, after its excess pages have gone to the others.
    /// It adds either all of those steps or none.
    fn spill(&mut self, stripe: usize, targets: &[DriveIndex]) -> Option<()> {
        let (cluster, facts) = (&self.draft.cluster, self.draft.cluster.facts);
        let layout = &cluster.layouts[self.index];
        let is_near = |drive: DriveIndex| {
            self.volume.locality == Locality::Cluster
                || facts.node_of(drive) == facts.node_of(layout.owner())
        };
        let free_pages = |drive: DriveIndex| self.free_bytes(drive) / facts.page_bytes;
        let mut others: Vec<DriveIndex> =
            targets.iter().copied().filter(|&to| self.may_hold(to) && is_near(to)).collect();
        let is_hot = |to: DriveIndex| facts.is_for_hot_pages(to, layout.pieces[stripe].drive);
        let to = *others.iter().min_by_key(|&&to| (is_hot(to), Reverse(free_pages(to))))?;
        others.retain(|&other| other != to);

        // A snapshot does not say which pages are unwritten, so all of them may be among these.
        let bytes = layout.pieces[stripe].bytes() + facts.unwritten_bytes(self.index, 1);
        let count = facts.share_bytes(bytes, 1) / facts.page_bytes - free_pages(to);
        let room: i128 = others.iter().map(|&other| free_pages(other).max(0)).sum();
        if !(1..=room.min(MAX_SPILLED_PAGES)).contains(&count) {
            return None;
        }
        let away = self.volume.pages.iter().filter(|g| self.volume.away_drive(g).is_some());
        let away: BTreeSet<PageIndex> = away.flat_map(|g| &g.pages).map(|p| p.index).collect();
        let end = self.volume.size_bytes.div_ceil(facts.page_bytes as u64);
        let pages = (stripe as u32..u32::try_from(end).ok()?).step_by(layout.stripes).rev();
        let pages = pages.map(PageIndex).filter(|page| !away.contains(page));
        let pages = pages.take(count as usize).collect();

        let before = (self.draft.clone(), self.volume.clone());
        let mut home = self.volume.home.clone();
        home[stripe] = facts.drive_name(to).to_owned();
        let moved = (self.scatter(pages, others.into_iter().map(Some)))
            .and_then(|()| self.move_home(home, Space::Free).ok());
        if moved.is_none() {
            (*self.draft, self.volume) = before;
        }
        moved
    }

    /// Fills the targets in turn with the pages, and gives `None` if some are left over.
    /// The target `None` is the home.
    fn scatter(
        &mut self,
        mut pages: Vec<PageIndex>,
        targets: impl Iterator<Item = Option<DriveIndex>>,
    ) -> Option<()> {
        let facts = self.draft.cluster.facts;
        for to in targets {
            while !pages.is_empty() {
                let layout = &self.draft.cluster.layouts[self.index];
                let free = |drive: DriveIndex| self.free_bytes(drive);
                let free_bytes = to.map_or_else(
                    || layout.home().iter().map(|p| free(p.drive)).min().unwrap_or(0),
                    free,
                );
                let count = (free_bytes / facts.page_bytes)
                    .clamp(0, pages.len().min(MAX_STEP_PAGES) as i128)
                    as usize;
                let to = to.map(|drive| facts.drive_name(drive).to_owned());
                let work = Work::MovePages { pages: pages[..count].to_vec(), to };
                if count == 0 || self.push(work, Space::Free).is_err() {
                    break;
                }
                pages.drain(..count);
            }
        }
        pages.is_empty().then_some(())
    }
}
