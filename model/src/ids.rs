//! Identifiers. Each kind of thing has its own type, so that one cannot stand in for another.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

/// Text that is not an identifier of the expected kind.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{text:?} is not a valid {kind} ID")]
pub struct IdError {
    kind: &'static str,
    text: String,
}

macro_rules! uuid_id {
    ($(#[$doc:meta])* $name:ident, $kind:literal) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[serde(transparent)]
        pub struct $name(Uuid);

        impl $name {
            /// A new identifier that nothing else has.
            pub fn random() -> Self {
                Self(Uuid::new_v4())
            }

            /// The identifier with these bits.
            pub const fn from_u128(bits: u128) -> Self {
                Self(Uuid::from_u128(bits))
            }

            /// The identifier's bits, for binary formats.
            pub const fn as_u128(self) -> u128 {
                self.0.as_u128()
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(self, f)
            }
        }

        impl FromStr for $name {
            type Err = IdError;

            fn from_str(text: &str) -> Result<Self, IdError> {
                text.parse().map(Self).map_err(|_| IdError { kind: $kind, text: text.to_owned() })
            }
        }
    };
}

macro_rules! serial_id {
    ($(#[$doc:meta])* $name:ident($inner:ty)) => {
        $(#[$doc])*
        #[derive(
            Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
        )]
        #[serde(transparent)]
        pub struct $name(pub $inner);

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    };
}

uuid_id!(
    /// A cluster. Drives and agents belong to one for life.
    ClusterId, "cluster"
);
uuid_id!(
    /// An agent's data directory. It tells a restarted agent from a second one of the same name.
    AgentId, "agent"
);
uuid_id!(
    /// A request to create a volume. Each repeat of the request has the same.
    RequestId, "request"
);
uuid_id!(
    /// A drive, as its superblock names it.
    DriveId, "drive"
);
uuid_id!(
    /// A volume, as clients know it. A later volume of the same name gets another ID.
    VolumeId, "volume"
);
uuid_id!(
    /// One copy of a volume, with a page map of its own. Labels name it.
    ReplicaId, "volume"
);

impl VolumeId {
    /// The replica with which the volume was created. It may since have been removed.
    pub const fn first_replica(self) -> ReplicaId {
        ReplicaId(self.0)
    }

    /// The volume that was created with this replica.
    pub const fn created_with(first: ReplicaId) -> Self {
        Self(first.0)
    }
}

serial_id!(
    /// A recorded plan.
    PlanId(u64)
);
serial_id!(
    /// A dispatched step.
    JobId(u64)
);
serial_id!(
    /// A leader's term of office. Every later leader has a higher one.
    Epoch(u64)
);
serial_id!(
    /// A primary's term of office. Every later primary of the volume has a higher one.
    Term(u64)
);
serial_id!(
    /// A page's position in its volume.
    PageIndex(u32)
);
serial_id!(
    /// A slot's position on its drive.
    SlotIndex(u32)
);
serial_id!(
    /// Numbers a volume's slot reservations. It only grows and is never reused, so a volume
    /// and a generation name one use of one slot.
    Generation(u64)
);
serial_id!(
    /// Counts a volume's handovers. Of two claims about its owner, the higher owner epoch is right.
    OwnerEpoch(u64)
);
