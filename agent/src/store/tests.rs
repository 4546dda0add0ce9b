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

const VOLUME: ReplicaId = ReplicaId::from_u128(1);

async fn store_in_a_run(dir: &Path, run: u64) -> Store {
    let (store, mut history) = (Store::open(dir).unwrap(), History::default());
    history.advance(Mark { run, step: 0 });
    store.commit(vec![Change::History(history)]).await;
    store
}

async fn log_pages(store: &Store, pages: std::ops::Range<u32>) {
    for page in pages {
        store.commit(vec![Change::Page(VOLUME, PageIndex(page), Some(location(page)))]).await;
    }
}

fn pages_in(store: &Store) -> Vec<(PageIndex, PageLocation)> {
    store.contents().unwrap().page_map(VOLUME).unwrap().iter().collect()
}

#[tokio::test]
async fn logged_commits_count_like_the_others_in_a_run_and_after_it() {
    let (dir, mut random) = (tempfile::tempdir().unwrap(), SmallRng::seed_from_u64(3));
    let (mut expected, mut most_logged) = (std::collections::BTreeMap::new(), 0);
    for run in 1..=6 {
        let store = store_in_a_run(dir.path(), run).await;
        for _ in 0..random.random_range(1..3 * page_log::BLOCKS) {
            let len = if random.random_ratio(1, 50) { random.random_range(78..83) } else { 2 };
            let mut changes = Vec::new();
            for _ in 0..len {
                let page = PageIndex(random.random_range(0..20));
                let place = random.random_bool(0.7).then(|| location(random.random()));
                expected.remove(&page);
                expected.extend(place.map(|place| (page, place)));
                changes.push(Change::Page(VOLUME, page, place));
            }
            if random.random_ratio(1, 50) {
                expected.clear();
                changes.push(Change::ClearPages(VOLUME));
            }
            store.commit(changes).await;
            assert_eq!(pages_in(&store), Vec::from_iter(expected.clone()));
            most_logged = store.file.log.logged().len().max(most_logged);
        }
        let mark = store.mark();
        store.close();
        let store = Store::open(dir.path()).unwrap();
        assert_eq!((pages_in(&store), store.mark()), (Vec::from_iter(expected.clone()), mark));
        store.close();
    }
    assert_eq!(most_logged, page_log::BLOCKS);
}

#[tokio::test]
async fn a_damaged_record_is_named_unless_power_loss_may_have_torn_it() {
    for (number, loses_power, opens) in [(4, true, true), (4, false, false), (3, true, false)] {
        let dir = tempfile::tempdir().unwrap();
        let store = store_in_a_run(dir.path(), 7).await;
        log_pages(&store, 0..3).await;
        store.close();
        let path = dir.path().join(page_log::FILE_NAME);
        let mut bytes = std::fs::read(&path).unwrap();
        bytes[number * page_log::BLOCK_BYTES + 40] ^= 1;
        std::fs::write(path, bytes).unwrap();
        if loses_power {
            std::fs::remove_file(dir.path().join(commit_counter::FILE_NAME)).unwrap();
        }
        match Store::open(dir.path()) {
            Ok(store) => assert!(opens && pages_in(&store).len() == 2),
            Err(error) => assert!(!opens && error.to_string().contains("damaged"), "{error}"),
        }
    }
}

#[tokio::test]
async fn a_new_store_ignores_the_log_of_the_one_that_was_moved_aside() {
    let dir = tempfile::tempdir().unwrap();
    let store = store_in_a_run(dir.path(), 7).await;
    log_pages(&store, 0..3).await;
    store.close();
    std::fs::rename(dir.path().join(FILE_NAME), dir.path().join("damaged")).unwrap();
    store_in_a_run(dir.path(), 8).await.close();
    assert_eq!(pages_in(&Store::open(dir.path()).unwrap()), []);
}

/// A file in memory. Its flushes fail if it `is_failing`.
#[derive(Debug, Clone, Default)]
struct Flaky {
    bytes: Arc<redb::backends::InMemoryBackend>,
    is_failing: bool,
}

impl StorageBackend for Flaky {
    fn len(&self) -> Result<u64, redb::BackendError> {
        self.bytes.len()
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), redb::BackendError> {
        self.bytes.read(offset, out)
    }

    fn set_len(&self, len: u64) -> Result<(), redb::BackendError> {
        self.bytes.set_len(len)
    }

    fn sync_data(&self) -> Result<(), redb::BackendError> {
        if self.is_failing { Err(std::io::Error::other("no flush").into()) } else { Ok(()) }
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), redb::BackendError> {
        self.bytes.write(offset, data)
    }
}

#[tokio::test]
async fn the_database_commits_what_the_log_fails_to_flush() {
    let (file, mut history) = (Flaky::default(), History::default());
    let open = |log| {
        let journal = Journal::new(&[], |_, _| Ok(()));
        Store::simulated([file.clone(), log], journal, || async {}).unwrap()
    };
    let store = open(Flaky { is_failing: true, ..Flaky::default() });
    history.advance(Mark { run: 7, step: 0 });
    store.commit(vec![Change::History(history)]).await;
    log_pages(&store, 0..3).await;
    store.close();
    assert_eq!(pages_in(&open(Flaky::default())).len(), 3);
}
