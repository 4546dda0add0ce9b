//! Measures a drive: its speed, its load, other programs' load on its disk, and its errors.

mod diskstats;
mod health;
mod meter;
mod probe;

pub use self::diskstats::{Counters, ForeignLoad};
pub use self::health::{Condition, Health};
pub use self::meter::{DriveSample, Meter, RESPONSE_BOUNDS, Totals};
pub use self::probe::probe;
