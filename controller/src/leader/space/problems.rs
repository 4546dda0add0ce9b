//! The problems that a survey shows: a tier that fills soon, and promises past the limit.

use ballast_model::policy::OvercommitLimit;
use ballast_model::units::Bytes;

use super::{Survey, Tier};
use crate::leader::problems::{About, Kind, Problem, Severity};

const SOON_SECONDS: f64 = 86_400.0;

impl Survey {
    pub fn problems(&self) -> impl Iterator<Item = Problem> {
        let filling = self.tiers.iter().filter_map(|(name, tier)| fills_soon(name, tier));
        filling.chain(self.past_limit())
    }

    fn past_limit(&self) -> Option<Problem> {
        let (limit, capacity_bytes) = (self.overcommit_limit?, self.sum(|it| it.capacity_bytes));
        (self.provisioned_bytes as f64 > (capacity_bytes as f64 * limit).round()).then(|| {
            let summary = format!(
                "volumes are provisioned with {}, past the overcommit limit of {} of the drives' \
                 {}, so none can be created or grown",
                Bytes(self.provisioned_bytes),
                OvercommitLimit(Some(limit)),
                Bytes(capacity_bytes),
            );
            let remedy = "add a drive with `ballast drive add`, delete volumes, or raise the limit \
                          with `ballast policy set --overcommit-limit`";
            Problem::new(Kind::Overcommitted, Severity::Warning, About::Cluster, summary, remedy)
                .helped_by("ballast volume list")
        })
    }
}

/// A tier that is mostly free is left out, or every import of an image would be a problem.
fn fills_soon(name: &str, tier: &Tier) -> Option<Problem> {
    let seconds = tier.full_in_seconds().filter(|&seconds| seconds < SOON_SECONDS)?;
    let is_half_full = tier.free_bytes <= tier.used_bytes;
    // A tier that is full already is `SpaceLow`'s concern, since its volumes may overflow.
    (is_half_full && tier.free_bytes > 0).then(|| {
        let time = match seconds as u64 {
            seconds @ ..7_200 => format!("{} min", seconds.div_ceil(60).max(1)),
            seconds => format!("{} h", seconds / 3_600),
        };
        let summary = format!(
            "tier {name} has {} free, and will be full in about {time} if its volumes go on \
             growing as they have",
            Bytes(tier.free_bytes),
        );
        let remedy = "add a drive with `ballast drive add`, or move, trim or delete volumes";
        let about = About::Other(format!("tier {name}"));
        Problem::new(Kind::TierFillsSoon, Severity::Warning, about, summary, remedy)
            .affecting(tier.thin_volumes.clone())
            .helped_by("ballast volume list")
    })
}
