use ballast_model::ids::{DriveId, Generation, PageIndex, SlotIndex};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::page_map::PageLocation;

fn location(slot: u32) -> PageLocation {
    PageLocation { drive: DriveId::from_u128(9), slot: SlotIndex(slot), generation: Generation(77) }
}

#[tokio::test]
async fn page_maps_survive_reopening_and_stay_apart() {
    let dir = tempfile::tempdir().unwrap();
    let (kept, cleared) = (ReplicaId::from_u128(1), ReplicaId::from_u128(2));
    let store = Store::open(dir.path()).unwrap();
    store
        .commit(vec![
            Change::Page(kept, PageIndex(u32::MAX), Some(location(1))),
            Change::Page(kept, PageIndex(3), Some(location(2))),
            Change::Page(cleared, PageIndex(0), Some(location(3))),
            Change::Page(kept, PageIndex(3), None),
            Change::ClearPages(cleared),
        ])
        .await;
    store.close();

    let contents = Store::open(dir.path()).unwrap().contents().unwrap();
    let pages = |volume| contents.page_map(volume).unwrap().iter().collect::<Vec<_>>();
    assert_eq!(pages(kept), [(PageIndex(u32::MAX), location(1))]);
    assert_eq!(pages(cleared), []);
}

#[test]
fn a_store_in_use_is_refused() {
    let dir = tempfile::tempdir().unwrap();
    let _first = Store::open(dir.path()).unwrap();
    let error = Store::open(dir.path()).err().unwrap().to_string();
    assert!(error.contains("another agent is using it"), "{error}");
}

#[test]
fn a_newer_format_is_refused() {
    let dir = tempfile::tempdir().unwrap();
    let database = Database::create(dir.path().join(FILE_NAME)).unwrap();
    let transaction = database.begin_write().unwrap();
    transaction.open_table(tables::META).unwrap().insert("format", &b"3"[..]).unwrap();
    transaction.commit().unwrap();
    drop(database);
    let error = Store::open(dir.path()).err().unwrap().to_string();
    assert!(error.contains("format 3") && error.contains("upgrade"), "{error}");
}

#[test]
fn a_format_1_store_keeps_its_attachments_epochs_and_verifiers() {
    use crate::types::Admitted;

    let id = "00000000-0000-0000-0000-000000000009";
    let identity = format!(r#"{{"agent":"{id}","node":"era","era":5,"lastRun":"flushed"}}"#);
    let volume = r#"{"standing":{"leaving":"tenure"},"tenure":3,"home":[],"homeRevision":1,
        "unusedGeneration":1,"exclusion":{"revision":4,"admitted":{"only":"exclusion"}}}"#;
    let writes = format!(
        r#"{{"receipts":[{{"drive":"{id}","era":18446744073709551615}}],
            "losses":{{"found":0,"reported":0}}}}"#
    );
    let dir = tempfile::tempdir().unwrap();
    let database = Database::create(dir.path().join(FILE_NAME)).unwrap();
    let transaction = database.begin_write().unwrap();
    for (key, value) in [("format", "1"), ("identity", &identity)] {
        transaction.open_table(tables::META).unwrap().insert(key, value.as_bytes()).unwrap();
    }
    for (table, record) in [(tables::VOLUMES, volume), (tables::WRITES, &writes)] {
        transaction.open_table(table).unwrap().insert(1, record.as_bytes()).unwrap();
    }
    transaction.commit().unwrap();
    drop(database);

    let contents = Store::open(dir.path()).unwrap().contents().unwrap();
    let identity = contents.identity().unwrap().unwrap();
    assert_eq!((identity.node.as_str(), identity.verifier.0), ("era", 5));
    let volume = contents.owned_volumes().unwrap().remove(0);
    assert_eq!(volume.record.ownership, OwnershipState::Leaving("tenure".parse().unwrap()));
    assert_eq!((volume.record.owner_epoch.0, volume.record.attachment.revision.0), (3, 4));
    assert_eq!(volume.record.attachment.admitted, Admitted::Only("exclusion".parse().unwrap()));
    assert_eq!(volume.writes.receipts[0].verifier.0, u64::MAX);
}

/// A store with many pages, as a crash leaves it and as a clean stop does.
async fn files_of_a_store(dir: &Path, volume: ReplicaId) -> [Vec<u8>; 2] {
    let store = Store::open(dir).unwrap();
    let record = VolumeRecord::new(ballast_model::ids::OwnerEpoch(1), vec![location(0).drive]);
    store.commit(vec![Change::Volume(volume, Some(record))]).await;
    for batch in 0..3 {
        let pages = batch * 100..(batch + 1) * 100;
        store
            .commit(pages.map(|n| Change::Page(volume, PageIndex(n), Some(location(n)))).collect())
            .await;
    }
    let crashed = std::fs::read(dir.join(FILE_NAME)).unwrap();
    store.close();
    [crashed, std::fs::read(dir.join(FILE_NAME)).unwrap()]
}

