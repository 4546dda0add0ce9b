//! What deploy/ ships.

mod claim;
mod image;
mod install;
mod kubelet;
mod rendering;
mod systemd;

use ballast_integration::{in_checkout, text};
use serde_json::Value;

fn shipped(path: &str) -> String {
    in_checkout(path).display().to_string()
}

fn documents(yaml: &str) -> Vec<Value> {
    serde_saphyr::from_multiple(yaml).expect("YAML documents")
}

/// The members of a JSON array, or none for an absent one.
fn each(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

/// A pod's sidecars and then its other containers.
fn containers(pod_spec: &Value) -> impl Iterator<Item = &Value> {
    each(&pod_spec["initContainers"]).chain(each(&pod_spec["containers"]))
}

fn runs_ballast(container: &Value) -> bool {
    text(&container["image"]).starts_with("ballast:")
}
