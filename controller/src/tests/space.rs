//! The overcommit limit, the guard against a slip of a unit, and the estimate of when a tier fills.

use std::time::Duration;

use ballast_model::units::{MIB, TIB};
use ballast_proto::{node, v1};
use tokio::time::sleep;
use tonic::{Code, Status};

use super::fake_agent::{drive, hdd};
use super::harness::{Running, VOLUME_BYTES, assert_refused, reason, volume_request};

const PAGE_BYTES: u64 = 4 * MIB;
const DRIVE_BYTES: u64 = 1_000 * PAGE_BYTES;

fn sized(name: &str, size_bytes: u64) -> v1::CreateVolumeRequest {
    v1::CreateVolumeRequest { size_bytes, ..volume_request(name, &[]) }
}

impl Running {
    async fn limit_overcommit(&self, ratio: f64) {
        let policy = v1::Policy { overcommit_limit: Some(ratio), ..Default::default() };
        assert_eq!(self.update(policy).await.unwrap().overcommit_limit, Some(ratio));
    }

    async fn resize_db(&self, size_bytes: u64) -> Result<(), Status> {
        let request =
            v1::ResizeVolumeRequest { name: "db".into(), size_bytes, ..Default::default() };
        self.volumes().resize_volume(request).await.map(drop)
    }

    async fn space(&self) -> v1::Space {
        self.status().await.space.unwrap()
    }
}

#[tokio::test(start_paused = true)]
async fn the_overcommit_limit_binds_creation_resize_and_added_replicas() {
    let cluster = Running::alone().await;
    let _agents = (cluster.join_replicating("a").await, cluster.join_replicating("b").await);
    cluster.limit_overcommit(1.5).await;
    let twice = v1::CreateVolumeRequest { replica_count: 2, ..sized("db", 2 * DRIVE_BYTES) };
    assert_eq!(reason(cluster.create(twice).await), "OVERCOMMIT_LIMIT");
    cluster.create(sized("db", 2 * DRIVE_BYTES)).await.unwrap();

    let protect = cluster.volumes().protect_volumes(v1::ProtectVolumesRequest {}).await;
    for outcome in [
        cluster.create(sized("more", DRIVE_BYTES + 512)).await.map(drop),
        cluster.resize_db(3 * DRIVE_BYTES + 512).await,
        cluster.set_replicas(2).await.map(drop),
        protect.map(drop),
    ] {
        assert_refused(outcome, Code::ResourceExhausted, "only 3.9 GiB is left");
    }
    cluster.resize_db(3 * DRIVE_BYTES).await.unwrap();
    let space = cluster.space().await;
    assert_eq!((space.provisioned_bytes, space.capacity_bytes), (3 * DRIVE_BYTES, 2 * DRIVE_BYTES));

    // Past the limit, a call that promises no more still succeeds.
    sleep(Duration::from_secs(2)).await;
    assert_eq!(cluster.problem("Overcommitted").await, None);
    cluster.limit_overcommit(1.0).await;
    cluster.until_problem("past the overcommit limit of 100%").await;
    cluster.create(sized("db", 2 * DRIVE_BYTES)).await.unwrap();
    cluster.resize_db(3 * DRIVE_BYTES).await.unwrap();
    cluster.limit_overcommit(0.0).await;
    cluster.set_replicas(2).await.unwrap();
    let space = cluster.space().await;
    assert_eq!((space.provisioned_bytes, space.overcommit_limit), (6 * DRIVE_BYTES, None));
}

