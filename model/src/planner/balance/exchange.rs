//! The unit of balancing: one stripe of a home moves, alone or in trade for another.

use crate::load::Load;
use crate::plan::{Rejection, StepKind, Work};
use crate::planner::cluster::{Change, Cluster, Space};
use crate::planner::cost::{self, Direction};
use crate::planner::draft::Proposal;
use crate::planner::index::{DriveIndex, VolumeIndex};
use crate::planner::layout::Piece;
use crate::queueing::{Speed, mm1_requests};
use crate::snapshot::Locality;

/// A piece of a volume's layout. For a home of one drive, position 0 is the whole home.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::planner) struct Part {
    pub volume: VolumeIndex,
    pub position: usize,
}

impl Part {
    /// The stripes that are on a drive.
    pub fn all_on(cluster: &Cluster, drive: DriveIndex) -> impl Iterator<Item = Self> {
        cluster.drives[drive].volumes.iter().filter_map(move |&volume| {
            let position = cluster.layouts[volume].home().iter().position(|p| p.drive == drive)?;
            Some(Self { volume, position })
        })
    }

    pub fn piece<'c>(self, cluster: &'c Cluster) -> &'c Piece {
        &cluster.layouts[self.volume].pieces[self.position]
    }

    pub fn drive(self, cluster: &Cluster) -> DriveIndex {
        self.piece(cluster).drive
    }

    /// Its requests per second, averaged over the period.
    pub fn requests(self, cluster: &Cluster) -> f64 {
        let mean = &cluster.facts.volumes[self.volume].mean;
        crate::planner::layout::scaled(mean, &self.piece(cluster).share).requests()
    }

    /// Its bytes once the volume is written in full. Only the home takes new pages.
    pub fn provisioned_bytes(self, cluster: &Cluster) -> i128 {
        let stripes = cluster.layouts[self.volume].stripes;
        let grows = self.position < stripes;
        self.piece(cluster).bytes()
            + if grows { cluster.facts.unwritten_bytes(self.volume, stripes) } else { 0 }
    }

    /// Why the part may not move to any drive.
    pub fn hold(self, cluster: &Cluster) -> Option<Rejection> {
        let volume = &cluster.facts.volumes[self.volume];
        let settling = volume.settling || self.is_on_settling_drive(cluster);
        (volume.held)
            .or(volume.is_futile.then_some(Rejection::NoGain))
            .or(settling.then_some(Rejection::Settling))
    }

    /// The true load of a saturated drive shows only once the last move off it has settled.
    pub fn is_on_settling_drive(self, cluster: &Cluster) -> bool {
        let drive = self.drive(cluster);
        cluster.facts.is_saturated(drive) && cluster.drives[drive].relieved
    }

    /// Why it may not move to a drive, whatever the room there and whether or not it is held.
    pub fn refusal(self, cluster: &Cluster, to: DriveIndex) -> Option<Rejection> {
        let facts = cluster.facts;
        let (volume, layout) =
            (&facts.snapshot.volumes[self.volume], &cluster.layouts[self.volume]);
        let stranded = |(position, piece): (usize, &Piece)| {
            position != self.position && facts.node_of(piece.drive) != facts.node_of(to)
        };
        facts.refusal(to, &volume.allowed_tiers).or_else(|| {
            if let Some(refusal) = facts.backing_refusal(layout, to) {
                Some(refusal)
            } else if layout.stripes > 1 && layout.position(to).is_some() {
                Some(Rejection::SameStripe)
            } else if volume.locality == Locality::Node
                && layout.pieces.iter().enumerate().any(stranded)
            {
                Some(Rejection::Locality)
            } else if let Some(refusal) = cluster.sibling_refusal(self.volume, to) {
                Some(refusal)
            } else if !volume.pages.is_empty() && facts.is_for_hot_pages(to, self.drive(cluster)) {
                Some(Rejection::LeftToTiering)
            } else {
                None
            }
        })
    }

    /// The response time that copying it to a drive would cost hosts.
    pub fn penalty_seconds(self, cluster: &Cluster, to: DriveIndex) -> f64 {
        let per_byte = |drive: DriveIndex, direction| {
            let page =
                cost::PageCopy::of(cluster.facts, drive, &cluster.drives[drive].stats, direction);
            page.penalty_seconds / cluster.facts.page_bytes as f64
        };
        let piece = self.piece(cluster);
        piece.bytes() as f64 * (per_byte(piece.drive, Direction::Out) + per_byte(to, Direction::In))
    }
}

