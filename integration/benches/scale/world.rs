//! The simulated cluster: its nodes, drives and volumes, and where every warm page is.
//!
//! It is the same in every run of one size. Each node has an NVMe drive that is full, a SATA SSD
//! with room, and eight HDDs.

use std::collections::BTreeSet;
use std::f64::consts::TAU;
use std::sync::Arc;

use ballast_model::emulation::Profile;
use ballast_model::load::Load;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use tokio::sync::Notify;

pub const PAGE_BYTES: u64 = 4 << 20;
/// A page's place is a `u16`.
pub const MAX_NODES: usize = u16::MAX as usize / DRIVES_PER_NODE;
const DRIVES_PER_NODE: usize = 10;
const VOLUMES_PER_NODE: usize = 100;
/// A node has measured its round trip to this many others.
const PEERS: usize = 32;
/// Volumes' request rates are log-normal, with a mean of about 10 a second.
const MEDIAN_REQUESTS: f64 = 5.0;
const REQUESTS_SIGMA: f64 = 1.2;
const MOST_REQUESTS: f64 = 300.0;
/// How far a volume's load swings around its mean in a day.
const DAILY_SWING: f64 = 0.6;
/// The share of a volume's warm pages that begin on flash, if its home is an HDD.
const PROMOTED_SHARE: f64 = 0.3;

pub struct World {
    pub nodes: Vec<Node>,
    pub drives: Vec<Drive>,
    pub volumes: Vec<Volume>,
    pub random: Xoshiro256PlusPlus,
}

pub struct Node {
    pub name: String,
    pub agent: String,
    pub drives: Vec<usize>,
    pub peers: Vec<(String, f64)>,
    pub owned: BTreeSet<usize>,
    pub report_now: Arc<Notify>,
}

pub struct Drive {
    pub id: String,
    pub name: String,
    pub node: usize,
    pub profile: Profile,
    pub total_slots: u32,
    pub used_slots: u32,
    /// Since its last report.
    pub load: Load,
}

#[derive(Default)]
pub struct Volume {
    pub id: String,
    pub home: usize,
    pub owner_epoch: u64,
    pub home_revision: u64,
    pub allocated_pages: u32,
    /// Per second, averaged over the day.
    pub requests: f64,
    pub peak_hour: f64,
    /// For each warm page, its drive unless that is the home. A page's position is its index.
    pub away: Vec<Option<u16>>,
    /// The hottest page. Heat falls from there on, around the warm pages.
    pub hottest: usize,
    /// Pages that have changed place since the last report.
    pub moved: Vec<u32>,
}

/// A UUID that sorts as a random one would, and ends in a position.
fn new_id(random: &mut Xoshiro256PlusPlus, position: usize) -> String {
    let bits = random.random::<u128>() << 32 | position as u128;
    ballast_model::ids::DriveId::from_u128(bits).to_string()
}

/// The position of the drive or seeded volume with an ID.
pub fn position(id: &str) -> usize {
    usize::from_str_radix(&id[id.len() - 8..], 16).expect("a UUID")
}

/// A draw from the standard normal distribution, by the Box-Muller transform.
fn normal(random: &mut Xoshiro256PlusPlus) -> f64 {
    (-2.0 * (1.0 - random.random::<f64>()).ln()).sqrt() * (TAU * random.random::<f64>()).cos()
}

impl Volume {
    pub fn requests_at(&self, hour: f64) -> f64 {
        self.requests * (1.0 + DAILY_SWING * (TAU * (hour - self.peak_hour) / 24.0).cos())
    }

    pub fn place(&self, page: usize) -> usize {
        self.away[page].map_or(self.home, usize::from)
    }

    /// How many of its pages each drive holds, the home first.
    pub fn allocation(&self) -> Vec<(usize, u32)> {
        let mut held = vec![(self.home, self.allocated_pages)];
        for drive in self.away.iter().flatten().map(|&drive| usize::from(drive)) {
            held[0].1 -= 1;
            match held.iter_mut().find(|(known, _)| *known == drive) {
                Some((_, pages)) => *pages += 1,
                None => held.push((drive, 1)),
            }
        }
        held
    }
}

impl World {
    /// `warm_pages` is the mean for a volume.
    pub fn new(nodes: usize, warm_pages: usize) -> Self {
        let random = Xoshiro256PlusPlus::seed_from_u64(1);
        let mut world = Self { nodes: Vec::new(), drives: Vec::new(), volumes: Vec::new(), random };
        (0..nodes).for_each(|node| world.add_node(node, nodes));
        for volume in 0..nodes * VOLUMES_PER_NODE {
            world.add_volume(volume, warm_pages);
        }
        for drive in &mut world.drives {
            let least = drive.used_slots + drive.used_slots / 200 + 1;
            drive.total_slots = drive.total_slots.max(least);
        }
        world
    }

