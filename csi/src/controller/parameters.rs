//! What a request says about a new volume: the StorageClass's parameters, and the size.

use std::collections::{BTreeSet, HashMap};

use ballast_model::membership::MAX_REPLICAS;
use ballast_model::name::Name;
use ballast_model::snapshot::MAX_STRIPES;
use ballast_model::units::{Bytes, MIB};
use ballast_proto::v1;

use crate::error::{Error, Result};
use crate::spec;

/// Keys with this start are for Kubernetes' own sidecars.
const KUBERNETES_PREFIX: &str = "csi.storage.k8s.io/";

/// The size of a volume whose request names none.
const DEFAULT_BYTES: u64 = 1024 * MIB;

/// Sizes are whole blocks of the kernel's cache, which is slow on any other device.
const BLOCK_BYTES: u64 = 4096;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Parameters {
    /// Empty allows any.
    pub tiers: BTreeSet<String>,
    pub stripes: u32,
    pub locality: v1::Locality,
    pub pinned: bool,
    /// `None` takes the policy's default.
    pub replicas: Option<u32>,
    pub min_replicas: Option<u32>,
}

impl Parameters {
    pub fn parse(given: &HashMap<String, String>) -> Result<Self> {
        let mut parameters = Self {
            tiers: BTreeSet::new(),
            stripes: 1,
            locality: v1::Locality::Cluster,
            pinned: false,
            replicas: None,
            min_replicas: None,
        };
        for (key, value) in given.iter().filter(|(key, _)| !key.starts_with(KUBERNETES_PREFIX)) {
            let bad = |wanted: &str| {
                Error::Invalid(format!(
                    "the parameter {key} is \"{value:.64}\", and must be {wanted}"
                ))
            };
            let number_up_to = |most: u32| {
                let number = value.trim().parse().ok().filter(|n| (1..=most).contains(n));
                number.ok_or_else(|| bad(&format!("a number from 1 to {most}")))
            };
            match (key.as_str(), value.trim()) {
                ("tiers", "") => {}
                ("tiers", tiers) => {
                    for tier in tiers.split(',') {
                        let name = tier.trim().parse::<Name>();
                        let name = name.map_err(|_| bad("names of tiers, with commas between"))?;
                        parameters.tiers.insert(name.into());
                    }
                }
                ("stripes", _) => parameters.stripes = number_up_to(MAX_STRIPES as u32)?,
                ("replicas", _) => parameters.replicas = Some(number_up_to(MAX_REPLICAS)?),
                ("minReplicas", _) => parameters.min_replicas = Some(number_up_to(MAX_REPLICAS)?),
                ("locality", "cluster") => parameters.locality = v1::Locality::Cluster,
                ("locality", "node") => parameters.locality = v1::Locality::Node,
                ("locality", _) => return Err(bad("cluster or node")),
                ("pinned", pinned) => {
                    parameters.pinned = pinned.parse().map_err(|_| bad("true or false"))?;
                }
                _ => {
                    return Err(Error::Invalid(format!(
                        "there is no parameter \"{key:.64}\"; the parameters are tiers, stripes, \
                         locality, pinned, replicas and minReplicas"
                    )));
                }
            }
        }
        if let (Some(replicas), Some(least)) = (parameters.replicas, parameters.min_replicas)
            && least > replicas
        {
            return Err(Error::Invalid(format!(
                "the parameter minReplicas is {least}, and cannot be more than replicas, which is {replicas}"
            )));
        }
        Ok(parameters)
    }

    /// Whether they describe a volume as it now is. A count that they do not name may be any,
    /// since the policy's default may have changed.
    pub fn describe(&self, volume: &v1::Volume) -> bool {
        *self
            == Self {
                tiers: volume.allowed_tiers.iter().cloned().collect(),
                stripes: volume.home_drives.len() as u32,
                locality: volume.locality(),
                pinned: volume.pinned,
                replicas: self.replicas.map(|_| volume.replica_count),
                min_replicas: self.min_replicas.map(|_| volume.min_replicas),
            }
    }
}

/// The sizes that a caller accepts.
#[derive(Debug, Clone, Copy)]
pub struct Sizes {
    /// Zero if the caller named none.
    pub least_bytes: u64,
    pub most_bytes: u64,
}

