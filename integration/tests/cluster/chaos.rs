//! Crashes, freezes, partitions and wiped nodes, each in the middle of the move of a volume with one
//! replica, while fio verifies what it writes to that volume and to two with more.
//!
//! Each fault happens once. `BALLAST_CHAOS_ROUNDS` asks for more, in an order that
//! `BALLAST_CHAOS_SEED` decides.

use std::thread::sleep;
use std::time::Duration;

use ballast_integration::{HOSTS, HUB, Lab, eventually, eventually_eq, number, replica_owners};
use rand::rngs::SmallRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};

use crate::fio;

const PAGES: u64 = 12;

/// Each with its number of replicas.
const REPLICATED: [(&str, usize); 2] = [("two", 2), ("three", 3)];
const REPLICATED_PAGES: u64 = 6;

/// Longer than the leader's lease, the agents' keepalive and the time after which a node is offline.
const OUTAGE: Duration = Duration::from_secs(11);

#[derive(Debug, Clone, Copy)]
enum Fault {
    KillSource,
    KillTarget,
    FreezeAgent,
    KillLeader,
    FreezeLeader,
    CutOneWay,
    IsolateLeader,
    LoseQuorum,
    RollingRestart,
    /// The node that the move does not need loses its files, is retired, and joins anew.
    WipeNode,
    /// The rest aim at the replicas of the volume `two`. Both of these still reach a controller.
    SeparateReplicas,
    CutReplicasOneWay,
    IsolatePrimary,
    /// The primary hears only its clients.
    StrandPrimaryWithClients,
    SeparateClientsFromPrimary,
}

const FAULTS: [Fault; 15] = {
    use Fault::*;
    [
        KillSource,
        KillTarget,
        FreezeAgent,
        KillLeader,
        FreezeLeader,
        CutOneWay,
        IsolateLeader,
        LoseQuorum,
        RollingRestart,
        WipeNode,
        SeparateReplicas,
        CutReplicasOneWay,
        IsolatePrimary,
        StrandPrimaryWithClients,
        SeparateClientsFromPrimary,
    ]
};

fn setting(name: &str) -> Option<u64> {
    Some(std::env::var(name).ok()?.parse().unwrap_or_else(|_| panic!("{name} is not a number")))
}

fn others(host: usize) -> Vec<usize> {
    HOSTS.into_iter().filter(|&other| other != host).collect()
}

/// Reads whole volumes through the hub's agent.
fn assert_readable(lab: &Lab, volumes: &[&str]) {
    for uri in volumes.iter().map(|volume| Lab::uri(volume)) {
        lab.start_client("nbdcopy", &format!("nbdcopy {uri} null:")).finish().success();
    }
}

/// Lets an outage last, during which the volumes with replicas must go on.
fn outlast(lab: &Lab) {
    sleep(OUTAGE);
    assert_readable(lab, &REPLICATED.map(|(volume, _)| volume));
}

/// Waits until every volume has its replicas. Returns their hosts, with each primary first.
fn wait_for_replicas(lab: &Lab) -> [Vec<usize>; 2] {
    REPLICATED.map(|(volume, count)| {
        let owners = eventually(&format!("{volume} having its replicas"), || {
            replica_owners(&lab.json(&format!("volume show {volume}")), count)
        });
        owners.iter().map(|node| node[1..].parse().expect("a host's number")).collect()
    })
}

/// Starts a move and returns its job, also if the answer to the first try is lost.
fn start_move(lab: &Lab, to: usize) -> u64 {
    let last_job = || lab.json("job list --limit 1")[0]["id"].clone();
    let before = last_job();
    eventually("a move starting", || {
        let output = lab.run(&HOSTS, &format!("volume move v --to n{to}/d"));
        Some(last_job()).filter(|job| *job != before).map(|job| number(&job)).ok_or(output.stderr)
    })
}

