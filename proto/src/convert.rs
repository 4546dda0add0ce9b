//! Conversions for the types that both agents and controllers use.

use ballast_model::cache::{BLOCK_BYTES, DISTANCE_BUCKETS, Rule, VolumeFigures};
use ballast_model::drive_model::{DriveModel, RequestCost};
use ballast_model::history::Mark;
use ballast_model::load::{Load, LoadProfile, Observed, ProfileShape, ShapeError};
use ballast_model::name::Name;
use ballast_model::snapshot::{Ceiling, Snapshot, SnapshotError};

use crate::{node, peer, v1};

/// Converts both ways between two structs that have the same plain fields.
macro_rules! same_fields {
    ($a:ty, $b:ty: $($field:ident),+) => {
        impl From<$a> for $b {
            fn from(value: $a) -> Self {
                Self { $($field: value.$field),+ }
            }
        }

        impl From<$b> for $a {
            fn from(value: $b) -> Self {
                Self { $($field: value.$field),+ }
            }
        }
    };
}

same_fields!(Mark, node::Mark: run, step);
same_fields!(Mark, peer::Mark: run, step);
same_fields!(Load, node::Load: reads, writes, read_bytes, write_bytes, sequential, flushes);
same_fields!(
    RequestCost, node::RequestCost:
    overhead_seconds, sequential_overhead_seconds, bytes_per_second, parallelism
);

impl From<DriveModel> for node::DriveModel {
    fn from(model: DriveModel) -> Self {
        Self {
            read: Some(model.read.into()),
            write: Some(model.write.into()),
            flush_seconds: model.flush_seconds,
        }
    }
}

impl node::DriveModel {
    /// The model, if it is whole and its numbers could be a drive's.
    pub fn checked(self) -> Option<DriveModel> {
        let check = |cost: Option<node::RequestCost>| {
            let within = |value: f64, least: f64| value.is_finite() && value >= least;
            cost.map(RequestCost::from).filter(|cost| {
                within(cost.overhead_seconds, 0.0)
                    && within(cost.sequential_overhead_seconds, 0.0)
                    && within(cost.bytes_per_second, 1.0)
                    && within(cost.parallelism, 1.0)
            })
        };
        let flush_seconds = Some(self.flush_seconds).filter(|it| (0.0..=3_600.0).contains(it))?;
        Some(DriveModel { read: check(self.read)?, write: check(self.write)?, flush_seconds })
    }
}

impl From<Ceiling> for node::Ceiling {
    fn from(ceiling: Ceiling) -> Self {
        Self {
            reads_per_second: ceiling.reads_per_second,
            writes_per_second: ceiling.writes_per_second,
            read_bytes_per_second: ceiling.read_bytes_per_second,
            write_bytes_per_second: ceiling.write_bytes_per_second,
        }
    }
}

impl node::Ceiling {
    /// The ceiling of `node`, if a snapshot could hold it.
    pub fn checked(self, node: &Name) -> Result<Ceiling, SnapshotError> {
        let ceiling = Ceiling {
            node: node.to_string(),
            reads_per_second: self.reads_per_second,
            writes_per_second: self.writes_per_second,
            read_bytes_per_second: self.read_bytes_per_second,
            write_bytes_per_second: self.write_bytes_per_second,
        };
        Snapshot { ceilings: vec![ceiling.clone()], ..Snapshot::default() }.validate()?;
        Ok(ceiling)
    }
}

impl From<Observed> for node::Observed {
    fn from(observed: Observed) -> Self {
        Self {
            seconds: observed.seconds,
            total: Some(observed.total.into()),
            home: Some(observed.home.into()),
        }
    }
}

impl From<node::Observed> for Observed {
    fn from(observed: node::Observed) -> Self {
        Self {
            seconds: observed.seconds,
            total: observed.total.unwrap_or_default().into(),
            home: observed.home.unwrap_or_default().into(),
        }
    }
}

impl From<&LoadProfile> for node::LoadProfile {
    fn from(profile: &LoadProfile) -> Self {
        Self {
            period_seconds: profile.shape().period_seconds(),
            interval_seconds: profile.shape().interval_seconds(),
            intervals: profile.intervals().iter().map(|&interval| interval.into()).collect(),
            updated_unix_seconds: profile.updated_unix_seconds(),
        }
    }
}

impl TryFrom<node::LoadProfile> for LoadProfile {
    type Error = ShapeError;

    fn try_from(profile: node::LoadProfile) -> Result<Self, ShapeError> {
        Ok(Self::restore(
            ProfileShape::new(profile.period_seconds, profile.interval_seconds)?,
            profile.intervals.into_iter().map(Into::into).collect(),
            profile.updated_unix_seconds,
        ))
    }
}

impl From<VolumeFigures> for v1::VolumeCache {
    fn from(figures: VolumeFigures) -> Self {
        let policy = match figures.rule {
            Rule::Lru => v1::CachePolicy::Lru,
            Rule::Pinned => v1::CachePolicy::Pinned,
            Rule::Exclusive => v1::CachePolicy::Exclusive,
        };
        let reads = figures.hits as f64 + figures.misses as f64;
        Self {
            policy: policy.into(),
            behind_client_cache: figures.behind_client_cache,
            hits: figures.hits,
            misses: figures.misses,
            hit_ratio: (reads > 0.0).then(|| figures.hits as f64 / reads),
            held_bytes: figures.held_blocks * u64::from(BLOCK_BYTES),
            reuse_distances: figures.reuse_distances,
        }
    }
}

impl v1::VolumeCache {
    /// The figures, or `None` if no agent could have measured them.
    pub fn checked(self) -> Option<VolumeFigures> {
        let rule = match self.policy() {
            v1::CachePolicy::Lru => Rule::Lru,
            v1::CachePolicy::Pinned => Rule::Pinned,
            v1::CachePolicy::Exclusive => Rule::Exclusive,
            v1::CachePolicy::Unspecified => return None,
        };
        (self.reuse_distances.len() <= DISTANCE_BUCKETS).then_some(VolumeFigures {
            hits: self.hits,
            misses: self.misses,
            held_blocks: self.held_bytes / u64::from(BLOCK_BYTES),
            rule,
            behind_client_cache: self.behind_client_cache,
            reuse_distances: self.reuse_distances,
        })
    }
}
