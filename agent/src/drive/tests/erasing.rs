//! Erasing an empty drive, and what formatting does about other users and programs.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::pin::pin;

use ballast_model::ids::SlotIndex;

use super::*;
use crate::drive::format::TABLE_OFFSET;
use crate::drive::queue::LockKey;

const SECRET: &[u8] = b"a volume's bytes";

fn holds_secret(path: &Path, drive: &Drive) -> bool {
    let offset = |slot| drive.shared().layout.offset_of(SlotIndex(slot));
    (0..drive.total_slots()).any(|slot| bytes_at(path, offset(slot), SECRET.len()) == SECRET)
}

/// Leaves a volume's bytes in the first and the last slot, as a drain does, and erases them.
pub(super) async fn check_erasure(spec: &DriveSpec) {
    let drive = start(spec).await;
    let slot = reserve(&drive, 1, Fill::Zeros).await;
    write(&drive, slot, 0, SECRET).await.unwrap();
    let last = drive.shared().layout.offset_of(SlotIndex(drive.total_slots() - 1));
    overwrite(&spec.path, last, SECRET);
    assert!(matches!(drive.erase().await, Err(EraseError::NotEmpty)));
    assert_eq!(read(&drive, slot, 0, SECRET.len() as u32).await.unwrap(), SECRET);

    drive.release(slot).await.unwrap();
    assert!(!drive.begin_closing_if_empty(true));
    let (first, second) = tokio::join!(drive.erase(), drive.erase());
    first.and(second).unwrap();
    assert!(!holds_secret(&spec.path, &drive) && drive.begin_closing_if_empty(true));
    drive.close().await;
    assert_eq!(claim(spec).unwrap().id(), drive.id());
}

#[tokio::test]
async fn an_empty_drive_is_erased_from_end_to_end_and_stays_a_drive() {
    let scratch = Scratch::new("");
    check_erasure(&spec("d0", &scratch.spec.path, "size=200MiB")).await;
}

#[tokio::test]
async fn a_page_that_arrives_during_an_erasure_is_kept_and_the_erasure_starts_over() {
    let scratch = Scratch::new("");
    let drive = start(&spec("d0", &scratch.spec.path, "size=200MiB")).await;
    let second_step = drive.shared().locks.lock(LockKey::Slot(SlotIndex(64))).await;
    let mut erasing = pin!(drive.erase());
    while drive.erased_slots() == 0 {
        assert_waits(&mut erasing).await;
    }
    let slot = reserve(&drive, 1, Fill::Zeros).await;
    write(&drive, slot, 0, SECRET).await.unwrap();
    drop(second_step);
    assert!(matches!(erasing.await, Err(EraseError::NotEmpty)));
    assert!(holds_secret(&scratch.spec.path, &drive));

    drive.release(slot).await.unwrap();
    drive.erase().await.unwrap();
    assert!(!holds_secret(&scratch.spec.path, &drive));
}

#[tokio::test]
async fn a_page_that_another_agent_has_put_on_a_shared_disk_is_not_erased() {
    let (scratch, drive) = Scratch::started("").await;
    overwrite(&scratch.spec.path, TABLE_OFFSET + 3 * 64, &[1]);
    overwrite(&scratch.spec.path, drive.shared().layout.offset_of(SlotIndex(3)), SECRET);
    assert!(matches!(drive.erase().await, Err(EraseError::ForeignLabels)));
    assert!(holds_secret(&scratch.spec.path, &drive));
}

#[test]
fn one_byte_anywhere_in_an_allocated_file_needs_force() {
    let scratch = Scratch::new("");
    let path = &scratch.spec.path;
    // A few MiB are allocated around each byte, so that no hole leads the search to it.
    for offset in [101 * MIB + 17, 1002 * MIB - 1] {
        File::create(path).unwrap().set_len(1024 * MIB).unwrap();
        overwrite(path, offset - 3 * MIB, &vec![0; 4 << 20]);
        overwrite(path, offset, &[1]);
        assert!(matches!(format(path, None, false), Err(OpenError::HoldsData { .. })), "{offset}");
    }
}

#[test]
fn a_file_that_another_program_has_open_is_not_formatted_even_with_force() {
    let scratch = Scratch::new("");
    let path = &scratch.spec.path;
    fs::write(path, SECRET).unwrap();
    let user = File::options().write(true).open(path).unwrap();
    assert!(matches!(format(path, Some(8 * MIB), true), Err(OpenError::InUse { .. })));
    assert_eq!(fs::read(path).unwrap(), SECRET);
    drop(user);
    format(path, Some(8 * MIB), true).unwrap();
}

#[tokio::test]
async fn formatting_and_starting_close_a_file_to_other_users() {
    let scratch = Scratch::new("");
    let path = &scratch.spec.path;
    let mode = || path.metadata().unwrap().permissions().mode() & 0o777;
    File::create(path).unwrap().set_len(8 * MIB).unwrap();
    fs::set_permissions(path, Permissions::from_mode(0o644)).unwrap();
    format(path, None, false).unwrap();
    assert_eq!(mode(), 0o600);
    fs::set_permissions(path, Permissions::from_mode(0o666)).unwrap();
    start(&scratch.spec).await.close().await;
    assert_eq!(mode(), 0o600);
}
