//! What volumes were promised, against what the drives hold.

use ballast_model::policy::OvercommitLimit;
use ballast_model::units::Bytes;
use ballast_proto::v1;
use serde::Serialize;

use super::drive::Drive;
use super::volume::Volume;
use crate::output::{Row, count, percent};

/// The space of all drives.
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Space {
    capacity_bytes: u64,
    used_bytes: u64,
    offline_bytes: u64,
    provisioned_bytes: u64,
    overcommit_limit: Option<f64>,
    pub tiers: Vec<Tier>,
}

/// The space of one tier's drives.
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Tier {
    name: String,
    capacity_bytes: u64,
    used_bytes: u64,
    offline_bytes: u64,
    free_bytes: u64,
    provisioned_bytes: u64,
    growth_bytes_per_second: Option<f64>,
    full_in_seconds: Option<f64>,
}

impl From<v1::Space> for Space {
    fn from(space: v1::Space) -> Self {
        let tiers = space.tiers.into_iter().map(|tier| Tier {
            name: tier.name,
            capacity_bytes: tier.capacity_bytes,
            used_bytes: tier.used_bytes,
            offline_bytes: tier.offline_bytes,
            free_bytes: tier.free_bytes,
            provisioned_bytes: tier.provisioned_bytes,
            growth_bytes_per_second: tier.growth_bytes_per_second,
            full_in_seconds: tier.full_in_seconds,
        });
        Self {
            capacity_bytes: space.capacity_bytes,
            used_bytes: space.used_bytes,
            offline_bytes: space.offline_bytes,
            provisioned_bytes: space.provisioned_bytes,
            overcommit_limit: space.overcommit_limit,
            tiers: tiers.collect(),
        }
    }
}

/// The use of offline drives is unknown, so the sum is then only a lower bound.
fn used(used_bytes: u64, offline_bytes: u64, capacity_bytes: u64) -> String {
    match offline_bytes {
        0 => Bytes(used_bytes).to_string(),
        all if all == capacity_bytes => "unknown".to_owned(),
        _ => format!("at least {}", Bytes(used_bytes)),
    }
}

/// Says so if a new volume could never be written in full, which a slip of a unit can cause.
pub fn oversize_warning(volume: &Volume, drives: &[Drive]) -> Option<String> {
    let capacity = Bytes(drives.iter().map(|drive| drive.total_bytes).sum());
    let (name, size) = (&volume.name, Bytes(volume.size_bytes));
    (size > capacity).then(|| {
        format!(
            "warning: {size} is more than the {capacity} that all drives hold, and a volume cannot \
             shrink; if the size is a slip, run `ballast volume delete {name}` before you use it"
        )
    })
}

impl Space {
    /// Empty while there are no drives.
    pub fn summary(&self) -> String {
        if self.capacity_bytes == 0 {
            return String::new();
        }
        let limit = match OvercommitLimit(self.overcommit_limit) {
            OvercommitLimit(None) => "no limit".to_owned(),
            limit => format!("limit {limit}"),
        };
        format!(
            "{} in all, {} used, {} provisioned ({}, {limit})",
            Bytes(self.capacity_bytes),
            used(self.used_bytes, self.offline_bytes, self.capacity_bytes),
            Bytes(self.provisioned_bytes),
            percent(self.provisioned_bytes as f64 / self.capacity_bytes as f64),
        )
    }
}

impl Tier {
    fn full_in(&self) -> String {
        match self.full_in_seconds.map(|seconds| seconds as u64) {
            _ if self.offline_bytes == self.capacity_bytes => "unknown".to_owned(),
            _ if self.free_bytes == 0 => "now".to_owned(),
            None if self.growth_bytes_per_second.is_none() => "not known yet".to_owned(),
            None => "-".to_owned(),
            Some(seconds @ ..7_200) => count(seconds.div_ceil(60).max(1), "minute"),
            Some(seconds @ ..172_800) => count(seconds / 3_600, "hour"),
            Some(seconds @ ..31_536_000) => count(seconds / 86_400, "day"),
            Some(_) => "over a year".to_owned(),
        }
    }
}

impl Row for Tier {
    const NONE: &str = "";
    const HEADER: &[&str] = &["TIER", "SIZE", "USED", "PROVISIONED", "FULL IN"];

    fn cells(&self) -> Vec<String> {
        vec![
            self.name.clone(),
            Bytes(self.capacity_bytes).to_string(),
            used(self.used_bytes, self.offline_bytes, self.capacity_bytes),
            Bytes(self.provisioned_bytes).to_string(),
            self.full_in(),
        ]
    }
}

#[cfg(test)]
mod tests {
    use ballast_model::units::GIB;

    use super::*;

    #[test]
    fn what_is_unknown_is_not_shown_as_zero_or_as_never() {
        let shown = |offline_bytes, growth_bytes_per_second, full_in_seconds| {
            let tier = v1::TierSpace {
                capacity_bytes: 4 * GIB,
                used_bytes: GIB,
                free_bytes: GIB,
                offline_bytes,
                growth_bytes_per_second,
                full_in_seconds,
                ..Default::default()
            };
            let cells =
                Space::from(v1::Space { tiers: vec![tier], ..Default::default() }).tiers[0].cells();
            format!("{}; {}", cells[2], cells[4])
        };
        assert_eq!(shown(0, None, None), "1 GiB; not known yet");
        assert_eq!(shown(0, Some(0.0), None), "1 GiB; -");
        assert_eq!(shown(GIB, Some(1.0), Some(300_000.0)), "at least 1 GiB; 3 days");
        assert_eq!(shown(4 * GIB, Some(1.0), None), "unknown; unknown");
    }
}
