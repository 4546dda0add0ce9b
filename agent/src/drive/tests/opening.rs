//! Formatting, claiming and starting.

use std::collections::BTreeMap;
use std::fs;

use ballast_model::units::GIB;
use rustix::fs::{CWD, FileType, Mode};

use super::*;
use crate::drive::format::{BACKUP_OFFSET, PRIMARY_OFFSET, TABLE_OFFSET};

/// The checksum of every regular file in the scratch directory.
fn contents(scratch: &Scratch) -> BTreeMap<PathBuf, u32> {
    let paths = fs::read_dir(scratch.directory.path()).unwrap().map(|entry| entry.unwrap().path());
    let checksum = |path: PathBuf| (path.clone(), crc32c::crc32c(&fs::read(path).unwrap()));
    paths.filter(|path| path.is_file()).map(checksum).collect()
}

/// Insists that `specs` are refused for `cause`, even after a good one, and that nothing changes.
#[track_caller]
fn assert_refused(scratch: &Scratch, specs: &[DriveSpec], cause: &str) {
    let before = contents(scratch);
    let specs = [&[spec("new", &scratch.path("new"), "size=8MiB")], specs].concat();
    let message = claim_all(&specs, Some(CLUSTER)).unwrap_err().to_string();
    assert!(message.contains(cause), "{message}");
    assert_eq!(contents(scratch), before);
}

/// A drive that has been started once, holds one slot and is closed.
async fn used_drive() -> (Scratch, Slot) {
    let (scratch, drive) = Scratch::started("").await;
    let slot = reserve(&drive, 1, Fill::Zeros).await;
    drive.close().await;
    (scratch, slot)
}

#[tokio::test]
async fn a_missing_path_becomes_a_blank_drive_that_joins_its_first_cluster() {
    let scratch = Scratch::new("emulate=hdd,speed=2");
    let blank = claim(&scratch.spec).unwrap();
    let id = blank.id();
    assert_eq!((blank.cluster(), contents(&scratch).len()), (None, 1));
    drop(blank);
    let drive = start(&scratch.spec).await;
    assert_eq!((drive.id(), drive.tier().as_str(), drive.total_slots()), (id, "hdd", 14));
    assert_eq!(drive.emulation().as_deref(), Some("hdd x2"));
    drive.close().await;
    assert_eq!(claim_all(&[scratch.spec], None).unwrap()[0].cluster(), Some(CLUSTER));
}

#[test]
fn one_bad_spec_refuses_them_all_before_anything_is_created() {
    let scratch = Scratch::new("");
    let at = |name: &str, file: &str, settings: &str| spec(name, &scratch.path(file), settings);
    format(&scratch.path("a"), Some(8 * MIB), false).unwrap();
    fs::copy(scratch.path("a"), scratch.path("copy")).unwrap();
    std::os::unix::fs::symlink(scratch.path("a"), scratch.path("link")).unwrap();
    std::os::unix::fs::symlink(scratch.path("gone"), scratch.path("dangling")).unwrap();
    rustix::fs::mknodat(CWD, scratch.path("pipe"), FileType::Fifo, Mode::RWXU, 0).unwrap();
    for (specs, cause) in [
        (vec![at("new", "a", "")], "two drives are named new"),
        (vec![at("a", "./new", "size=8MiB")], "are the same file"),
        (vec![at("a", "a", ""), at("b", "link", "")], "are the same file"),
        (vec![at("a", "a", ""), at("b", "copy", "")], "both hold drive"),
        (vec![at("b", "b", "")], "give a size"),
        (vec![at("b", "b", "size=1MiB")], "needs at least 8 MiB"),
        (vec![at("b", "b", "size=15EiB")], "cannot set the size"),
        (vec![at("b", "nowhere/b", "size=8MiB")], "cannot find the directory"),
        (vec![at("b", "dangling", "size=8MiB")], "cannot open"),
        (vec![at("b", ".", "")], "neither a regular file nor a block device"),
        (vec![at("b", "pipe", "")], "neither a regular file nor a block device"),
    ] {
        assert_refused(&scratch, &specs, cause);
    }
}

#[test]
fn a_path_that_holds_anything_else_is_refused_untouched() {
    let scratch = Scratch::new("");
    for bytes in [&b""[..], b"notes", &vec![0; 9 << 20], &vec![7; 9 << 20]] {
        fs::write(&scratch.spec.path, bytes).unwrap();
        assert_refused(
            &scratch,
            std::slice::from_ref(&scratch.spec),
            "`ballast drive format --force` would destroy",
        );
    }
}

