//! Readiness, and metrics that agree with what clients did.

use tokio_util::sync::CancellationToken;

use super::cluster::{Cluster, PAGE, until};
use super::leader::Leader;
use super::writers::fill;
use crate::{Agent, Config};

#[tokio::test(flavor = "multi_thread")]
async fn an_agent_is_ready_from_its_first_leader_of_a_run_until_it_stops() {
    let (dir, (leader, controller)) = (tempfile::tempdir().unwrap(), Leader::start(PAGE));
    let mut config =
        Config::new("n0".parse().unwrap(), dir.path().into(), "127.0.0.1:0".parse().unwrap());
    config.controllers = vec![controller.to_string()];
    for wait in ["waits for a controller", "serves, but has not reached a leader"] {
        leader.0.lock().down = true;
        let (agent, stop) = (Agent::start(config.clone()).await.unwrap(), CancellationToken::new());
        let readiness = agent.readiness();
        assert!(readiness().unwrap_err().contains("opening"));
        let run = tokio::spawn(agent.run(stop.clone()));
        until("it waits", || readiness().unwrap_err().contains(wait)).await;
        leader.0.lock().down = false;
        until("it is ready", || readiness().is_ok()).await;
        leader.0.lock().down = true;
        tokio::time::sleep(std::time::Duration::from_millis(100)).await;
        assert_eq!(readiness(), Ok(()));
        stop.cancel();
        run.await.unwrap().unwrap();
        assert!(readiness().unwrap_err().contains("stopping"));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn metrics_count_requests_copies_connections_and_errors() {
    let cluster = Cluster::start(&[16, 16]).await;
    let tier = cluster.drive(0).tier();
    let of_drive = |node: usize, name: &str, more: &str| {
        cluster.metric(
            node,
            &format!(r#"drive_{name}{{node="n{node}",drive="d",tier="{tier}"{more}}}"#),
        )
    };
    let volume = cluster.create_volume(3, &[0]).await;
    let client = cluster.connect(1, volume).await;
    fill(&client, 1).await;
    client.read(5, 100).await.unwrap();
    client.read(3 * PAGE, 1).await.unwrap_err();
    cluster.finish(cluster.assign(volume, cluster.move_pages([0], 1))).await;
    cluster.until_used_slots(&[2, 1]).await;

    let page = PAGE as f64;
    for (name, more, expected) in [
        ("capacity_bytes", "", [14.0 * page; 2]),
        ("used_bytes", "", [2.0 * page, page]),
        ("requests_total", r#",op="write""#, [6.0, 0.0]),
        ("bytes_total", r#",op="write""#, [3.0 * page, 0.0]),
        ("bytes_total", r#",op="read""#, [100.0, 0.0]),
        ("response_seconds_count", "", [7.0, 0.0]),
        // The target writes the page and reads it back.
        ("copy_bytes_total", "", [page, 2.0 * page]),
        ("io_errors_total", "", [0.0; 2]),
        ("utilization_ratio", r#",source="foreign""#, [0.0; 2]),
    ] {
        assert_eq!([0, 1].map(|node| of_drive(node, name, more)), expected, "{name}{more}");
    }
    assert!(of_drive(0, "response_seconds_sum", "") > 0.0);
    for (name, expected) in [
        ("agent_attached", [1.0; 2]),
        ("agent_owned_volumes", [1.0, 0.0]),
        ("agent_tasks", [0.0; 2]),
        ("pages_moved_total", [1.0, 0.0]),
        ("nbd_connections", [0.0, 1.0]),
        ("nbd_errors_total", [0.0, 1.0]),
    ] {
        assert_eq!([0, 1].map(|node| cluster.metric(node, name)), expected, "{name}");
    }

    cluster.script().down = true;
    until("the agent is detached", || cluster.metric(0, "agent_attached") == 0.0).await;
    let reading = tokio::spawn(async move { while client.read(PAGE, 4096).await.is_ok() {} });
    until("the load shows", || of_drive(0, "utilization_ratio", r#",source="host""#) > 0.0).await;
    reading.abort();
    until("the connection has gone", || cluster.metric(1, "nbd_connections") == 0.0).await;
}
