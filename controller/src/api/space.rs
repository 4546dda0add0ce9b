//! The cluster's space, as the status shows it.

use ballast_proto::v1;

use crate::leader::space::Survey;

pub(super) fn show(survey: &Survey) -> v1::Space {
    let tiers = survey.tiers.iter().map(|(name, tier)| v1::TierSpace {
        name: name.clone(),
        capacity_bytes: tier.capacity_bytes,
        used_bytes: tier.used_bytes,
        offline_bytes: tier.offline_bytes,
        free_bytes: tier.free_bytes,
        provisioned_bytes: tier.provisioned_bytes,
        growth_bytes_per_second: tier.growth_bytes_per_second,
        full_in_seconds: tier.full_in_seconds(),
    });
    v1::Space {
        capacity_bytes: survey.sum(|tier| tier.capacity_bytes),
        used_bytes: survey.sum(|tier| tier.used_bytes),
        offline_bytes: survey.sum(|tier| tier.offline_bytes),
        provisioned_bytes: survey.provisioned_bytes,
        overcommit_limit: survey.overcommit_limit,
        tiers: tiers.collect(),
    }
}