#[tokio::test]
async fn a_drive_that_another_program_has_taken_over_is_not_restored_from_its_backup() {
    // What is left by clearing the first sectors, by a partition table, and by ext4.
    for (offset, bytes) in [(0, &[0; 1024][..]), (510, &[0x55, 0xaa]), (1080, &[0x53, 0xef])] {
        let (scratch, _) = used_drive().await;
        overwrite(&scratch.spec.path, offset, bytes);
        assert_refused(&scratch, std::slice::from_ref(&scratch.spec), "is not a Ballast drive");
    }
}

#[tokio::test]
async fn a_drive_of_a_running_agent_is_refused_untouched_even_with_force() {
    let (scratch, drive) = Scratch::started("").await;
    let slot = reserve(&drive, 1, Fill::Zeros).await;
    assert_refused(&scratch, std::slice::from_ref(&scratch.spec), "a running agent holds it");
    assert!(matches!(format(&scratch.spec.path, None, true), Err(OpenError::InUse { .. })));
    write(&drive, slot, 0, &[1]).await.unwrap();
}

#[tokio::test]
async fn a_drive_of_another_cluster_or_page_size_is_refused_untouched() {
    let (scratch, other) = (Scratch::new(""), ClusterId::from_u128(9));
    let start = async |cluster, page_bytes: u64| {
        let claimed = claim_all(std::slice::from_ref(&scratch.spec), None).unwrap().remove(0);
        claimed
            .start(cluster, page_bytes.try_into().unwrap(), Some(Profile::SSD.model().into()))
            .await
    };
    assert!(matches!(start(CLUSTER, GIB).await, Err(OpenError::TooSmall { .. })));
    start(other, MIB).await.unwrap().close().await;
    let before = contents(&scratch);
    assert_refused(&scratch, std::slice::from_ref(&scratch.spec), "belongs to another cluster");
    assert!(matches!(start(CLUSTER, MIB).await, Err(OpenError::OtherCluster { .. })));
    assert!(matches!(start(other, 2 * MIB).await, Err(OpenError::OtherPageSize { .. })));
    assert_eq!(contents(&scratch), before);
}

#[tokio::test]
async fn a_newer_format_or_a_shortened_drive_is_refused_untouched() {
    let (scratch, _) = used_drive().await;
    let specs = std::slice::from_ref(&scratch.spec);
    File::options().write(true).open(&scratch.spec.path).unwrap().set_len(9 * MIB).unwrap();
    assert_refused(&scratch, specs, "holds only 9 MiB, less than the drive's size of 16 MiB");
    overwrite(&scratch.spec.path, 8, &[3]);
    assert_refused(&scratch, specs, "has drive format 3, newer than");
}

#[tokio::test]
async fn one_damaged_superblock_is_mended_and_two_are_refused() {
    let (scratch, slot) = used_drive().await;
    let sound = contents(&scratch);
    for offset in [PRIMARY_OFFSET, BACKUP_OFFSET] {
        overwrite(&scratch.spec.path, offset + 50, &[0xff]);
        let drive = start(&scratch.spec).await;
        assert_eq!(drive.slots_of(VOLUME), [slot]);
        drive.close().await;
        assert_eq!(contents(&scratch), sound);
    }
    for offset in [PRIMARY_OFFSET, BACKUP_OFFSET] {
        overwrite(&scratch.spec.path, offset + 50, &[0xff]);
    }
    assert_refused(&scratch, std::slice::from_ref(&scratch.spec), "damaged superblock");
}

#[tokio::test]
async fn a_crash_while_binding_leaves_a_blank_drive() {
    let scratch = Scratch::new("");
    drop(claim(&scratch.spec).unwrap());
    let path = &scratch.spec.path;
    let blank = bytes_at(path, PRIMARY_OFFSET, 4096);
    start(&scratch.spec).await.close().await;
    overwrite(path, PRIMARY_OFFSET, &blank);
    overwrite(path, TABLE_OFFSET, &[7; 4096]);
    assert_eq!(claim(&scratch.spec).unwrap().cluster(), None);
    assert_eq!(start(&scratch.spec).await.free_slots(), 14);
}