fn wait_for_job(lab: &Lab, job: u64, reached: impl Fn(&Value) -> bool) -> Value {
    eventually(&format!("job {job} getting on"), || {
        let shown = lab.json(&format!("job show {job}"));
        if reached(&shown) || !shown["endTime"].is_null() {
            Ok(shown)
        } else {
            Err(shown.to_string())
        }
    })
}

fn inflict(lab: &mut Lab, fault: Fault, [source, target]: [usize; 2], random: &mut SmallRng) {
    let leader = lab.leader_among(&HOSTS);
    let (one, other) = if random.random() { (source, target) } else { (target, source) };
    let [pair, _] = wait_for_replicas(lab);
    let (primary, secondary) = (pair[0], pair[1]);
    match fault {
        Fault::KillSource | Fault::KillTarget => {
            let name =
                format!("n{}", if matches!(fault, Fault::KillSource) { source } else { target });
            lab.take_daemon(&name).kill();
            sleep(Duration::from_millis(random.random_range(0..3000)));
            lab.start_daemon(&name);
        }
        Fault::FreezeAgent => lab.daemon(&format!("n{one}")).frozen(|| outlast(lab)),
        Fault::KillLeader => {
            lab.take_daemon(&format!("c{leader}")).kill();
            lab.leader_among(&others(leader));
            lab.start_daemon(&format!("c{leader}"));
        }
        Fault::FreezeLeader => {
            lab.daemon(&format!("c{leader}")).frozen(|| lab.leader_among(&others(leader)));
        }
        Fault::CutOneWay => {
            lab.cut(one, other);
            sleep(OUTAGE);
        }
        Fault::IsolateLeader => {
            lab.isolate(leader);
            outlast(lab);
            lab.leader_among(&others(leader));
        }
        Fault::LoseQuorum => {
            let members: Vec<String> = others(one).iter().map(|host| format!("e{host}")).collect();
            members.iter().for_each(|member| lab.take_daemon(member).kill());
            eventually("the leader stepping down", || {
                (!lab.run(&[leader], "status").status.success()).then_some(()).ok_or("it answers")
            });
            assert_readable(lab, &["v", "two", "three"]);
            members.iter().for_each(|member| lab.start_daemon(member));
        }
        Fault::RollingRestart => {
            for host in HOSTS {
                lab.take_daemon(&format!("e{host}")).terminate();
                lab.start_daemon(&format!("e{host}"));
                for name in [format!("c{host}"), format!("n{host}")] {
                    lab.take_daemon(&name).terminate().success();
                    lab.start_daemon(&name);
                }
                lab.wait_until_online();
                wait_for_replicas(lab);
            }
        }
        Fault::WipeNode => {
            let spare = others(source).into_iter().find(|&host| host != target).expect("a third");
            lab.destroy_node(spare);
            assert_readable(lab, &["v", "two", "three"]);
            lab.json(&format!("node retire n{spare} --confirm"));
            lab.start_daemon(&format!("n{spare}"));
        }
        Fault::SeparateReplicas => {
            lab.separate(primary, &[secondary]);
            outlast(lab);
        }
        Fault::CutReplicasOneWay => {
            let from = random.random_range(0..2);
            lab.cut(pair[from], pair[1 - from]);
            outlast(lab);
        }
        Fault::IsolatePrimary => {
            lab.isolate(primary);
            outlast(lab);
        }
        Fault::StrandPrimaryWithClients => {
            lab.separate(primary, &others(primary));
            outlast(lab);
        }
        // A primary that its secondaries hear keeps its role, so these clients wait.
        Fault::SeparateClientsFromPrimary => {
            lab.separate(primary, &[HUB]);
            sleep(OUTAGE);
        }
    }
    lab.heal();
}

