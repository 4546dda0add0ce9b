//! Where one volume's bytes and load are: one piece on each drive that holds any of it.
//!
//! A piece takes the same share of the volume's load in every interval: the share of the
//! volume's heat that its pages have. So moving pages and moving homes change the same sums.

use std::collections::BTreeMap;

use super::facts::Facts;
use super::index::{DriveIndex, NodeIndex, VolumeIndex};
use super::portion::Portion;
use crate::ids::PageIndex;
use crate::load::Load;
use crate::snapshot::Volume;

/// The share of the time that a volume's requests take which each further node must save. The
/// volume fails with any node that holds a part of it.
pub(super) const NODE_CHARGE: f64 = 0.1;

/// A share of a load, field by field.
pub(super) fn scaled(load: &Load, share: &Load) -> Load {
    load.zip_with(*share, |amount, share| amount * share)
}

/// The share that `part` is of `heat`, field by field. A kind of request that the heat has not
/// seen is expected to go where the others do.
pub(super) fn share_of(part: &Load, heat: &Load) -> Load {
    let usual = if heat.requests() > 0.0 { part.requests() / heat.requests() } else { 0.0 };
    let ratio =
        |part: f64, all: f64| if all > 0.0 && heat.requests() > 0.0 { part / all } else { usual };
    part.zip_with(*heat, ratio)
}

/// The part of a volume that is on one drive.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Piece {
    pub drive: DriveIndex,
    /// Room that is kept for the volume to grow into.
    pub reserve_bytes: i128,
    pub share: Load,
    /// The part of the clients' present load that comes here. Only the forecast reads it.
    pub present: Portion,
    /// Negative if a stripe has given up more pages than it was estimated to hold.
    balance_bytes: i128,
}

impl Piece {
    pub fn bytes(&self) -> i128 {
        self.balance_bytes.max(0)
    }
}

#[derive(Debug, Clone)]
pub(super) struct Layout {
    /// The stripes of the home in order, then the drives that hold pages off the home.
    pub pieces: Vec<Piece>,
    pub stripes: usize,
}

impl Layout {
    /// The layout of `volume`, which is the snapshot's volume at `index` or a later state of it.
    pub fn of(facts: &Facts, index: VolumeIndex, volume: &Volume) -> Self {
        let stripes = volume.home.len();
        let unallocated =
            volume.size_bytes.saturating_sub(volume.allocated_bytes.unwrap_or(u64::MAX));
        let reserve_bytes =
            (unallocated as f64 * facts.policy.growth_reserve) as i128 / stripes as i128;
        let bytes = volume.stripe_bytes(facts.page_bytes as u64);
        let pieces = volume.home.iter().zip(bytes).map(|(name, balance_bytes)| Piece {
            drive: facts.drive(name),
            reserve_bytes,
            share: Load::default(),
            present: Portion::default(),
            balance_bytes,
        });
        let mut layout = Self { pieces: pieces.collect(), stripes };

        let present = &facts.volumes[index].present;
        for (page, &portion) in present {
            layout.pieces[page.0 as usize % stripes].present += portion;
        }
        // `share` first sums the heat of the piece's pages, and becomes a fraction below.
        for group in volume.pages.iter().filter(|group| !group.pages.is_empty()) {
            let away =
                volume.away_drive(group).map(|name| layout.position_or_new(facts.drive(name)));
            for page in &group.pages {
                layout.pieces[away.unwrap_or(page.index.0 as usize % stripes)].share += page.load();
                if let Some(away) = away
                    && let Some(&portion) = present.get(&page.index)
                {
                    layout.pieces[page.index.0 as usize % stripes].present -= portion;
                    layout.pieces[away].present += portion;
                }
            }
            if let Some(away) = away {
                layout.pieces[away].balance_bytes += group.pages.len() as i128 * facts.page_bytes;
            }
        }
        let heat = &facts.volumes[index].heat;
        for (position, piece) in layout.pieces.iter_mut().enumerate() {
            piece.share = if heat.requests() == 0.0 && position < stripes {
                Load::splat((stripes as f64).recip())
            } else {
                share_of(&piece.share, heat)
            };
        }
        layout
    }

    pub fn home(&self) -> &[Piece] {
        &self.pieces[..self.stripes]
    }

    /// The first drive of the home, whose node owns the volume.
    pub fn owner(&self) -> DriveIndex {
        self.pieces[0].drive
    }

    /// The drive of the home on which a page belongs.
    pub fn home_of(&self, page: PageIndex) -> DriveIndex {
        self.pieces[page.0 as usize % self.stripes].drive
    }

    pub fn position(&self, drive: DriveIndex) -> Option<usize> {
        self.pieces.iter().position(|piece| piece.drive == drive)
    }

    pub fn is_home(&self, drive: DriveIndex) -> bool {
        self.home().iter().any(|piece| piece.drive == drive)
    }

    /// Whether the volume has its home or any page on a node.
    pub fn depends_on(&self, facts: &Facts, node: NodeIndex) -> bool {
        self.pieces.iter().any(|piece| facts.node_of(piece.drive) == node)
    }

