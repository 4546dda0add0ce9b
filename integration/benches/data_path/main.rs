//! Ballast's data path beside nbdkit's file plugin, qemu-nbd and Ceph RBD, all under fio.
//!
//! The servers take turns within each round, so that a drift in the machine's speed reaches all
//! of them. Every figure is a median over the rounds, and a ratio is the median of the rounds'
//! ratios. It fails unless every target is met.

mod baseline;
mod ceph;
mod copying;
mod failover;
mod first_writes;
mod heat;
mod hollow;
mod load;
mod replicas;
mod rig;

use std::path::PathBuf;
use std::process::ExitCode;

use ballast_integration::{Targets, median};
use clap::Parser;

use self::load::{LOADS, Load};
use self::rig::{Rig, Server, Store};

/// What pages on another node must reach of the local figure.
const REMOTE_TARGET: f64 = 0.4;

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Part {
    FirstWrites,
    Requests,
    Heat,
    Copies,
    Replicas,
    /// Only with --baseline
    Baseline,
}

#[derive(Debug, Parser)]
struct Options {
    /// Which backing stores to use
    #[arg(long, value_delimiter = ',', default_value = "tmpfs,disk")]
    stores: Vec<Store>,
    /// What to measure
    #[arg(long, value_delimiter = ',')]
    #[arg(default_value = "first-writes,requests,heat,copies,replicas,baseline")]
    parts: Vec<Part>,
    /// The absolute path of an earlier `ballast`, to compare a volume of one replica with
    #[arg(long, value_name = "FILE")]
    baseline: Option<PathBuf>,
    /// Only the loads whose names contain this
    #[arg(long, default_value = "")]
    loads: String,
    /// A directory on the disk
    #[arg(long, default_value = env!("CARGO_TARGET_TMPDIR"))]
    disk_dir: PathBuf,
    /// Connect over TCP on loopback, and not over Unix sockets
    #[arg(long)]
    tcp: bool,
    /// How often each figure is taken
    #[arg(long, default_value_t = 7, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
    /// The length of each run of fio. Runs beside Ceph are four times as long
    #[arg(long, default_value_t = 500, value_parser = clap::value_parser!(u32).range(100..))]
    millis: u32,
    /// Cargo passes this
    #[arg(long, hide = true)]
    bench: bool,
}

fn compare_requests(rig: &Rig, options: &Options, targets: &mut Targets) {
    println!(
        "{:<26}{:>9}{:>9}{:>9}{:>9}{:>9}{:>9}   {:<16}{:<22}remote / local",
        "per second",
        "no server",
        "hollow",
        "nbdkit",
        "qemu-nbd",
        "Ballast",
        "remote",
        "hollow / tool",
        "Ballast / faster tool"
    );
    for load in LOADS.iter().filter(|load| load.name.contains(&options.loads)) {
        let run = |server| load.run(&rig.cluster.sandbox, &rig.engine(server), options.millis);
        let round = |_| Server::ALL.map(run);
        let rounds: Vec<_> = (0..options.rounds).map(round).collect();
        let [bare, hollow, nbdkit, qemu, local, remote] =
            std::array::from_fn(|server| median(rounds.iter().map(|round| round[server])));
        let ratio = |of: Server, to: Server| {
            median(rounds.iter().map(|round| round[of as usize] / round[to as usize]))
        };
        let faster_tool = if nbdkit >= qemu { Server::Nbdkit } else { Server::Qemu };
        let (lead, share) =
            (ratio(Server::Local, faster_tool), ratio(Server::Remote, Server::Local));
        let most = ratio(Server::Hollow, faster_tool);
        let Load { name, target, .. } = load;
        println!(
            "{name:<26}{bare:>9.0}{hollow:>9.0}{nbdkit:>9.0}{qemu:>9.0}{local:>9.0}{remote:>9.0}   \
             {most:<16.2}{lead:.2} of {target:.1} {:<10}{share:.2} of {REMOTE_TARGET} {}",
            targets.judge(lead >= *target),
            targets.judge(share >= REMOTE_TARGET),
        );
    }
}

fn main() -> ExitCode {
    let (options, mut targets) = (Options::parse(), Targets::default());
    for &store in &options.stores {
        let (dir, mut rig) = (store.dir(&options.disk_dir), None);
        println!(
            "\nOn {}, over {}",
            store.title(),
            if options.tcp { "TCP" } else { "Unix sockets" }
        );
        // The parts without the rig come first. Copies come last, for they take its local volume.
        let parts = {
            use Part::*;
            [FirstWrites, Replicas, Baseline, Requests, Heat, Copies]
        };
        let start = || Rig::start(store, dir, options.tcp);
        for part in parts.iter().filter(|part| options.parts.contains(part)) {
            match part {
                Part::FirstWrites => {
                    first_writes::compare(store, dir, options.rounds, &mut targets)
                }
                // Ceph is made for disks, and a failover takes as long on any store.
                Part::Replicas if store == Store::Disk => {
                    replicas::compare(dir, &options, &mut targets);
                    failover::time(dir, options.rounds, &mut targets);
                }
                Part::Replicas => {}
                Part::Baseline => {
                    if let Some(binary) = &options.baseline {
                        baseline::compare(binary, dir, &options, &mut targets)
                    }
                }
                Part::Requests => {
                    compare_requests(rig.get_or_insert_with(start), &options, &mut targets)
                }
                // The cost shows most where nothing but the processor limits requests.
                Part::Heat if store == Store::Tmpfs => {
                    heat::weigh(rig.get_or_insert_with(start), options.rounds, &mut targets)
                }
                Part::Heat => {}
                Part::Copies => {
                    copying::compare(rig.get_or_insert_with(start), options.rounds, &mut targets)
                }
            }
        }
    }
    targets.conclude()
}
