//! What the leader remembers of load: which pages are hot and where they are, and what each
//! volume is expected to ask for in each interval. Both fill in a snapshot's volumes.

mod decay;
mod latest;
mod logs;
mod pace;
mod peaks;
mod recent;
mod records;
mod table;

pub use pace::Pace;
pub use recent::RecentLoad;
pub use table::HeatTable;