#[tokio::test(start_paused = true)]
async fn the_limit_holds_for_a_volumes_tiers_and_counts_only_replicas_that_can_exist() {
    let cluster = Running::alone().await;
    let _agent = cluster.join("a", vec![hdd(), drive("ssd", "ssd", 5_000.0, 10)]).await;
    let policy = v1::Policy { default_replicas: Some(2), ..Default::default() };
    cluster.update(policy).await.unwrap();
    cluster.limit_overcommit(1.0).await;
    let fast = |name| v1::CreateVolumeRequest {
        allowed_tiers: vec!["ssd".into()],
        ..sized(name, 10 * PAGE_BYTES)
    };
    cluster.create(fast("first")).await.unwrap();
    assert_refused(cluster.create(fast("second")).await, Code::ResourceExhausted, "the tier ssd");
    cluster.create(sized("slow", DRIVE_BYTES)).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_rebuild_goes_ahead_past_the_limit() {
    let cluster = Running::alone().await;
    let (_a, b) = cluster.replicate().await;
    let _c = cluster.join_replicating("c").await;
    cluster.resize_db(DRIVE_BYTES / 2).await.unwrap();
    cluster.limit_overcommit(0.01).await;
    cluster.rebuild_after(1.0).await;
    cluster.lose(b).await;
    cluster.db_until("c has a replica", |it| it.replicas.iter().any(|it| it.owner == "c")).await;
}

#[tokio::test(start_paused = true)]
async fn with_no_limit_a_slip_of_a_unit_is_refused_in_a_resize_and_undone_after_a_creation() {
    let (cluster, _a, _b) = Running::with_two_nodes().await;
    cluster.create(sized("db", VOLUME_BYTES)).await.unwrap();
    let slip = cluster.resize_db(1_000 * VOLUME_BYTES).await;
    assert_refused(slip, Code::InvalidArgument, "check the unit");
    assert_eq!(cluster.volume("db").await.unwrap().size_bytes, VOLUME_BYTES);

    cluster.create(sized("slip", 100 * TIB)).await.unwrap();
    cluster.create(sized("next", VOLUME_BYTES)).await.unwrap();
    cluster.delete("slip").await.unwrap();
    assert_eq!(cluster.space().await.provisioned_bytes, 2 * VOLUME_BYTES);

    for factor in [100, 1_000] {
        cluster.resize_db(factor * VOLUME_BYTES).await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn a_tier_fills_at_the_rate_of_its_volumes_writes_and_not_of_promotions() {
    let cluster = Running::alone().await;
    let agent = cluster.join("a", vec![hdd(), drive("ssd", "ssd", 5_000.0, 100)]).await;
    let request = v1::CreateVolumeRequest { drives: vec!["a/hdd".into()], ..sized("db", TIB) };
    let id = cluster.create(request).await.unwrap().id;
    assert_eq!(cluster.space().await.tiers[0].growth_bytes_per_second, None);

    for second in 1..=60 {
        {
            let mut script = agent.script();
            let promoted =
                node::DrivePages { drive_id: script.drives[1].id.clone(), pages: second };
            let owned = script.owned.get_mut(&id).unwrap();
            (owned.pages, owned.elsewhere) = (9 * second, vec![promoted]);
        }
        sleep(Duration::from_secs(1)).await;
        if second == 45 {
            assert_eq!(cluster.problem("TierFillsSoon").await, None, "it is still mostly free");
        }
    }
    let problem = cluster.problem("TierFillsSoon").await.unwrap();
    assert_eq!((&*problem.subject, &problem.volumes[..]), ("tier hdd", &["db".to_owned()][..]));
    let space = cluster.space().await;
    let [hdd, ssd] = &space.tiers[..] else { panic!("{space:?}") };
    assert_eq!((hdd.used_bytes, hdd.provisioned_bytes), (540 * PAGE_BYTES, TIB));
    assert!((44.0..50.0).contains(&hdd.full_in_seconds.unwrap()), "{hdd:?}");
    assert_eq!((ssd.growth_bytes_per_second, ssd.full_in_seconds), (Some(0.0), None));

    drop(agent);
    cluster.until_online("a", false).await;
    let space = cluster.space().await;
    assert_eq!((space.offline_bytes, space.tiers[0].full_in_seconds), (space.capacity_bytes, None));
}