#[test]
#[ignore = "needs root"]
fn needs_root_fio_sees_no_error_and_every_move_completes_whatever_fails() {
    let seed = setting("BALLAST_CHAOS_SEED").unwrap_or(1);
    let rounds = setting("BALLAST_CHAOS_ROUNDS").map_or(FAULTS.len(), |rounds| rounds as usize);
    assert!(rounds > 0, "BALLAST_CHAOS_ROUNDS=0 would inflict no fault");
    let (mut lab, mut random) = (Lab::start(), SmallRng::seed_from_u64(seed));
    lab.json(&format!("volume create v --size {PAGES}MiB --drive n1/d"));
    for (volume, count) in REPLICATED {
        lab.json(&format!(
            "volume create {volume} --size {REPLICATED_PAGES}MiB --replicas {count}"
        ));
    }
    let odd = "--bs=70001 --offset=1 --size=6291455 --thinktime_blocks=4";
    let flushing = "--bs=16k --size=6m --fsync=32 --thinktime_blocks=8";
    let second_half = format!("{flushing} --offset=6m");
    let fios = [("v", odd), ("v", &second_half), ("two", flushing), ("three", odd)]
        .map(|(volume, shape)| lab.start_client("fio", &fio::line(&Lab::uri(volume), shape)));
    eventually_eq("the pages", || lab.json("volume show v")["allocatedPages"].take(), PAGES);
    wait_for_replicas(&lab);

    let (mut home, mut faults) = (1, FAULTS);
    for round in 0..rounds {
        if round % faults.len() == 0 {
            faults.shuffle(&mut random);
        }
        let (fault, target) =
            (faults[round % faults.len()], others(home)[random.random_range(0..2)]);
        println!("round {round} of seed {seed}: {fault:?} while v moves from n{home} to n{target}");
        lab.json("policy set --drive-copy-rate 2MiB");
        let job = start_move(&lab, target);
        let shown = wait_for_job(&lab, job, |job| job["movedPages"].as_u64() > Some(0));
        assert_eq!(shown["state"], "running", "{shown}");

        inflict(&mut lab, fault, [home, target], &mut random);

        lab.wait_until_online();
        lab.json("policy set --drive-copy-rate 200MiB");
        let shown = wait_for_job(&lab, job, |_| false);
        assert_eq!(shown["state"], "done", "{shown}");
        home = target;
        eventually("every replica having its slots, and no other being in use", || {
            let replicas = wait_for_replicas(&lab).concat();
            let expected = HOSTS.map(|host| {
                let count = replicas.iter().filter(|&&other| other == host).count() as u64;
                json!(count * REPLICATED_PAGES + if host == home { PAGES } else { 0 })
            });
            let mut drives = lab.json("drive list");
            let used = HOSTS.map(|host| drives[host - 1]["usedSlots"].take());
            if used == expected { Ok(()) } else { Err(format!("{used:?}, and not {expected:?}")) }
        });
        assert_eq!(lab.json("volume show v")["owner"], format!("n{home}"));
    }
    fios.into_iter().for_each(fio::stop_and_check);
}

#[test]
#[ignore = "needs root"]
fn needs_root_reports_and_host_io_get_through_a_link_that_copies_fill() {
    let lab = Lab::start();
    for (volume, size) in [("v", "64MiB"), ("host", "1MiB")] {
        lab.json(&format!("volume create {volume} --size {size} --drive n1/d"));
        let fill =
            format!("fio --name=fill --ioengine=nbd --uri={} --rw=write --bs=1m", Lab::uri(volume));
        lab.start_client("fio", &fill).finish().success();
    }
    lab.json("policy set --drive-copy-rate 1GiB --link-copy-rate 1GiB");
    // The move needs two minutes at this speed, and would take all of any speed.
    lab.narrow(1, 4);
    let job = start_move(&lab, 2);
    let reader = format!(
        "fio --name=read --ioengine=nbd --uri={} --rw=randread --bs=4k --number_ios=20",
        Lab::uri("host")
    );
    // Six pages take longer than the silence after which a node is offline.
    for moved in 1..=6 {
        lab.start_client("fio", &reader).finish().success();
        let shown = wait_for_job(&lab, job, |job| number(&job["movedPages"]) >= moved);
        assert_eq!(shown["state"], "running", "{shown}");
        let nodes = lab.json("status")["nodes"].take();
        assert!(nodes[1]["name"] == "n1" && nodes[1]["online"] == true, "{nodes}");
    }
}
