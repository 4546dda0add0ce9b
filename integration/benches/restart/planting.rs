//! Gives an agent millions of pages without writing their terabytes.
//!
//! The agent makes its own drives, which are sparse files, and its volumes. While it is stopped,
//! labels and page-map rows are written in format 1, as long use would leave them:
//!
//! - Volumes take turns at random, a few pages at a time, so their slots are interleaved.
//! - A volume is written in extents, in no order, so neither are the store's blocks in order.
//! - Generations come from several runs of the owner.
//! - One slot in ten among those in use is free, and so is the last third of each drive.

use std::fs::File;
use std::os::unix::fs::FileExt;

use ballast_integration::{Cluster, PAGE_BYTES, noise};
use ballast_model::ids::ReplicaId;
use rand::rngs::SmallRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use redb::{Database, ReadableTable, TableDefinition};
use serde_json::Value;

pub const NODE: &str = "n1";
pub const STORE: &str = "n1/agent.redb";

const DRIVES: usize = 4;
const VOLUMES: usize = 64;
const EXTENT_PAGES: u64 = 64;
const MAX_TURN_PAGES: usize = 16;
const RUNS: u64 = 8;
const SAMPLES_PER_VOLUME: u64 = 8;
const ROWS_PER_COMMIT: u64 = 1_000_000;

const MIB: u64 = 1 << 20;
const LABEL_BYTES: usize = 64;
const GENERATIONS_PER_RUN: u64 = 1 << 36;
const PAGES: TableDefinition<(u128, u32), &[u8]> = TableDefinition::new("pages");
const RECORDS: TableDefinition<u128, &[u8]> = TableDefinition::new("volumes");

pub struct Planted {
    pub pages: u64,
    /// In the order of their volumes.
    pub samples: Vec<Sample>,
}

/// Bytes that were written straight into a slot, and where a client must find them.
pub struct Sample {
    pub volume: String,
    pub offset: usize,
    pub bytes: Vec<u8>,
}

struct Drive {
    id: u128,
    file: File,
    /// The whole label table, so that none of it is a hole, which would read faster.
    table: Vec<u8>,
    next_slot: u32,
}

impl Drive {
    fn open(cluster: &Cluster, number: usize) -> Self {
        let path = cluster.sandbox.path(format!("{NODE}-{number}.img"));
        let file = File::options().read(true).write(true).open(path).expect("a drive");
        let mut id = [0; 16];
        file.read_exact_at(&mut id, 16).expect("a superblock");
        let pages = file.metadata().expect("a size").len() / PAGE_BYTES as u64;
        let table = vec![0; (pages as usize * LABEL_BYTES).next_multiple_of(MIB as usize)];
        Self { id: u128::from_be_bytes(id), file, table, next_slot: 0 }
    }

    /// Gives the next slot a sealed label.
    fn label(&mut self, volume: u128, page: u32, generation: u64) -> u32 {
        let slot = self.next_slot;
        self.next_slot += 1;
        let label = &mut self.table[slot as usize * LABEL_BYTES..][..LABEL_BYTES];
        label[0..16].copy_from_slice(&volume.to_be_bytes());
        label[16..24].copy_from_slice(&generation.to_le_bytes());
        label[24..28].copy_from_slice(&page.to_le_bytes());
        label[28..32].copy_from_slice(&slot.to_le_bytes());
        label[32..48].copy_from_slice(&self.id.to_be_bytes());
        label[48] = 2;
        let checksum = crc32c::crc32c(&label[..60]);
        label[60..].copy_from_slice(&checksum.to_le_bytes());
        slot
    }

    fn write_slot(&self, slot: u32, bytes: &[u8]) {
        let offset = MIB + self.table.len() as u64 + u64::from(slot) * PAGE_BYTES as u64;
        self.file.write_all_at(bytes, offset).expect("a write to a slot");
    }
}

struct Volume {
    name: String,
    id: u128,
    home: Vec<usize>,
    /// The pages that are still to be allocated, the next one last.
    waiting: Vec<u32>,
}

impl Volume {
    /// Every other volume is striped over all drives.
    fn create(cluster: &Cluster, number: usize, pages: u64, spacing: u64) -> Self {
        let (name, mut random) = (format!("v{number}"), SmallRng::seed_from_u64(number as u64));
        let home = if number.is_multiple_of(2) {
            vec![number / 2 % DRIVES]
        } else {
            (0..DRIVES).collect()
        };
        let drives = Vec::from_iter(home.iter().map(|drive| format!("{NODE}/d{drive}")));
        let created = cluster.create(&name, (pages * spacing) as usize, &drives.join(","));
        let id: ReplicaId = created["id"].as_str().and_then(|id| id.parse().ok()).expect("an ID");

        let mut extents = Vec::from_iter((0..pages).step_by(EXTENT_PAGES as usize));
        extents.shuffle(&mut random);
        let order = extents.into_iter().flat_map(|at| (at..pages.min(at + EXTENT_PAGES)).rev());
        let page = |nth| u32::try_from(nth * spacing + random.random_range(0..spacing));
        let waiting = order.map(page).collect::<Result<_, _>>().expect("a smaller spacing");
        Self { name, id: id.as_u128(), home, waiting }
    }
}

