//! What the leader does when state or hardware is lost.
//!
//! | Module | Job |
//! |---|---|
//! | `rebuild`, `merge` | Collect the agents' state dumps, and rebuild the store from them |
//! | `memberships` | Choose each volume's membership in such a rebuild |
//! | `salvage` | Make up the records from the drives' labels, if no agent has a cluster map |
//! | `marks`, `withheld` | Tell old copies of data directories and drives from the present ones |
//! | `retirement` | Take nodes and drives out of the cluster |
//! | `orphans` | Bring back the volumes of retired nodes |
//! | `moved` | Name the volumes whose drive has moved away from an offline owner |
//! | `failing` | Keep new pages off failing drives |
//!
//! Nothing here deletes a volume or frees a slot.

pub(super) mod failing;
pub(super) mod marks;
mod memberships;
mod merge;
pub(super) mod moved;
pub(super) mod orphans;
pub(super) mod rebuild;
pub(super) mod retirement;
pub(super) mod salvage;
pub(super) mod withheld;

pub(crate) use self::orphans::Accepted;
pub(crate) use self::rebuild::{RebuildProgress, RebuildRequest};
pub(crate) use self::retirement::{Affected, Effect, Retiree, Retirement};
pub(crate) use self::withheld::Acceptance;