/// `part` goes to the drive `to`. In a swap, `partner` is on `to` and goes the other way.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::planner) struct Exchange {
    pub part: Part,
    pub to: DriveIndex,
    pub partner: Option<Part>,
}

impl Exchange {
    /// Each part that moves, with its target.
    pub fn legs(self, cluster: &Cluster) -> impl Iterator<Item = (Part, DriveIndex)> + use<> {
        let from = self.part.drive(cluster);
        [(self.part, self.to)].into_iter().chain(self.partner.map(|partner| (partner, from)))
    }

    /// Why the exchange may not be made. Node ceilings show only when it is tried.
    pub fn obstacle(self, cluster: &Cluster) -> Option<Rejection> {
        self.legs(cluster)
            .find_map(|(part, _)| part.hold(cluster))
            .or_else(|| self.refusal(cluster))
    }

    /// Why the exchange may not be made even if no part is held. Permanent reasons come first.
    pub fn refusal(self, cluster: &Cluster) -> Option<Rejection> {
        if self.partner.is_some_and(|it| cluster.facts.are_siblings(self.part.volume, it.volume)) {
            return Some(Rejection::SharesNode);
        }
        let refusal = self.legs(cluster).find_map(|(part, to)| part.refusal(cluster, to));
        (refusal.filter(|&why| why != Rejection::LeftToTiering))
            .or_else(|| (!self.fits(cluster)).then_some(Rejection::NoRoom))
            .or(refusal)
            .or_else(|| self.overcommits(cluster).then_some(Rejection::Overcommit))
            .or_else(|| self.loads_saturated(cluster).then_some(Rejection::Saturated))
    }

    /// Whether it overcommits one drive, or does so further, to relieve one that is not
    /// overcommitted. An overcommitted drive may pass volumes to any that keeps their reserve, or
    /// a pool that is overcommitted as a whole could not be balanced.
    fn overcommits(self, cluster: &Cluster) -> bool {
        let drives = [self.part.drive(cluster), self.to];
        let keeps_reserve = |&drive: &DriveIndex| {
            let stats = &cluster.drives[drive].stats;
            stats.room_bytes < stats.free_bytes
        };
        // No volume here is thin, or the policy keeps no room for growth.
        if !drives.iter().any(keeps_reserve) {
            return false;
        }
        let bytes = self.part.provisioned_bytes(cluster)
            - self.partner.map_or(0, |partner| partner.provisioned_bytes(cluster));
        let [giver, taker] = if bytes > 0 { drives } else { [drives[1], drives[0]] };
        bytes != 0
            && cluster.unprovisioned_bytes(taker) < bytes.abs()
            && cluster.unprovisioned_bytes(giver) >= 0
    }

    fn loads_saturated(self, cluster: &Cluster) -> bool {
        let saturated = |drive| cluster.facts.is_saturated(drive);
        let net =
            || self.part.requests(cluster) - self.partner.map_or(0.0, |p| p.requests(cluster));
        (saturated(self.to) && net() >= 0.0) || (saturated(self.part.drive(cluster)) && net() < 0.0)
    }

    fn fits(self, cluster: &Cluster) -> bool {
        let size = |part: Part| (part.piece(cluster).bytes(), part.piece(cluster).reserve_bytes);
        let (out, back) = (size(self.part), self.partner.map_or((0, 0), size));
        let (bytes, growth) = (out.0 - back.0, out.1 - back.1);
        [(self.to, 1), (self.part.drive(cluster), -1)].into_iter().all(|(drive, sign)| {
            let stats = &cluster.drives[drive].stats;
            let spare = cluster.facts.drives[drive].spare_bytes;
            let can_alternate = self.partner.is_none() || spare == 0 || stats.free_bytes >= spare;
            can_alternate
                && cluster.fits(
                    drive,
                    stats,
                    sign * bytes,
                    sign * (bytes + growth),
                    Space::Unreserved,
                )
        })
    }

