//! How long a client of another node waits when a volume's primary goes away.
//!
//! The cluster has three controllers on an etcd of three members, and default timings. The pause is
//! the longest wait of any request of a load that checks every byte, and no request may fail.

use std::path::Path;

use ballast_integration::{
    Cluster, Sandbox, Targets, Workload, etcd, eventually_eq, median, noise,
};

const VOLUME_BYTES: usize = 64 << 20;

/// A pause is made of timeouts, so it varies little and takes long to measure.
const MAX_ROUNDS: u32 = 3;

#[derive(Clone, Copy)]
enum Fault {
    Stop,
    Kill,
    Freeze,
    FreezeWithLeaders,
}

/// Each with the seconds that every pause must stay under.
const FAULTS: [(Fault, &str, f64); 4] = [
    (Fault::Stop, "stops on purpose (SIGTERM)", 1.0),
    (Fault::Kill, "is killed (SIGKILL)", 15.0),
    (Fault::Freeze, "falls silent (SIGSTOP)", 15.0),
    (Fault::FreezeWithLeaders, "falls silent with both leaders", 15.0),
];

pub fn time(dir: &Path, rounds: u32, targets: &mut Targets) {
    let sandbox = Sandbox::within(dir).with_default_replicas();
    let etcd = etcd::Members::start(&sandbox);
    let mut cluster = Cluster::of_controllers(sandbox, None, vec![etcd.flag(); 3]);
    cluster.add_nodes(&[&["name=a,size=256MiB"], &["name=a,size=256MiB"], &[]]);
    cluster.json(&format!("volume create v --size {VOLUME_BYTES} --wait"));
    let contents = noise("v", VOLUME_BYTES);
    cluster.open("n3", "v").fill(&contents);
    let workload = Workload::start(&cluster, "n3", "v", &contents);

    println!("{:<35}{:>9}{:>9}", "seconds of pause if the primary", "median", "longest");
    for (fault, name, target) in FAULTS {
        let round = |_| pause_seconds(&mut cluster, &etcd, &workload, fault);
        let pauses: Vec<_> = (0..rounds.min(MAX_ROUNDS)).map(round).collect();
        let longest = pauses.iter().copied().fold(0.0, f64::max);
        let (middle, verdict) = (median(pauses), targets.judge(longest < target));
        println!("{name:<35}{middle:>9.2}{longest:>9.2}   under {target} {verdict}");
    }
    cluster.open("n3", "v").assert_holds(&workload.finish_without_errors());
}

/// Returns once the old primary is back in sync.
fn pause_seconds(
    cluster: &mut Cluster,
    etcd: &etcd::Members,
    workload: &Workload,
    fault: Fault,
) -> f64 {
    let owners = cluster.wait_for_replicas("v", 2);
    let (primary, secondary) = (&owners[0], &owners[1]);
    workload.wait_for_progress();
    workload.take_longest_wait();
    let outlast = || {
        workload.wait_for_progress();
        workload.take_longest_wait()
    };
    let pause = match fault {
        Fault::Stop | Fault::Kill => {
            let end = if matches!(fault, Fault::Stop) { Cluster::stop } else { Cluster::kill };
            end(cluster, primary);
            let pause = outlast();
            cluster.start(primary);
            pause
        }
        Fault::Freeze => cluster.process(primary).frozen(outlast),
        Fault::FreezeWithLeaders => {
            let (member, leader) =
                (etcd.leader(&cluster.sandbox), cluster.process(&cluster.leader()));
            member.frozen(|| leader.frozen(|| cluster.process(primary).frozen(outlast)))
        }
    };
    let swapped = [secondary.as_str(), primary.as_str()];
    eventually_eq("the replicas", || cluster.wait_for_replicas("v", 2), swapped);
    pause.as_secs_f64()
}