impl Sizes {
    pub fn parse(range: spec::CapacityRange) -> Result<Self> {
        match (u64::try_from(range.required_bytes), u64::try_from(range.limit_bytes)) {
            (Ok(least_bytes), Ok(0)) => Ok(Self { least_bytes, most_bytes: i64::MAX as u64 }),
            (Ok(least_bytes), Ok(most_bytes)) => Ok(Self { least_bytes, most_bytes }),
            _ => Err(Error::Invalid("a size cannot be negative".to_owned())),
        }
    }

    pub fn contains(self, bytes: u64) -> bool {
        (self.least_bytes..=self.most_bytes).contains(&bytes)
    }

    /// The size to give a volume that needs at least `needed_bytes`.
    pub fn choose(self, needed_bytes: u64) -> Result<u64> {
        let wanted = match self.least_bytes {
            0 => DEFAULT_BYTES.min(self.most_bytes / BLOCK_BYTES * BLOCK_BYTES),
            least => least,
        };
        let bytes = wanted.max(needed_bytes).next_multiple_of(BLOCK_BYTES);
        if self.contains(bytes) {
            return Ok(bytes);
        }
        Err(Error::OutOfRange(format!(
            "the volume needs {bytes} bytes ({}), and the limit is {}",
            Bytes(bytes),
            self.most_bytes
        )))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(pairs: &[(&str, &str)]) -> Result<Parameters> {
        Parameters::parse(&pairs.iter().map(|&(key, value)| (key.into(), value.into())).collect())
    }

    #[test]
    fn a_bad_parameter_is_refused_by_name() {
        let bad = [
            ("tier", "ssd"),
            ("tiers", "a,,b"),
            ("stripes", "0"),
            ("locality", ""),
            ("pinned", "1"),
            ("replicas", "0"),
            ("replicas", "4"),
            ("minReplicas", "two"),
        ];
        for (key, value) in bad {
            let error = parse(&[(key, value)]).unwrap_err().to_string();
            assert!(error.contains(&format!("parameter {key} ")) || error.contains("\"tier\""));
        }
        assert_eq!(parse(&[("csi.storage.k8s.io/pv/name", "x")]).unwrap(), parse(&[]).unwrap());
    }

    #[test]
    fn more_replicas_cannot_be_required_than_are_kept() {
        let error = parse(&[("replicas", "2"), ("minReplicas", "3")]).unwrap_err().to_string();
        assert!(error.contains("minReplicas is 3"), "{error}");
        parse(&[("replicas", "2"), ("minReplicas", "2")]).unwrap();
    }

    #[test]
    fn only_a_count_of_replicas_that_is_named_must_match() {
        let volume = v1::Volume {
            home_drives: vec!["n1/d".into()],
            locality: v1::Locality::Cluster.into(),
            replica_count: 2,
            min_replicas: 1,
            ..Default::default()
        };
        let describe = |pairs| parse(pairs).unwrap().describe(&volume);
        assert!(describe(&[]) && describe(&[("replicas", "2"), ("minReplicas", "1")]));
        assert!(!describe(&[("replicas", "3")]) && !describe(&[("minReplicas", "2")]));
    }

    #[test]
    fn a_size_is_rounded_up_but_never_past_its_limit() {
        let choose = |required_bytes, limit_bytes, needed| {
            Sizes::parse(spec::CapacityRange { required_bytes, limit_bytes })?.choose(needed)
        };
        assert_eq!(choose(0, 0, 1).unwrap(), DEFAULT_BYTES);
        assert_eq!(choose(0, 10_000, 1).unwrap(), 8192);
        assert_eq!(choose(4097, 0, 1).unwrap(), 8192);
        assert_eq!(choose(1, 0, 300 * MIB).unwrap(), 300 * MIB);
        for (least, most) in [(4097, 5000), (8192, 4096), (0, 100), (i64::MAX, 0)] {
            assert!(matches!(choose(least, most, 1), Err(Error::OutOfRange(_))), "{least}");
        }
        assert!(matches!(choose(-1, 0, 1), Err(Error::Invalid(_))));
    }
}
