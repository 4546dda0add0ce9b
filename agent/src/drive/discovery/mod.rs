//! Finds, examines and locks the files and devices that are to serve as drives.

mod claim;
mod dirs;
mod examine;
mod spec;
mod volatile;

pub use self::claim::{ClaimedDrive, check_creation, check_drive, claim_all, claim_present};
pub use self::dirs::DriveDirs;
pub use self::examine::{Examined, Formatting, Unformatted, examine};
pub use self::spec::{DriveSpec, SpecError};
pub use self::volatile::is_volatile;
