//! What Ballast writes on a drive, and where. Released drives hold these bytes, so a change needs a
//! new format version and a migration. Every record has a checksum and names its drive.

mod create;
mod label;
mod layout;
mod stamp;
mod superblock;

pub use self::create::{
    check_fit, create, erase, format, format_with_progress, may_hold_data, size_to_create,
    with_draft,
};
pub use self::label::{Digest, LABEL_BYTES, Label, Marks, Record, Slot};
pub use self::layout::{
    BACKUP_OFFSET, LABELS_PER_BLOCK, LABELS_PER_CHUNK, Layout, MIN_DRIVE_BYTES, PRIMARY_OFFSET,
    STAMP_OFFSET, TABLE_BYTES, TABLE_OFFSET,
};
pub use self::stamp::Stamp;
pub use self::superblock::{Binding, Superblock, VERSION};
