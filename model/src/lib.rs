//! Ballast's decisions as pure logic. Nothing here does I/O, reads a clock or spawns a task,
//! so the daemons and the tests run the same code.

pub mod cache;
pub mod capacity;
pub mod checker;
pub mod drive_model;
pub mod emulation;
pub mod heat;
pub mod history;
pub mod ids;
pub mod learner;
pub mod load;
pub mod name;
pub mod plan;
pub mod planner;
pub mod policy;
pub mod queue;
pub mod queueing;
pub mod snapshot;
pub mod throttle;
pub mod units;
pub mod what_if;