#[tokio::test]
async fn drives_are_found_by_uuid_when_their_paths_change_places() {
    let scratch = Scratch::new("");
    let specs = [("a", "emulate=hdd"), ("b", "emulate=ssd,tier=fast"), ("c", "tier=plain")]
        .map(|(name, settings)| spec(name, &scratch.path(name), &format!("size=8MiB,{settings}")));
    let run = async || {
        let mut found = Vec::new();
        for claimed in claim_all(&specs, None).unwrap() {
            let drive = claimed
                .start(CLUSTER, page_size(), Some(Profile::SSD.model().into()))
                .await
                .unwrap();
            let identity =
                (drive.id(), drive.name().clone(), drive.tier().clone(), drive.emulation());
            found.push((identity, drive.path().to_owned()));
            drive.close().await;
        }
        found.into_iter().unzip::<_, _, Vec<_>, Vec<_>>()
    };
    let (identities, _) = run().await;
    let rename = |from, to| fs::rename(scratch.path(from), scratch.path(to)).unwrap();
    for (from, to) in [("c", "spare"), ("b", "c"), ("a", "b"), ("spare", "a")] {
        rename(from, to);
    }
    let paths = ["b", "c", "a"].map(|name| scratch.path(name)).to_vec();
    assert_eq!(run().await, (identities.clone(), paths.clone()));

    // A replacement takes the name that is left over, whichever path it is at.
    fs::remove_file(scratch.path("b")).unwrap();
    let (replaced, new_paths) = run().await;
    assert_eq!((&replaced[1..], new_paths), (&identities[1..], paths));
    assert!(replaced[0].0 != identities[0].0 && replaced[0].1 == identities[0].1);
}

#[tokio::test]
async fn a_drive_can_be_renamed_and_remembers_its_new_name() {
    let (scratch, slot) = used_drive().await;
    let drive = start(&spec("renamed", &scratch.spec.path, "size=1GiB")).await;
    assert_eq!((drive.name().as_str(), drive.total_slots()), ("renamed", 14));
    assert_eq!(drive.slots_of(VOLUME), [slot]);
    drive.close().await;
    assert_eq!(claim(&scratch.spec).unwrap().superblock.name.as_ref(), Some(drive.name()));
}

#[test]
fn formatting_needs_force_wherever_the_data_is() {
    let scratch = Scratch::new("");
    let path = &scratch.spec.path;
    for offset in [0, 3 * MIB + 1, 333 * GIB / 100, 10 * GIB - 1] {
        File::create(path).unwrap().set_len(10 * GIB).unwrap();
        overwrite(path, offset, &[1]);
        assert!(matches!(format(path, None, false), Err(OpenError::HoldsData { .. })), "{offset}");
        assert_eq!(bytes_at(path, offset, 1), [1]);
    }
    format(path, None, true).unwrap();
    assert_eq!(bytes_at(path, 10 * GIB - 1, 1), [0]);
}

#[test]
fn an_empty_or_zeroed_file_is_formatted_without_force() {
    let scratch = Scratch::new("");
    let path = &scratch.spec.path;
    fs::write(path, []).unwrap();
    assert!(matches!(format(path, None, false), Err(OpenError::TooSmall { .. })));
    assert_eq!(format(path, Some(8 * MIB), false).unwrap(), claim(&scratch.spec).unwrap().id());
    fs::write(path, vec![0; (9 << 20) + 1]).unwrap();
    assert_eq!(format(path, None, false).unwrap(), claim(&scratch.spec).unwrap().id());
}

#[tokio::test]
async fn formatting_a_drive_again_needs_force_and_leaves_it_blank() {
    let (scratch, _) = used_drive().await;
    let (path, old, before) =
        (&scratch.spec.path, claim(&scratch.spec).unwrap().id(), contents(&scratch));
    assert!(matches!(format(path, None, false), Err(OpenError::AlreadyFormatted { .. })));
    for size in [MIB, u64::MAX] {
        assert!(format(path, Some(size), true).is_err());
    }
    assert_eq!(contents(&scratch), before);
    assert_ne!(format(path, None, true).unwrap(), old);
    assert_eq!(claim(&scratch.spec).unwrap().cluster(), None);
    assert_eq!(start(&scratch.spec).await.holdings(), []);
}

#[tokio::test]
async fn the_probe_leaves_labelled_slots_alone_also_on_a_full_drive() {
    let (scratch, mut drive) = Scratch::started("").await;
    for numbers in [0..13, 13..14] {
        for number in numbers {
            let slot = reserve(&drive, number, Fill::Zeros).await;
            write(&drive, slot, 0, &[9; 100]).await.unwrap();
        }
        drive.close().await;
        drive = claim(&scratch.spec).unwrap().start(CLUSTER, page_size(), None).await.unwrap();
        let expected = [vec![9; 100], vec![0; PAGE_BYTES as usize - 100]].concat();
        for slot in drive.slots_of(VOLUME) {
            assert!(read_page(&drive, slot).await == expected);
        }
    }
    assert_eq!(drive.slots_of(VOLUME).len(), 14);
}
