//! Lets a test take one safeguard out, to show that the fault simulation notices.

/// A step that only matters when something else goes wrong.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Safeguard {
    /// A moved page is flushed on its target before the map names it.
    TargetFlush,
    /// A write to both slots is flushed on the target once that is being sealed.
    MirrorFlush,
    /// A peer's new session waits for the end of its last.
    SessionFence,
    /// The owner refuses a change that another agent's may have overtaken.
    ChangeOrder,
    /// A gateway does not send an overtaken change again once its client has hung up.
    HangUpCheck,
    /// A flush compares the holder's write verifier with that of the writes.
    WriteVerifierCheck,
    /// A volume's attachment goes to its next owner.
    AttachmentHandover,
    /// A write drops its blocks from the read cache.
    CacheWrite,
    /// A read does not fill the cache with blocks that were dropped while it was under way.
    CacheFill,
    /// A page that is trimmed or changes place leaves the cache.
    CacheLocation,
    /// A volume that may have lost writes leaves the cache.
    CacheLoss,
    /// A label calls a range written only after a flush of its bytes.
    RangeFlush,
    /// A failed flush undoes the first writes that it was to cover.
    RangeLoss,
    /// A restarted agent takes up the first writes in its journal.
    Journal,
    /// The journal counts only in the boot that wrote it.
    JournalBoot,
    /// A trimmed page keeps an empty slot while another slot may hold its old bytes.
    EmptySlot,
    /// A replica refuses the requests of any primary but the last that began with it.
    ReplicaFence,
    /// A replica lets the old primary's requests end before it follows a new one.
    OlderRequests,
    /// The primary answers a read only under a lease from every in-sync secondary.
    ReadLease,
    /// A new primary waits until the last lease that it granted has run out.
    LeaseWait,
    /// A read waits for the writes to its bytes that some replica may still lack.
    ReadLock,
    /// A write that a replica lacks is acknowledged only once the store has that replica as stale.
    DropBeforeAck,
    /// The primary requires a joiner's answers from the moment that it asks for the swap.
    Joiner,
    /// A joiner is flushed before it counts as in sync.
    JoinerFlush,
    /// A replica marks a region durably before it changes it.
    Marks,
    /// A read of a chunk that has not been compared makes the replicas agree first.
    ReadRepair,
    /// A comparison is made again if a host wrote to the chunk meanwhile.
    ResyncWatch,
    /// A replica that has lost unflushed writes gives way to one that has not.
    LossCheck,
    /// A new primary takes the volume's attachment from the result of its swap.
    SwapAttachment,
}

#[cfg(test)]
thread_local! {
    pub(crate) static REMOVED: std::cell::Cell<Option<Safeguard>> =
        const { std::cell::Cell::new(None) };
}

impl Safeguard {
    #[cfg(not(test))]
    pub fn is_enabled(self) -> bool {
        true
    }

    #[cfg(test)]
    pub fn is_enabled(self) -> bool {
        REMOVED.get() != Some(self)
    }
}