#[tokio::test]
async fn a_damaged_store_is_named_or_opens_whole() {
    let (dir, volume) = (tempfile::tempdir().unwrap(), ReplicaId::from_u128(1));
    let whole: Vec<_> = (0..300).map(|n| (PageIndex(n), location(n))).collect();
    let (mut random, mut refusals) = (SmallRng::seed_from_u64(5), 0);
    for sound in files_of_a_store(dir.path(), volume).await {
        let used: Vec<usize> =
            (0..sound.len()).filter(|&at| ![0, 0xff].contains(&sound[at])).collect();
        for round in 0..150 {
            let mut bytes = sound.clone();
            let at = used[random.random_range(0..used.len())];
            match round {
                0 => bytes.clear(),
                1..5 => bytes.truncate(at),
                // The header says which of the last two commits counts.
                5..13 => bytes[9] ^= 1 << (round - 5),
                13..50 => bytes[random.random_range(0..320)] ^= 1 << random.random_range(0..8),
                50..70 => bytes[at & !511..][..512].fill(0),
                _ => bytes[at] ^= 1 << random.random_range(0..8),
            }
            std::fs::write(dir.path().join(FILE_NAME), &bytes).unwrap();
            match Store::open(dir.path()) {
                Ok(store) => {
                    let owned_volumes = store.contents().unwrap().owned_volumes().unwrap();
                    assert_eq!(Vec::from_iter(owned_volumes[0].map.iter()), whole, "round {round}");
                    store.close();
                }
                Err(error) => {
                    let error = error.to_string();
                    assert!(
                        error.contains(FILE_NAME) && error.contains("damaged"),
                        "{round}: {error}"
                    );
                    refusals += 1;
                }
            }
        }
    }
    assert!(refusals > 100, "only {refusals} of the changes mattered");
}

#[tokio::test]
async fn a_damaged_store_that_is_moved_aside_makes_way_for_a_new_one() {
    let dir = tempfile::tempdir().unwrap();
    files_of_a_store(dir.path(), ReplicaId::from_u128(1)).await;
    std::fs::rename(dir.path().join(FILE_NAME), dir.path().join("damaged")).unwrap();
    assert!(
        Store::open(dir.path()).unwrap().contents().unwrap().owned_volumes().unwrap().is_empty()
    );
}

/// Rolls the device back under a mounted file system. That leaves the page cache as a failed flush
/// does: with clean pages that the device does not have.
#[tokio::test]
#[ignore = "it mounts a file system"]
async fn a_commit_that_is_only_in_the_page_cache_is_not_believed_needs_root() {
    let run = |program: &str, arguments: &[&Path]| {
        assert!(std::process::Command::new(program).args(arguments).status().unwrap().success());
    };
    let dir = tempfile::tempdir().unwrap();
    let (image, mount) = (dir.path().join("image"), dir.path().join("mount"));
    std::fs::File::create(&image).unwrap().set_len(32 << 20).unwrap();
    std::fs::create_dir(&mount).unwrap();
    run("mkfs.ext4", &["-q".as_ref(), &image]);
    run("mount", &["-oloop".as_ref(), &image, &mount]);

    let volume = ReplicaId::from_u128(1);
    let store = Store::open(&mount).unwrap();
    store.commit(vec![Change::Page(volume, PageIndex(1), Some(location(1)))]).await;
    let counter = mount.join(commit_counter::FILE_NAME);
    let before = [&image, &counter].map(|path| (path, std::fs::read(path).unwrap()));
    store.commit(vec![Change::Page(volume, PageIndex(2), Some(location(2)))]).await;
    // A crashed agent does not close its store.
    let crashed = std::fs::read(mount.join(FILE_NAME)).unwrap();
    store.close();
    let overwrite = |path: &Path, bytes: &[u8]| {
        let file = std::fs::File::options().write(true).open(path).unwrap();
        std::os::unix::fs::FileExt::write_all_at(&file, bytes, 0).unwrap();
        file.sync_all().unwrap();
    };
    overwrite(&mount.join(FILE_NAME), &crashed);
    before.iter().rev().for_each(|(path, bytes)| overwrite(path, bytes));

    let pages = Store::open(&mount).map(|store| {
        let pages = store.contents().unwrap().page_map(volume).unwrap().iter().count();
        store.close();
        pages
    });
    run("umount", &["--lazy".as_ref(), &mount]);
    assert_eq!(pages.unwrap(), 1);
}
