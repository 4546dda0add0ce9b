# Each alert stays quiet through what it should ignore, and then fires. A sample is a minute.
#   sed '1,/^spec:/d' alerts.yaml > rules.yaml && promtool test rules alerts-test.yaml
rule_files:
  - rules.yaml
tests:
  - interval: 1m
    input_series:
      - {series: 'ballast_volumes_by_health{health="healthy"}', values: 3x30}
      - {series: 'ballast_volumes_by_health{health="unavailable"}', values: 0 1 0x8 2x20}
    alert_rule_test:
      - {alertname: BallastVolumesUnavailable, eval_time: 9m, exp_alerts: []}
      - alertname: BallastVolumesUnavailable
        eval_time: 13m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: "Volumes that are unavailable: 2"
              description: "Their requests wait or fail. `ballast volume list` names them, and what each waits for."
  - interval: 1m
    input_series:
      - {series: 'ballast_drive_failing{node="n1",drive="d"}', values: 0x9 1x20}
    alert_rule_test:
      - {alertname: BallastDriveFailing, eval_time: 9m, exp_alerts: []}
      - alertname: BallastDriveFailing
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, node: n1, drive: d}
            exp_annotations:
              summary: "Drive n1/d is failing"
              description: "It is drained unless planning is paused. `ballast status` says when to replace it."
  - interval: 1m
    input_series:
      - {series: 'ballast_nbd_errors_total{instance="a"}', values: 0 1x19 2+1x20}
    alert_rule_test:
      - {alertname: BallastClientErrors, eval_time: 12m, exp_alerts: []}
      - alertname: BallastClientErrors
        eval_time: 35m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations:
              summary: "NBD requests at a keep failing"
              description: "The agent's log gives the cause, such as a full drive or an unreachable node."
  - interval: 1m
    input_series:
      - {series: 'ballast_leader{instance="c1"}', values: 1 0x30}
      - {series: 'ballast_leader{instance="c2"}', values: 0 0 1x7 0x20}
    alert_rule_test:
      - {alertname: BallastNoLeader, eval_time: 9m, exp_alerts: []}
      - alertname: BallastNoLeader
        eval_time: 13m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: "No controller leads"
              description: "I/O goes on, but nothing is planned and no volume can be created. Check the controllers and their store."
  - interval: 1m
    input_series:
      - {series: 'ballast_volumes_by_health{health="healthy"}', values: 3x40}
      - {series: 'ballast_volumes_by_health{health="degraded"}', values: 0 2x9 0x4 1x25}
    alert_rule_test:
      - {alertname: BallastVolumesDegraded, eval_time: 10m, exp_alerts: []}
      - {alertname: BallastVolumesDegraded, eval_time: 25m, exp_alerts: []}
      - alertname: BallastVolumesDegraded
        eval_time: 35m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: "Volumes that are degraded: 1"
              description: "They have fewer replicas in sync than they should. `ballast volume list` names them, and what each waits for."
  # Nothing is rebuilt for 20 minutes, a rebuild advances for 30, and then it stops.
  - interval: 1m
    input_series:
      - {series: 'ballast_replicas{state="rebuilding"}', values: 0x19 1x60}
      - {series: 'ballast_rebuild_remaining_bytes', values: 0x19 900-10x29 600x30}
    alert_rule_test:
      - {alertname: BallastRebuildStuck, eval_time: 19m, exp_alerts: []}
      - {alertname: BallastRebuildStuck, eval_time: 49m, exp_alerts: []}
      - {alertname: BallastRebuildStuck, eval_time: 60m, exp_alerts: []}
      - alertname: BallastRebuildStuck
        eval_time: 66m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: "Replicas whose rebuild makes no progress: 1"
              description: "`ballast volume list` names the replicas. Check their drives, and the copy rates in `ballast policy show`."
  - interval: 1m
    input_series:
      - {series: 'up{job="ballast",instance="a"}', values: 1 0 0 1x6 0x20}
      - {series: 'up{job="other",instance="b"}', values: 0x30}
    alert_rule_test:
      - {alertname: BallastDaemonDown, eval_time: 9m, exp_alerts: []}
      - alertname: BallastDaemonDown
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, job: ballast, instance: a}
            exp_annotations:
              summary: "a cannot be scraped"
              description: "The daemon is down, or refuses Prometheus's certificate."
  - interval: 1m
    input_series:
      - {series: 'ballast_leader_epoch', values: 1 2x18 3+1x10}
    alert_rule_test:
      - {alertname: BallastLeaderFlapping, eval_time: 10m, exp_alerts: []}
      - alertname: BallastLeaderFlapping
        eval_time: 26m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: "The leader keeps changing"
              description: "A new leader must learn the load again. Check etcd's latency and the controllers' restarts."
  - interval: 1m
    input_series:
      - {series: 'ballast_nodes{state="online"}', values: 3x30}
      - {series: 'ballast_nodes{state="offline"}', values: 0 1 1 0x6 1x20}
    alert_rule_test:
      - {alertname: BallastNodeOffline, eval_time: 9m, exp_alerts: []}
      - alertname: BallastNodeOffline
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: "Nodes that are offline: 1"
              description: "`ballast status` names them. Bring each back, or retire it with `ballast node retire`."
  - interval: 1m
    input_series:
      - {series: 'ballast_agent_attached{instance="a"}', values: 0 0 1x7 0x20}
    alert_rule_test:
      - {alertname: BallastAgentDetached, eval_time: 9m, exp_alerts: []}
      - alertname: BallastAgentDetached
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: "The agent at a cannot reach the leader"
              description: "It serves the volumes that it knows, and learns of no change. Its log gives the cause."
  - interval: 1m
    input_series:
      - {series: 'ballast_drive_online{node="n1",drive="d"}', values: 0 0 1x7 0x20}
    alert_rule_test:
      - {alertname: BallastDriveOffline, eval_time: 9m, exp_alerts: []}
      - alertname: BallastDriveOffline
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, node: n1, drive: d}
            exp_annotations:
              summary: "Drive n1/d is offline"
              description: "Bring it back, or give up its pages with `ballast drive retire`."
  - interval: 1m
    input_series:
      - {series: 'ballast_drive_io_errors_total{node="n1",drive="d",tier="ssd"}', values: 4x9 5x20}
    alert_rule_test:
      - {alertname: BallastDriveErrors, eval_time: 9m, exp_alerts: []}
      - alertname: BallastDriveErrors
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning, node: n1, drive: d}
            exp_annotations:
              summary: "Drive n1/d returned I/O errors"
              description: "Read the kernel's log, and consider `ballast drive drain`."
  - interval: 1m
    input_series:
      - {series: 'ballast_drive_saturated{node="n1",drive="d",tier="ssd"}', values: 1x19 0 1x40}
    alert_rule_test:
      - {alertname: BallastDriveSaturated, eval_time: 35m, exp_alerts: []}
      - alertname: BallastDriveSaturated
        eval_time: 55m
        exp_alerts:
          - exp_labels: {severity: warning, node: n1, drive: d}
            exp_annotations:
              summary: "Drive n1/d stays saturated"
              description: "No move has relieved it. `ballast plan compute` shows what was rejected and why."
  - interval: 1m
    input_series:
      - {series: 'ballast_drive_capacity_bytes{node="n1",drive="d",tier="ssd"}', values: 100x60}
      - {series: 'ballast_drive_used_bytes{node="n1",drive="d",tier="ssd"}', values: 100x60}
      - {series: 'ballast_drive_capacity_bytes{node="n1",drive="big",tier="hdd"}', values: 5900x60}
      - {series: 'ballast_drive_unbacked_bytes{node="n1",drive="big",tier="hdd"}', values: 5000x60}
      - {series: 'ballast_drive_used_bytes{node="n1",drive="big",tier="hdd"}', values: 100x29 800x30}
    alert_rule_test:
      - {alertname: BallastSpaceLow, eval_time: 29m, exp_alerts: []}
      - alertname: BallastSpaceLow
        eval_time: 50m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: "The cluster's drives are 90% full"
              description: "Volumes are thin, so a first write to a page fails once there is no slot for it. Add drives or free space."
  - interval: 1m
    input_series:
      - {series: 'ballast_drive_drain_blocked{node="n1",drive="d"}', values: 1x9 0 1x30}
    alert_rule_test:
      - {alertname: BallastDrainBlocked, eval_time: 20m, exp_alerts: []}
      - alertname: BallastDrainBlocked
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, node: n1, drive: d}
            exp_annotations:
              summary: "The drain of n1/d is blocked"
              description: "`ballast drive show` says what has nowhere to go."
  - interval: 1m
    input_series:
      - {series: 'ballast_jobs_ended_total{kind="move",state="done"}', values: 0+5x60}
      - {series: 'ballast_jobs_ended_total{kind="move",state="failed"}', values: 0 1x28 2+1x20}
    alert_rule_test:
      - {alertname: BallastJobsFailing, eval_time: 25m, exp_alerts: []}
      - alertname: BallastJobsFailing
        eval_time: 35m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: "Jobs keep failing"
              description: "No data is lost by a failed job. `ballast job list --state failed` gives the causes."
  - interval: 1m
    input_series:
      - {series: 'ballast_store_errors_total{instance="c1"}', values: 0 1x19 2+1x20}
    alert_rule_test:
      - {alertname: BallastStoreErrors, eval_time: 12m, exp_alerts: []}
      - alertname: BallastStoreErrors
        eval_time: 35m
        exp_alerts:
          - exp_labels: {severity: warning, instance: c1}
            exp_annotations:
              summary: "The controller at c1 cannot use its store"
              description: "Check etcd, or the disk under the controller's --data-dir."
  # A peer is unreachable for a minute, and later for good. An offline node has an alert of its own.
  - interval: 1m
    input_series:
      - {series: 'ballast_problems_by_kind{kind="PeerUnreachable",severity="critical"}', values: 0 1 0x8 2x20}
      - {series: 'ballast_problems_by_kind{kind="NodeOffline",severity="critical"}', values: 1x30}
      - {series: 'ballast_problems_by_kind{kind="NodeOffline",severity="warning"}', values: 1x30}
      - {series: 'ballast_problems_by_kind{kind="CertificateExpiring",severity="warning"}', values: 0x4 1x25}
      - {series: 'ballast_problems_by_kind{kind="MixedVersions",severity="info"}', values: 1x30}
    alert_rule_test:
      - {alertname: BallastProblemCritical, eval_time: 9m, exp_alerts: []}
      - alertname: BallastProblemCritical
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, kind: PeerUnreachable}
            exp_annotations:
              summary: "Critical problems of the kind PeerUnreachable: 2"
              description: "`ballast status` gives the cause, the volumes affected and the remedy."
      - {alertname: BallastProblemWarning, eval_time: 12m, exp_alerts: []}
      - alertname: BallastProblemWarning
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning, kind: CertificateExpiring}
            exp_annotations:
              summary: "Problems of the kind CertificateExpiring: 1"
              description: "`ballast status` gives the cause, the volumes affected and the remedy."
  # A second node joins after half an hour, and the volumes still get no replica.
  - interval: 1m
    input_series:
      - {series: 'ballast_volumes_by_health{health="degraded"}', values: 2x60}
      - {series: 'ballast_problems_by_kind{kind="SingleNode",severity="info"}', values: 1x30 0x29}
    alert_rule_test:
      - {alertname: BallastVolumesDegraded, eval_time: 30m, exp_alerts: []}
      - alertname: BallastVolumesDegraded
        eval_time: 50m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: "Volumes that are degraded: 2"
              description: "They have fewer replicas in sync than they should. `ballast volume list` names them, and what each waits for."