    fn add_node(&mut self, node: usize, nodes: usize) {
        let name = |node: usize| format!("node-{:04}", node % nodes);
        let first = self.drives.len();
        for at in 0..DRIVES_PER_NODE {
            let (profile, gibibytes) = match at {
                0 => (Profile::NVME, 0),
                1 => (Profile::SSD, 1_024),
                _ => (Profile::HDD, 4_096),
            };
            self.drives.push(Drive {
                id: new_id(&mut self.random, first + at),
                name: format!("{}{at}", profile.name()),
                node,
                profile: profile.at_speed(self.random.random_range(0.8..1.2)).expect("a speed"),
                total_slots: gibibytes * ((1 << 30) / PAGE_BYTES) as u32,
                used_slots: 0,
                load: Load::default(),
            });
        }
        let peers = (1..nodes.min(PEERS + 1))
            .map(|ahead| (name(node + ahead), self.random.random_range(100e-6..300e-6)));
        let peers = peers.collect();
        self.nodes.push(Node {
            name: name(node),
            agent: new_id(&mut self.random, node),
            drives: (first..self.drives.len()).collect(),
            peers,
            owned: BTreeSet::new(),
            report_now: Arc::default(),
        });
    }

    /// Homes are drawn at random, so some drives are idle and some are overloaded.
    fn add_volume(&mut self, position: usize, warm_pages: usize) {
        let (random, nodes) = (&mut self.random, self.nodes.len());
        let (node, at) = (random.random_range(0..nodes), random.random_range(0..DRIVES_PER_NODE));
        let spread = normal(random);
        // Busier volumes have more warm pages. The factor's mean is 1.
        let warm = (warm_pages as f64 * (0.6 * spread - 0.18).exp()).round().max(1.0) as usize;
        let mut away = vec![None; warm];
        if self.drives[self.nodes[node].drives[at]].profile.name() == "hdd" {
            let ahead = if random.random_bool(0.2) { random.random_range(1..=PEERS) } else { 0 };
            let flash = self.nodes[(node + ahead) % nodes].drives[random.random_range(0..2usize)];
            away[..(warm as f64 * PROMOTED_SHARE) as usize].fill(Some(flash as u16));
        }
        let volume = Volume {
            id: new_id(random, position),
            home: self.nodes[node].drives[at],
            owner_epoch: 1,
            home_revision: 1,
            allocated_pages: warm as u32 + random.random_range(500..12_000),
            requests: (MEDIAN_REQUESTS * (REQUESTS_SIGMA * spread).exp()).min(MOST_REQUESTS),
            peak_hour: random.random_range(0.0..24.0),
            away,
            ..Volume::default()
        };
        self.adopt(volume);
    }

    pub fn adopt(&mut self, volume: Volume) {
        for (drive, pages) in volume.allocation() {
            self.drives[drive].used_slots += pages;
        }
        self.nodes[self.drives[volume.home].node].owned.insert(self.volumes.len());
        self.volumes.push(volume);
    }

    pub fn warm_pages(&self) -> usize {
        self.volumes.iter().map(|volume| volume.away.len()).sum()
    }

    /// `None` sends the page home.
    pub fn move_page(&mut self, volume: usize, page: u32, to: Option<usize>) {
        let volume = &mut self.volumes[volume];
        self.drives[volume.place(page as usize)].used_slots -= 1;
        volume.away[page as usize] = to.filter(|&to| to != volume.home).map(|to| to as u16);
        self.drives[volume.place(page as usize)].used_slots += 1;
        volume.moved.push(page);
    }

    /// Hands the volume over if the drive is on another node.
    pub fn move_home(&mut self, position: usize, to: usize) {
        let volume = &mut self.volumes[position];
        let (from, pages) = volume.allocation()[0];
        if from == to {
            return;
        }
        self.drives[from].used_slots -= pages;
        self.drives[to].used_slots += pages;
        (volume.home, volume.home_revision) = (to, volume.home_revision + 1);
        volume.away.iter_mut().for_each(|place| _ = place.take_if(|it| usize::from(*it) == to));
        let [old, new] = [from, to].map(|drive| self.drives[drive].node);
        if old != new {
            volume.owner_epoch += 1;
            self.nodes[old].owned.remove(&position);
            self.nodes[new].owned.insert(position);
            self.nodes[new].report_now.notify_one();
        }
    }
}
