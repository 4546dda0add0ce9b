//! The path of a request from its caller to the device: hosts go first, and copies within a budget.

mod dispatcher;
mod edges;
mod locks;
mod request;
mod worker;

#[cfg(test)]
pub use self::dispatcher::{Dispatcher, Effects};
pub use self::locks::LockKey;
pub use self::request::{Class, Request};
pub use self::worker::{Pending, Phase, Precondition, Shared};
