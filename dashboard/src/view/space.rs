//! What volumes were promised, against what the drives hold.

use ballast_proto::v1;
use serde::Serialize;

#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Space {
    capacity_bytes: u64,
    provisioned_bytes: u64,
    overcommit_limit: Option<f64>,
    tiers: Vec<TierSpace>,
}

#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
struct TierSpace {
    name: String,
    capacity_bytes: u64,
    used_bytes: u64,
    offline_bytes: u64,
    free_bytes: u64,
    provisioned_bytes: u64,
    is_growth_known: bool,
    full_in_seconds: Option<f64>,
}

impl From<v1::Space> for Space {
    fn from(space: v1::Space) -> Self {
        let tiers = space.tiers.into_iter().map(|tier| TierSpace {
            name: tier.name,
            capacity_bytes: tier.capacity_bytes,
            used_bytes: tier.used_bytes,
            offline_bytes: tier.offline_bytes,
            free_bytes: tier.free_bytes,
            provisioned_bytes: tier.provisioned_bytes,
            is_growth_known: tier.growth_bytes_per_second.is_some(),
            full_in_seconds: tier.full_in_seconds,
        });
        Self {
            capacity_bytes: space.capacity_bytes,
            provisioned_bytes: space.provisioned_bytes,
            overcommit_limit: space.overcommit_limit,
            tiers: tiers.collect(),
        }
    }
}
