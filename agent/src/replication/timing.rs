//! The times that replication keeps to, and the clock of leases.
//!
//! Silence is counted in ticks and not timed, so that a pause of this process is not held against
//! another node. Only leases, on which safety depends, use a clock.

use std::time::Duration;

/// How often a primary asks for its leases.
pub(super) const TICK: Duration = Duration::from_millis(500);

/// How long a lease lasts, from the moment when the primary asked for it.
pub(super) const LEASE: Duration = Duration::from_secs(3);

/// What a secondary adds to a lease, for clocks that run at different rates.
pub(super) const LEASE_MARGIN: Duration = Duration::from_millis(250);

/// A primary goes on without a secondary that has granted no lease for 3 s.
pub(super) const TICKS_UNTIL_DROP: u32 = 6;

/// A secondary takes over from a primary that has asked for no lease for 5 s.
pub(super) const TICKS_UNTIL_TAKEOVER: u32 = 10;

/// A primary that reaches no peer waits 7 s or more, so that a secondary which does can take over first.
pub(super) const TICKS_UNTIL_DROP_IF_CUT_OFF: u32 = TICKS_UNTIL_TAKEOVER + 4;

/// A replica has stalled once it keeps a request waiting for this long.
pub(super) const STALL: Duration = Duration::from_secs(10);
pub(super) const STALL_TICKS: u32 = (STALL.as_millis() / TICK.as_millis()) as u32;

/// A request that has waited for 1 s may be the start of a stall.
pub(super) const SLOW_TICKS: u32 = 2;

/// The pause before a step that has failed is tried again.
pub(super) const RETRY_PAUSE: Duration = Duration::from_millis(200);

/// The clock of leases.
#[derive(Clone, Copy)]
pub(crate) enum LeaseClock {
    /// It runs on while the machine is suspended, as the other nodes' clocks do.
    Boot,
    /// The runtime's, since this moment.
    #[cfg(test)]
    Virtual(tokio::time::Instant),
}

impl LeaseClock {
    pub(super) fn now(self) -> Duration {
        match self {
            Self::Boot => {
                let now = rustix::time::clock_gettime(rustix::time::ClockId::Boottime);
                Duration::new(now.tv_sec as u64, now.tv_nsec as u32)
            }
            #[cfg(test)]
            Self::Virtual(origin) => origin.elapsed(),
        }
    }
}
