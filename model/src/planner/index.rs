//! Typed indices for the planner's lists, so that a drive's index cannot be used as a volume's.
//!
//! An index is valid only for the snapshot that it was made from.

use std::marker::PhantomData;
use std::ops::{Deref, DerefMut, Index, IndexMut};

use crate::snapshot::{Drive, Volume};

/// A position in one kind of list.
pub(super) trait TypedIndex: Copy {
    fn new(position: usize) -> Self;
    fn position(self) -> usize;
}

macro_rules! typed_index {
    ($(#[$doc:meta])* $name:ident $(in $item:ty)?) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub(super) struct $name(usize);

        impl TypedIndex for $name {
            fn new(position: usize) -> Self {
                Self(position)
            }

            fn position(self) -> usize {
                self.0
            }
        }

        $(impl Index<$name> for Vec<$item> {
            type Output = $item;

            fn index(&self, index: $name) -> &$item {
                &self[index.0]
            }
        })?
    };
}

typed_index!(
    /// A drive's position in the snapshot.
    DriveIndex in Drive
);
typed_index!(
    /// A volume's position in the snapshot.
    VolumeIndex in Volume
);
typed_index!(
    /// A node's number. Nodes are numbered in the order in which the snapshot's drives name them.
    NodeIndex
);
typed_index!(
    /// A zone's number, which is that of its first node.
    ZoneIndex
);
typed_index!(
    /// The number of a volume that has replicas.
    ReplicaSetIndex
);
typed_index!(
    /// A tier's rank. A faster tier has a lower one.
    TierIndex
);

impl TierIndex {
    /// The next slower tier.
    pub fn slower(self) -> Self {
        Self(self.0 + 1)
    }

    /// The tiers that are slower than this one and faster than `end`, fastest first.
    pub fn between(self, end: Self) -> impl Iterator<Item = Self> {
        (self.0 + 1..end.0).map(Self)
    }
}

/// Pairs each item with its typed index.
pub(super) fn indexed<I: TypedIndex, T>(
    items: impl IntoIterator<Item = T>,
) -> impl Iterator<Item = (I, T)> {
    items.into_iter().enumerate().map(|(position, item)| (I::new(position), item))
}

/// A vector that only an `I` can index.
#[derive(Debug, Clone)]
pub(super) struct IndexVec<I, T>(Vec<T>, PhantomData<I>);

impl<I: TypedIndex, T> IndexVec<I, T> {
    pub fn new() -> Self {
        Self(Vec::new(), PhantomData)
    }

    pub fn push(&mut self, item: T) {
        self.0.push(item);
    }

    pub fn indices(&self) -> impl DoubleEndedIterator<Item = I> + use<I, T> {
        (0..self.0.len()).map(I::new)
    }

    pub fn indexed(&self) -> impl Iterator<Item = (I, &T)> {
        indexed(&self.0)
    }

    /// A vector with the same indices, whose items `item` makes from them.
    pub fn map_indices<U>(&self, item: impl FnMut(I) -> U) -> IndexVec<I, U> {
        self.indices().map(item).collect()
    }
}

impl<I, T> FromIterator<T> for IndexVec<I, T> {
    fn from_iter<Items: IntoIterator<Item = T>>(items: Items) -> Self {
        Self(Vec::from_iter(items), PhantomData)
    }
}

impl<I: TypedIndex, T> Index<I> for IndexVec<I, T> {
    type Output = T;

    fn index(&self, index: I) -> &T {
        &self.0[index.position()]
    }
}

impl<I: TypedIndex, T> IndexMut<I> for IndexVec<I, T> {
    fn index_mut(&mut self, index: I) -> &mut T {
        &mut self.0[index.position()]
    }
}

impl<I, T> Deref for IndexVec<I, T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.0
    }
}

impl<I, T> DerefMut for IndexVec<I, T> {
    fn deref_mut(&mut self) -> &mut [T] {
        &mut self.0
    }
}
