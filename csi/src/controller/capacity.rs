//! How much a new volume could write, with all of its replicas.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use ballast_proto::v1;

use super::parameters::Parameters;

/// What one replica at most may use: a zone, or a node that is in none.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum FailureDomain<'a> {
    Zone(&'a str),
    Node(&'a str),
}

/// What the overcommit limit leaves for new replicas, if there is a limit.
pub fn unprovisioned_bytes(space: &v1::Space) -> Option<u64> {
    let most_bytes = (space.capacity_bytes as f64 * space.overcommit_limit?).round() as u64;
    Some(most_bytes.saturating_sub(space.provisioned_bytes))
}

/// The bytes that a new volume could write before the drives of one of its replicas are full, or
/// its replicas together have `unprovisioned_bytes`.
pub fn room_bytes(
    drives: &[v1::Drive],
    nodes: &[v1::Node],
    parameters: &Parameters,
    default_replicas: u32,
    unprovisioned_bytes: Option<u64>,
) -> u64 {
    let stays_on_a_node = parameters.locality == v1::Locality::Node;
    let zones: BTreeMap<_, _> = nodes.iter().map(|node| (&*node.name, &*node.zone)).collect();
    let mut by_domain = BTreeMap::<_, u64>::new();
    for (node, bytes) in room_by_node(drives, parameters) {
        let zone = zones.get(node).copied().filter(|zone| !zone.is_empty());
        let domain = zone.map_or(FailureDomain::Node(node), FailureDomain::Zone);
        let room = by_domain.entry(domain).or_default();
        *room = if stays_on_a_node { bytes.max(*room) } else { bytes + *room };
    }
    let mut rooms = Vec::from_iter(by_domain.into_values());
    rooms.sort_by_key(|&bytes| Reverse(bytes));

    // A volume with the default count has only as many replicas as the nodes allow, but it takes
    // no write with fewer than `min_replicas`.
    let least = parameters.min_replicas.unwrap_or(1) as usize;
    let by_default = (default_replicas as usize).min(rooms.len()).max(least);
    let count = parameters.replicas.map_or(by_default, |count| count as usize);
    if stays_on_a_node {
        rooms.truncate(count);
    }
    // Each domain, the largest first, goes to the replica that has the least room so far.
    let mut replicas = vec![0; count];
    for bytes in rooms {
        if let Some(smallest) = replicas.iter_mut().min() {
            *smallest += bytes;
        }
    }
    let allowed = unprovisioned_bytes.and_then(|bytes| bytes.checked_div(count as u64));
    replicas.into_iter().chain(allowed).min().unwrap_or(0)
}

/// The free bytes of the drives that the volume may use.
fn room_by_node<'a>(drives: &'a [v1::Drive], parameters: &Parameters) -> BTreeMap<&'a str, u64> {
    let mut by_node = BTreeMap::<&str, u64>::new();
    let tiers = &parameters.tiers;
    let in_tier = |drive: &v1::Drive| tiers.is_empty() || tiers.contains(&drive.tier);
    let has_durable = drives.iter().any(|drive| in_tier(drive) && !drive.volatile);
    for drive in drives {
        let allowed = in_tier(drive) && !(drive.volatile && has_durable);
        if allowed && drive.online && drive.drain.is_none() && drive.failing.is_empty() {
            *by_node.entry(&drive.node).or_default() += drive
                .total_bytes
                .saturating_sub(drive.used_bytes)
                .saturating_sub(drive.unbacked_bytes);
        }
    }
    by_node
}

#[cfg(test)]
mod tests {
    use super::*;

    fn drive(node: &str, tier: &str, total_bytes: u64) -> v1::Drive {
        let (node, tier) = (node.into(), tier.into());
        v1::Drive { node, tier, online: true, total_bytes, used_bytes: 1, ..Default::default() }
    }

    fn parse(pairs: &[(&str, &str)]) -> Parameters {
        let given = pairs.iter().map(|&(key, value)| (key.into(), value.into())).collect();
        Parameters::parse(&given).unwrap()
    }

    #[test]
    fn room_counts_only_drives_that_the_volume_could_use() {
        let drives = [
            drive("a", "ssd", 2),
            drive("a", "hdd", 11),
            v1::Drive { unbacked_bytes: 900, ..drive("b", "hdd", 1001) },
            v1::Drive { online: false, ..drive("b", "ssd", 5000) },
            v1::Drive { drain: Some(Default::default()), ..drive("b", "ssd", 5000) },
            v1::Drive { failing: "errors".into(), ..drive("b", "ssd", 5000) },
            v1::Drive { volatile: true, ..drive("b", "ram", 5001) },
        ];
        let room = |key, value| room_bytes(&drives, &[], &parse(&[(key, value)]), 1, None);
        assert_eq!(room("tiers", ""), 111);
        assert_eq!(room("tiers", "ssd"), 1);
        assert_eq!(room("tiers", "ram"), 5000);
        assert_eq!(room("tiers", "tape"), 0);
        assert_eq!(room("locality", "node"), 100);
    }

    #[test]
    fn room_ends_at_the_overcommit_limit() {
        let drives = [drive("a", "hdd", 101), drive("b", "hdd", 101)];
        let room = |provisioned_bytes, overcommit_limit| {
            let space = v1::Space {
                capacity_bytes: 200,
                provisioned_bytes,
                overcommit_limit,
                ..Default::default()
            };
            room_bytes(&drives, &[], &parse(&[]), 2, unprovisioned_bytes(&space))
        };
        assert_eq!([room(900, None), room(0, Some(1.5))], [100, 100]);
        assert_eq!([room(240, Some(1.5)), room(900, Some(1.5))], [30, 0]);
    }

    #[test]
    fn replicas_share_no_node_and_no_zone() {
        let drives = [drive("a", "hdd", 101), drive("b", "hdd", 41), drive("c", "hdd", 21)];
        let room = |zones: [&str; 3], pairs: &[(&str, &str)]| {
            let node = |(name, zone): (&str, &str)| v1::Node {
                name: name.into(),
                zone: zone.into(),
                ..Default::default()
            };
            let nodes = Vec::from_iter(["a", "b", "c"].into_iter().zip(zones).map(node));
            room_bytes(&drives, &nodes, &parse(pairs), 2, None)
        };
        assert_eq!(room([""; 3], &[]), 60);
        assert_eq!(room([""; 3], &[("replicas", "1")]), 160);
        assert_eq!(room([""; 3], &[("replicas", "3")]), 20);
        assert_eq!(room([""; 3], &[("locality", "node")]), 40);
        assert_eq!(room(["x", "x", ""], &[]), 20);
        assert_eq!(room(["x", "x", ""], &[("replicas", "3")]), 0);
        assert_eq!(room(["x"; 3], &[]), 160);
        assert_eq!(room(["x"; 3], &[("minReplicas", "2")]), 0);
        assert_eq!(room(["x"; 3], &[("replicas", "2")]), 0);
    }
}
