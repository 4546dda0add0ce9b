//! The custom resources, against a real API server under the shipped RBAC.
//!
//! An API server is slow to start, so each test is a run of scenes on one.

#![allow(clippy::unwrap_used, reason = "a scene is part of a test")]

mod drives;
mod plans;
mod policy;
mod site;
mod validation;

use ballast_integration::{Cluster, Sandbox};
use serde_json::json;

use self::site::Site;

#[test]
#[ignore = "needs kube-apiserver"]
fn drives_are_added_guarded_drained_and_kept_through_an_uninstall_full_suite() {
    let mut site = Site::start(1);
    validation::bad_resources_are_refused(&site);
    let contents = drives::files_become_drives_and_flags_are_left_alone(&mut site);
    validation::what_identifies_a_drive_cannot_change(&site);
    drives::a_file_system_is_untouched_without_overwrite(&site);
    drives::a_refused_overwrite_is_not_tried_again(&site);
    drives::twins_do_not_drain_each_other(&site);
    drives::a_lost_data_directory_and_swapped_paths_wipe_nothing(&mut site, &contents);
    drives::deleting_the_definitions_drains_nothing(&site, &contents);
    drives::a_drain_shows_why_it_waits_and_can_be_called_off(&site);
    drives::a_deletion_moves_the_data_first(&site, &contents);
    drives::an_offline_node_blocks_until_its_drive_is_retired(&mut site);
    drives::an_uninstall_is_finished_by_hand_without_a_controller(&mut site);
    site.assert_nothing_was_forbidden();
}

#[test]
#[ignore = "needs kube-apiserver"]
fn the_leader_enforces_the_policy_and_runs_approved_plans_full_suite() {
    let mut site = Site::start(3);
    site.cluster.add_agent("n1", &["name=slow,size=64MiB,tier=hdd,emulate=hdd"]);
    site.cluster.add_agent("n2", &["name=fast,size=64MiB,tier=ssd,emulate=ssd"]);
    site.cluster.wait_until_online();
    policy::only_present_settings_are_enforced(&site);
    policy::a_bad_value_changes_nothing(&site);
    policy::only_the_leader_reconciles_and_the_next_goes_on(&mut site);
    plans::a_plan_runs_once_it_is_approved(&site);
    let contents = plans::a_running_plan_is_cancelled(&site);
    plans::mirrors_beyond_the_limit_are_pruned(&site);
    policy::nothing_is_written_while_nothing_changes(&site);
    drives::a_deletion_outlasts_the_leader_and_stops_at_the_agents_flags(&mut site, &contents);
    site.assert_nothing_was_forbidden();
}

#[test]
fn a_controller_serves_while_the_api_server_is_down() {
    let sandbox = Sandbox::default();
    let nobody = sandbox.free_address();
    let cluster = json!({ "server": format!("http://{nobody}") });
    let config = json!({
        "clusters": [{ "name": "down", "cluster": cluster }],
        "users": [{ "name": "down", "user": {} }],
        "contexts": [{ "name": "down", "context": { "cluster": "down", "user": "down" } }],
        "current-context": "down",
    });
    sandbox.write("kubeconfig", config.to_string());
    let sandbox = sandbox.with_variables(&[("KUBECONFIG", "kubeconfig")]);
    let mut cluster = Cluster::of(sandbox, None, &["--data-dir c1 --kubernetes"], 1);

    cluster.process("c1").wait_for_log(&["cannot reconcile ballastdrives.ballast.io"]);
    let contents = cluster.create_full("v", 2, "n1/d");
    cluster.open("n1", "v").assert_holds(&contents);
    cluster.stop("c1");
}

#[test]
fn a_controller_with_no_way_to_kubernetes_says_so() {
    let sandbox = Sandbox::default();
    let line =
        format!("ballast controller --listen {}:0 --data-dir c --kubernetes", sandbox.host());
    let output = sandbox.run(&format!("env KUBECONFIG=missing {line}"));
    output.assert_refused("cannot use the file that KUBECONFIG names");
}