    /// A drive for each node that this layout depends on and `earlier` did not. Nodes that only
    /// take the place of others are left out.
    pub fn added_nodes(&self, facts: &Facts, earlier: &Self) -> Vec<DriveIndex> {
        let nodes = |layout: &Self| -> BTreeMap<NodeIndex, DriveIndex> {
            layout.pieces.iter().map(|piece| (facts.node_of(piece.drive), piece.drive)).collect()
        };
        let (is, was) = (nodes(self), nodes(earlier));
        let new = is.iter().filter(|(node, _)| !was.contains_key(node));
        new.take(is.len().saturating_sub(was.len())).map(|(_, &drive)| drive).collect()
    }

    pub fn home_names(&self, facts: &Facts) -> Vec<String> {
        self.home().iter().map(|piece| facts.drive_name(piece.drive).to_owned()).collect()
    }

    fn position_or_new(&mut self, drive: DriveIndex) -> usize {
        self.position(drive).unwrap_or_else(|| {
            self.pieces.push(Piece {
                drive,
                reserve_bytes: 0,
                share: Load::default(),
                present: Portion::default(),
                balance_bytes: 0,
            });
            self.pieces.len() - 1
        })
    }

    /// Moves a stripe to a drive outside the home. Pages that are there already join it.
    pub fn move_stripe(&mut self, stripe: usize, to: DriveIndex) {
        assert!(stripe < self.stripes, "only a stripe of the home moves as a whole");
        if let Some(away) = self.position(to).filter(|&position| position >= self.stripes) {
            let away = self.pieces.swap_remove(away);
            self.pieces[stripe].balance_bytes += away.balance_bytes;
            self.pieces[stripe].share += away.share;
            self.pieces[stripe].present += away.present;
        }
        self.pieces[stripe].drive = to;
    }

    /// Moves a page of `bytes` that takes `share` of the volume's load, and `present` of its clients'.
    pub fn move_page(
        &mut self,
        from: DriveIndex,
        to: DriveIndex,
        share: Load,
        present: Portion,
        bytes: i128,
    ) {
        let to = self.position_or_new(to);
        self.pieces[to].balance_bytes += bytes;
        self.pieces[to].share += share;
        self.pieces[to].present += present;
        let from = self.position_or_new(from);
        self.pieces[from].balance_bytes -= bytes;
        self.pieces[from].share += share * -1.0;
        self.pieces[from].present -= present;
        if from >= self.stripes && self.pieces[from].balance_bytes <= 0 {
            self.pieces.swap_remove(from);
        }
    }

    /// The bytes on each drive that `other` does not have in the same place.
    pub fn bytes_beyond(&self, other: &Self) -> impl Iterator<Item = (DriveIndex, i128)> {
        self.pieces.iter().enumerate().filter_map(move |(position, piece)| {
            // A drive that stays in the home as another stripe holds other pages.
            let same_pages = |&there: &usize| {
                position >= self.stripes
                    || there >= other.stripes
                    || (there, other.stripes) == (position, self.stripes)
            };
            let kept = other.position(piece.drive).filter(same_pages);
            let bytes = piece.bytes() - kept.map_or(0, |there| other.pieces[there].bytes());
            (bytes > 0).then_some((piece.drive, bytes))
        })
    }

    /// The time that a load of the volume takes on drives and on the network, without queueing.
    pub fn service_seconds(&self, facts: &Facts, load: &Load) -> f64 {
        let spent = self.pieces.iter().map(|piece| {
            let load = scaled(load, &piece.share);
            let network = facts.round_trip_seconds(self.owner(), piece.drive);
            facts.drives[piece.drive].speed.demand(&load).service + load.requests() * network
        });
        spent.sum()
    }

    /// What the further nodes of this layout cost, against `earlier`, in terms of the objective.
    pub fn node_charge(&self, facts: &Facts, volume: VolumeIndex, earlier: &Self) -> f64 {
        let nodes = self.added_nodes(facts, earlier).len() as f64;
        nodes * NODE_CHARGE * earlier.service_seconds(facts, &facts.volumes[volume].mean)
    }

    /// The mean number of the volume's requests that are on the network.
    pub fn on_network(&self, facts: &Facts, volume: VolumeIndex) -> f64 {
        self.on_network_with(facts, volume, |_, piece| piece.drive)
    }

    /// The same, if each piece were on the drive that `place` gives for its position.
    pub fn on_network_with(
        &self,
        facts: &Facts,
        volume: VolumeIndex,
        place: impl Fn(usize, &Piece) -> DriveIndex,
    ) -> f64 {
        let (volume, owner) = (&facts.volumes[volume], place(0, &self.pieces[0]));
        let remote = self.pieces.iter().enumerate().skip(1).map(|(position, piece)| {
            scaled(&volume.mean, &piece.share).requests()
                * facts.round_trip_seconds(owner, place(position, piece))
        });
        volume.hidden * remote.sum::<f64>()
    }
}
