//! Writes a world's records to etcd as a leader would have left them. Creating the volumes through
//! the API would take hours.

use ballast_model::policy::{Mode, Policy};
use etcd_client::{Client, Txn, TxnOp};
use serde_json::{Value, json};

use crate::world::{PAGE_BYTES, World};

pub const CLUSTER: &str = "5ca1e000-0000-4000-8000-000000000000";
pub const PEER_ADDRESS: &str = "simulated.invalid:7401";
pub const NBD_ADDRESS: &str = "simulated.invalid:10809";
/// etcd takes 128.
const PUTS_PER_TRANSACTION: usize = 120;

/// The policy is the default one, paused and without replicas.
fn records(world: &World) -> impl Iterator<Item = (String, Value)> {
    let cluster = json!({
        "id": CLUSTER,
        "pageSize": PAGE_BYTES,
        "policy": Policy { mode: Mode::Paused, default_replicas: 1, ..Policy::default() },
        "modeSetByOperator": true,
        "lastPlan": 0,
        "lastJob": 0,
        "clusterMapRevision": 1,
    });
    let nodes = world.nodes.iter().map(|node| {
        let record = json!({
            "agent": node.agent,
            "peerAddress": PEER_ADDRESS,
            "nbdAddress": NBD_ADDRESS,
            "nbdSocket": "",
        });
        (format!("nodes/{}", node.name), record)
    });
    let drives = world.drives.iter().map(|drive| {
        let record = json!({
            "node": world.nodes[drive.node].name,
            "name": drive.name,
            "tier": drive.profile.name(),
            "emulation": "",
            "totalSlots": drive.total_slots,
            "draining": false,
        });
        (format!("drives/{}", drive.id), record)
    });
    let volumes = world.volumes.iter().map(|volume| {
        let home = &world.drives[volume.home];
        let size = 2 * u64::from(volume.allocated_pages) * PAGE_BYTES;
        let record = json!({
            // As long as the names that Kubernetes gives.
            "name": format!("pvc-{}", volume.id),
            "spec": {"sizeBytes": size, "drives": [], "locality": "cluster", "allowedTiers": []},
            "sizeBytes": size,
            "phase": "active",
            "pinned": false,
            "owner": world.nodes[home.node].name,
            "ownerEpoch": volume.owner_epoch,
            "home": [home.id],
            "homeRevision": volume.home_revision,
            "created": std::time::SystemTime::now(),
        });
        (format!("volumes/{}", volume.id), record)
    });
    [("cluster".to_owned(), cluster)].into_iter().chain(nodes).chain(drives).chain(volumes)
}

pub async fn write(etcd: &mut Client, world: &World) {
    let put = |(key, record): (String, Value)| {
        let text = json!({"format": 2, "record": record}).to_string();
        TxnOp::put(format!("/ballast/records/{key}#000000"), text, None)
    };
    for puts in Vec::from_iter(records(world).map(put)).chunks(PUTS_PER_TRANSACTION) {
        etcd.txn(Txn::new().and_then(puts)).await.expect("a write to etcd");
    }
}