/// An agent's volumes, and the pages that they are to have.
pub struct Plot {
    pages: u64,
    volumes: Vec<Volume>,
}

/// Adds an agent with drives and volumes for `pages`, of which one in every `spacing` is allocated.
pub fn prepare(cluster: &mut Cluster, pages: u64, spacing: u64) -> Plot {
    let drive_bytes = (pages * 5 / 3 / DRIVES as u64 + 1_000) * PAGE_BYTES as u64;
    let specs = [0, 1, 2, 3].map(|drive| format!("name=d{drive},size={drive_bytes}"));
    cluster.add_agent(NODE, &specs.each_ref().map(String::as_str));
    cluster.wait_until_online();
    let share = |number| (pages + number as u64) / VOLUMES as u64;
    let volumes = (0..VOLUMES).map(|nth| Volume::create(cluster, nth, share(nth), spacing));
    Plot { pages, volumes: volumes.collect() }
}

/// Stops the agent and allocates its pages. Each volume also gets an orphan on each drive of its
/// home, for the collector to find.
pub fn plant(cluster: &mut Cluster, Plot { pages, mut volumes }: Plot) -> Planted {
    cluster.stop(NODE);
    let mut drives: [_; DRIVES] = std::array::from_fn(|number| Drive::open(cluster, number));
    let store = Database::open(cluster.sandbox.path(STORE)).expect("the agent's store");
    for volume in &volumes {
        set_generations_aside(&store, volume.id);
        for &drive in &volume.home {
            drives[drive].label(volume.id, 0, RUNS * GENERATIONS_PER_RUN + drive as u64);
        }
    }
    let (mut random, mut samples, mut done) = (SmallRng::seed_from_u64(0), Vec::new(), 0);
    let sample_gap = (pages / VOLUMES as u64 / SAMPLES_PER_VOLUME).max(1) as usize;
    while done < pages {
        let transaction = store.begin_write().expect("a transaction");
        let mut rows = transaction.open_table(PAGES).expect("the page maps");
        let until = pages.min(done + ROWS_PER_COMMIT);
        while done < until {
            let volume = &mut volumes[random.random_range(0..VOLUMES)];
            for _ in 0..random.random_range(1..=MAX_TURN_PAGES) {
                let Some(page) = volume.waiting.pop() else { break };
                let drive = &mut drives[volume.home[page as usize % volume.home.len()]];
                drive.next_slot += u32::from(random.random_ratio(1, 9));
                let generation = 1 + done * RUNS / pages * GENERATIONS_PER_RUN + done;
                let slot = drive.label(volume.id, page, generation);
                let place: [&[u8]; 3] =
                    [&drive.id.to_le_bytes(), &slot.to_le_bytes(), &generation.to_le_bytes()];
                rows.insert((volume.id, page), &*place.concat()).expect("a row");
                done += 1;
                if volume.waiting.len().is_multiple_of(sample_gap) {
                    let (offset, bytes) = (page as usize * PAGE_BYTES, noise(done, 4_096));
                    drive.write_slot(slot, &bytes);
                    samples.push(Sample { volume: volume.name.clone(), offset, bytes });
                }
            }
        }
        drop(rows);
        transaction.commit().expect("a commit");
    }
    for Drive { file, table, .. } in drives {
        file.write_all_at(&table, MIB).and_then(|()| file.sync_all()).expect("a label table");
    }
    samples.sort_by(|a, b| a.volume.cmp(&b.volume));
    Planted { pages, samples }
}

/// Makes a volume's record say that the planted generations have been used.
fn set_generations_aside(store: &Database, volume: u128) {
    let transaction = store.begin_write().expect("a transaction");
    let mut records = transaction.open_table(RECORDS).expect("the volumes' records");
    let stored = records.get(volume).expect("a read").expect("a record").value().to_vec();
    let mut record: Value = serde_json::from_slice(&stored).expect("JSON");
    record["unusedGeneration"] = (1 + (RUNS + 1) * GENERATIONS_PER_RUN).into();
    records.insert(volume, record.to_string().as_bytes()).expect("a record");
    drop(records);
    transaction.commit().expect("a commit");
}