    /// How much it would lower the objective. This is the searches' inner loop.
    pub fn gain(self, cluster: &Cluster) -> f64 {
        let from = self.part.drive(cluster);
        let mut gain = 0.0;
        for (drive, sign) in [(from, -1.0), (self.to, 1.0)] {
            gain += cluster.drives[drive].stats.outstanding
                - self.outstanding_after(cluster, drive, sign);
        }
        for (part, to) in self.legs(cluster) {
            let layout = &cluster.layouts[part.volume];
            if layout.pieces.len() > 1 {
                let moved = |position, piece: &Piece| {
                    if position == part.position { to } else { piece.drive }
                };
                gain += layout.on_network(cluster.facts, part.volume)
                    - layout.on_network_with(cluster.facts, part.volume, moved);
            }
        }
        gain
    }

    /// A drive's part of the objective once it has gained (`sign` 1) or lost (−1) the part, and
    /// the reverse for the partner.
    fn outstanding_after(self, cluster: &Cluster, drive: DriveIndex, sign: f64) -> f64 {
        let facts = cluster.facts;
        let (sums, foreign) = (cluster.drives[drive].demand.iter(), facts.drives[drive].foreign);
        let share = &self.part.piece(cluster).share;
        let none = Load::default();
        let (partner, partner_share) = match self.partner {
            Some(partner) => (partner.volume, &partner.piece(cluster).share),
            None => (self.part.volume, &none),
        };
        let sum: f64 = match facts.drives[drive].speed {
            // The general formula gives the same, at several times the cost.
            Speed::Exponential { seconds } if foreign == 0.0 => {
                let utilizations = |volume: VolumeIndex, share: &Load| {
                    let volume = &facts.volumes[volume];
                    let weight = *share * (sign * seconds * volume.hidden);
                    volume
                        .load
                        .iter()
                        .map(move |l| l.reads * weight.reads + l.writes * weight.writes)
                };
                let net =
                    utilizations(self.part.volume, share).zip(utilizations(partner, partner_share));
                sums.zip(net).map(|(sum, (a, b))| mm1_requests(sum.utilization + a - b)).sum()
            }
            _ => {
                let net = facts.demands(self.part.volume, share, drive).zip(facts.demands(
                    partner,
                    partner_share,
                    drive,
                ));
                sums.zip(net).map(|(&sum, (a, b))| (sum + (a - b) * sign).in_system(foreign)).sum()
            }
        };
        sum / facts.intervals as f64
    }

    /// Its gain, less its copy's penalty spread over the payback horizon.
    pub fn net_gain(self, cluster: &Cluster) -> f64 {
        let gain = self.gain(cluster);
        if gain <= 0.0 || !cluster.facts.counts_cost() {
            return gain;
        }
        let penalty: f64 =
            self.legs(cluster).map(|(part, to)| part.penalty_seconds(cluster, to)).sum();
        gain - penalty / cluster.facts.policy.payback_horizon_seconds
    }

    pub fn change(self, cluster: &Cluster) -> Change {
        let moved = |(part, to): (Part, DriveIndex)| {
            let mut layout = cluster.layouts[part.volume].clone();
            layout.move_stripe(part.position, to);
            (part.volume, layout)
        };
        self.legs(cluster).map(moved).collect()
    }

    pub fn proposal(self, cluster: &Cluster) -> Proposal {
        let change = self.change(cluster);
        let work = change.iter().map(|(volume, layout)| Work::MoveHome {
            from: cluster.layouts[*volume].home_names(cluster.facts),
            to: layout.home_names(cluster.facts),
        });
        let kind = if self.partner.is_some() { StepKind::Swap } else { StepKind::Move };
        Proposal { kind, work: work.collect(), change, space: Space::Unreserved }
    }

    pub fn describe(self, cluster: &Cluster) -> String {
        let facts = cluster.facts;
        let volume = facts.volume_name(self.part.volume);
        let (from, to) = (facts.drive_name(self.part.drive(cluster)), facts.drive_name(self.to));
        match self.partner.map(|partner| facts.volume_name(partner.volume)) {
            Some(partner) => format!("swap {volume} on {from} with {partner} on {to}"),
            None => format!("move {volume} from {from} to {to}"),
        }
    }
}
