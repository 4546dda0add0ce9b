//! Checks of page maps against labels, and of labels against the device.

use std::time::Duration;

use ballast_model::ids::{Generation, PageIndex, ReplicaId};
use ballast_proto::v1::{self, FindingKind};

use super::cluster::{Cluster, PAGE};
use super::writers::{Writers, fill};
use crate::drive::{Fill, Label};
use crate::recovery::check;

fn brief(result: &v1::CheckResponse) -> Vec<(FindingKind, Option<u32>, &str)> {
    result.findings.iter().map(|it| (it.kind(), it.page, it.drive.as_str())).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn moves_trims_and_handovers_raise_no_alarm() {
    let cluster = Cluster::start(&[32, 32, 32]).await;
    let (moved, trimmed) =
        (cluster.create_volume(4, &[0]).await, cluster.create_volume(2, &[1, 2]).await);
    let (client, trimmer) = (cluster.connect(2, moved).await, cluster.connect(0, trimmed).await);
    let writers = Writers::start(&client, &fill(&client, 1).await);
    let moves = async {
        for home in [&[1][..], &[2, 0], &[0], &[2]] {
            cluster.finish(cluster.assign(moved, cluster.move_home(home, None))).await;
            cluster.finish(cluster.assign(moved, cluster.move_pages([3, 0], 1))).await;
        }
    };
    let trims = async {
        for offset in [0, PAGE].into_iter().cycle() {
            trimmer.write(offset, b"x").await.unwrap();
            trimmer.trim(offset, PAGE as u32).await.unwrap();
        }
    };
    let mut pages = 0;
    let checks = async {
        for recovery in (0..3).cycle().map(|node| &cluster.parts(node).recovery) {
            let (_, result) = check::maps(recovery, &[moved, trimmed]).await;
            assert_eq!(brief(&result), []);
            assert_eq!(brief(&check::labels(recovery, None).await), []);
            pages += result.pages;
        }
    };
    tokio::select! { () = moves => {}, () = trims => {}, () = checks => {} }
    assert!(pages >= 4, "only {pages} pages were checked");
    writers.finish().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn each_kind_of_damage_is_named_with_its_page() {
    let mut cluster = Cluster::with_timeout(&[32, 32, 32], Duration::from_secs(4)).await;
    let volume = cluster.create_volume(6, &[0]).await;
    fill(&cluster.connect(0, volume).await, 1).await;
    cluster.finish(cluster.assign(volume, cluster.move_pages(0..4, 1))).await;
    cluster.finish(cluster.assign(volume, cluster.move_pages([4], 2))).await;
    let (drive, slots) = (cluster.drive(1).clone(), cluster.drive(1).slots_of(volume));
    // No owner has reached these generations, so the collector leaves them.
    let unknown = |volume| Label { volume, page: PageIndex(9), generation: Generation(1 << 60) };
    drive.reserve(unknown(volume), Fill::Zeros).await.unwrap();
    for (slot, label) in [(slots[1], unknown(ReplicaId::random())), (slots[2], slots[2].label)] {
        drive.release(slot).await.unwrap();
        assert_eq!(drive.reserve(label, Fill::Copy).await.unwrap(), slot.index);
    }
    drive.release(slots[0]).await.unwrap();
    drop(drive);
    cluster.overwrite_label(1, slots[3].index.0, [7; 64]);
    cluster.kill(2);

    let on_device = check::labels(&cluster.parts(1).recovery, None).await;
    let expected = [(FindingKind::Damaged, Some(3), "n1/d"), (FindingKind::Stray, Some(9), "n1/d")];
    assert_eq!(brief(&on_device), expected);

    cluster.restart(1).await;
    let on_device = check::labels(&cluster.parts(1).recovery, None).await;
    assert_eq!((on_device.findings[0].page, on_device.findings[0].slot), (None, Some(3)));
    let (checked, result) = check::maps(&cluster.parts(0).recovery, &[volume]).await;
    assert_eq!((checked, result.pages), (vec![volume], 6));
    assert_eq!(
        brief(&result),
        [
            (FindingKind::Unchecked, None, "n2/d"),
            (FindingKind::Missing, Some(0), "n1/d"),
            (FindingKind::Mislabelled, Some(1), "n1/d"),
            (FindingKind::Unsealed, Some(2), "n1/d"),
            (FindingKind::Mislabelled, Some(3), "n1/d"),
            (FindingKind::Stray, Some(9), "n1/d"),
        ]
    );
}
