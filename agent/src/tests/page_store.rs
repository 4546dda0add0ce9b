//! The page store against a plain byte array, with moves running between and during requests.

use std::collections::BTreeSet;

use ballast_model::ids::ReplicaId;
use ballast_nbd::client::Client;
use ballast_nbd::{Export, Exports};
use ballast_proto::node::VolumePhase;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};

use super::cluster::{Cluster, PAGE, until};
use super::writers::{assert_reads, noise};

const PAGES: u64 = 6;
const NODES: usize = 3;

#[derive(Debug, Clone)]
enum Step {
    Write(u64, u32, u64),
    Read(u64, u32),
    Zero(u64, u32),
    Trim(u64, u32),
    Flush,
    /// These start a task and let it run while the next steps do.
    MovePages(Vec<u32>, usize),
    MoveHome(Vec<usize>),
    Restart(usize),
}

/// Ranges of any size, which often start or end on or next to a boundary.
fn range() -> impl Strategy<Value = (u64, u32)> {
    let size = PAGES * PAGE;
    let near = move |unit: u64| {
        (0..=size / unit, 0..3u64)
            .prop_map(move |(n, by)| (n * unit + by).saturating_sub(1).min(size))
    };
    let point = move || prop_oneof![0..=size, near(4096), near(PAGE / 2), near(PAGE)];
    let long = (point(), point()).prop_map(|(a, b)| (a.min(b), a.abs_diff(b)));
    let short = (point(), 1..10_000u64).prop_map(move |(at, len)| (at, len.min(size - at)));
    prop_oneof![long, short]
        .prop_map(|(at, len)| (at, len as u32))
        .prop_filter("empty", |r| r.1 > 0)
}

fn step() -> impl Strategy<Value = Step> {
    let pages = prop::collection::vec(0..PAGES as u32, 1..5);
    let home = Just((0..NODES).collect::<Vec<_>>()).prop_shuffle();
    prop_oneof![
        14 => (range(), any::<u64>()).prop_map(|((at, len), seed)| Step::Write(at, len, seed)),
        8 => range().prop_map(|(at, len)| Step::Read(at, len)),
        3 => range().prop_map(|(at, len)| Step::Zero(at, len)),
        3 => range().prop_map(|(at, len)| Step::Trim(at, len)),
        2 => Just(Step::Flush),
        4 => (pages, 0..NODES).prop_map(|(pages, to)| Step::MovePages(pages, to)),
        2 => (home, 1..=NODES).prop_map(|(home, width)| Step::MoveHome(home[..width].to_vec())),
        1 => (0..NODES).prop_map(Step::Restart),
    ]
}

struct Trial<'a> {
    cluster: &'a mut Cluster,
    volume: ReplicaId,
    clients: Vec<Client>,
    bytes: Vec<u8>,
    /// The pages that have been written since they were last zeroed as a whole.
    allocated: BTreeSet<u64>,
    job: Option<u64>,
}

impl Trial<'_> {
    async fn take(&mut self, step: Step, node: usize) {
        let client = &self.clients[node];
        match step {
            Step::Write(at, len, seed) => {
                let data = noise(seed, len as usize);
                client.write(at, &data).await.unwrap();
                self.bytes[at as usize..][..data.len()].copy_from_slice(&data);
                self.allocated.extend(at / PAGE..(at + u64::from(len)).div_ceil(PAGE));
            }
            Step::Read(at, len) => {
                assert_reads(client, at, &self.bytes[at as usize..][..len as usize]).await;
            }
            Step::Zero(at, len) => {
                client.write_zeroes(at, len).await.unwrap();
                self.note_zeros(at, len);
            }
            Step::Trim(at, len) => {
                client.trim(at, len).await.unwrap();
                self.note_zeros(at, len);
            }
            Step::Flush => client.flush().await.unwrap(),
            Step::MovePages(pages, to) => self.start(self.cluster.move_pages(pages, to)).await,
            Step::MoveHome(home) => self.start(self.cluster.move_home(&home, None)).await,
            Step::Restart(node) => {
                self.cluster.restart(node).await;
                self.clients[node] = self.cluster.connect(node, self.volume).await;
            }
        }
    }

    fn note_zeros(&mut self, at: u64, len: u32) {
        self.bytes[at as usize..][..len as usize].fill(0);
        for page in at.div_ceil(PAGE)..(at + u64::from(len)) / PAGE {
            self.allocated.remove(&page);
        }
    }

    async fn finish_job(&mut self) {
        if let Some(job) = self.job.take() {
            self.cluster.finish(job).await;
        }
    }

    async fn start(&mut self, work: ballast_proto::node::task::Work) {
        self.finish_job().await;
        let job = self.cluster.assign(self.volume, work);
        until("the task has started", || self.cluster.task(job).is_some()).await;
        self.job = Some(job);
    }

    async fn check_everything(&mut self) {
        self.finish_job().await;
        for client in &self.clients {
            assert_reads(client, 0, &self.bytes).await;
        }
        let export = self
            .cluster
            .parts(0)
            .gateway
            .open(&self.volume.to_string(), &ballast_nbd::Principal::Local)
            .unwrap();
        let extents = export.extents(0, self.bytes.len() as u32).await.unwrap();
        let found =
            extents.iter().flat_map(|run| vec![run.allocated; run.bytes as usize / PAGE as usize]);
        let found = Vec::from_iter(found);
        assert_eq!(found.len() as u64, PAGES);
        for ((page, bytes), &found) in (0..).zip(self.bytes.chunks(PAGE as usize)).zip(&found) {
            // A page that was zeroed in parts is freed only if they covered every written range.
            let may_be_freed = || !found && bytes.iter().all(|&byte| byte == 0);
            assert!(found == self.allocated.contains(&page) || may_be_freed(), "page {page}");
        }
        let pages = found.iter().filter(|&&allocated| allocated).count();
        let used = || self.cluster.used_slots().iter().sum::<u32>() as usize;
        until("each page has one slot", || used() == pages).await;
    }
}

#[test]
fn the_page_store_acts_like_a_byte_array_while_pages_move() {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let cluster = std::cell::RefCell::new(runtime.block_on(Cluster::start(&[32; NODES])));
    let config = Config {
        cases: super::cases(12) as u32,
        rng_seed: RngSeed::Fixed(0xba11a57),
        max_shrink_iters: 0,
        failure_persistence: None,
        ..Config::default()
    };
    let steps = prop::collection::vec((step(), 0..NODES), 30..60);
    let outcome = TestRunner::new(config).run(&steps, |steps| {
        let cluster = &mut *cluster.borrow_mut();
        runtime.block_on(async {
            // Each case reuses the slots of those before it, which must never show through.
            let volume = cluster.create_volume(PAGES, &[0]).await;
            let mut clients = Vec::new();
            for node in 0..NODES {
                clients.push(cluster.connect(node, volume).await);
            }
            let bytes = vec![0; (PAGES * PAGE) as usize];
            let mut trial =
                Trial { cluster, volume, clients, bytes, allocated: BTreeSet::new(), job: None };
            for (step, node) in steps {
                trial.take(step, node).await;
            }
            trial.check_everything().await;
            cluster.edit_volume(volume, |entry| entry.set_phase(VolumePhase::Deleting)).await;
            cluster.until_used_slots(&[0; NODES]).await;
        });
        Ok(())
    });
    outcome.unwrap();
}
