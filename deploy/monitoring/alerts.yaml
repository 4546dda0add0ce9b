# Ballast's alerts. What follows `spec:` is a rule file, so for a Prometheus without the operator:
#   sed '1,/^spec:/d' alerts.yaml > rules.yaml
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: ballast
spec:
  groups:
    - name: ballast
      rules:
        - alert: BallastVolumesUnavailable
          expr: max(ballast_volumes_by_health{health="unavailable"}) > 0
          for: 2m
          labels: {severity: critical}
          annotations:
            summary: "Volumes that are unavailable: {{ $value }}"
            description: "Their requests wait or fail. `ballast volume list` names them, and what each waits for."
        - alert: BallastDriveFailing
          expr: max by (node, drive) (ballast_drive_failing) == 1
          labels: {severity: critical}
          annotations:
            summary: "Drive {{ $labels.node }}/{{ $labels.drive }} is failing"
            description: "It is drained unless planning is paused. `ballast status` says when to replace it."
        - alert: BallastClientErrors
          expr: increase(ballast_nbd_errors_total[5m]) > 0
          for: 10m
          labels: {severity: critical}
          annotations:
            summary: "NBD requests at {{ $labels.instance }} keep failing"
            description: "The agent's log gives the cause, such as a full drive or an unreachable node."
        - alert: BallastNoLeader
          expr: absent(ballast_leader == 1)
          for: 2m
          labels: {severity: critical}
          annotations:
            summary: "No controller leads"
            description: "I/O goes on, but nothing is planned and no volume can be created. Check the controllers and their store."
        # These two cover every kind of problem that has no alert of its own.
        - alert: BallastProblemCritical
          expr: max by (kind) (ballast_problems_by_kind{severity="critical",kind!~"NodeOffline|DriveMissing|DriveFailing|VolumesUnavailable|VolumesDegraded|DrainBlocked"}) > 0
          for: 2m
          labels: {severity: critical}
          annotations:
            summary: "Critical problems of the kind {{ $labels.kind }}: {{ $value }}"
            description: "`ballast status` gives the cause, the volumes affected and the remedy."
        - alert: BallastProblemWarning
          expr: max by (kind) (ballast_problems_by_kind{severity="warning",kind!~"NodeOffline|DriveMissing|DriveFailing|VolumesUnavailable|VolumesDegraded|DrainBlocked"}) > 0
          for: 10m
          labels: {severity: warning}
          annotations:
            summary: "Problems of the kind {{ $labels.kind }}: {{ $value }}"
            description: "`ballast status` gives the cause, the volumes affected and the remedy."
        # A cluster of one node has nowhere to put a second replica.
        - alert: BallastVolumesDegraded
          expr: max(ballast_volumes_by_health{health="degraded"}) > 0 unless max(ballast_problems_by_kind{kind="SingleNode"}) > 0
          for: 15m
          labels: {severity: warning}
          annotations:
            summary: "Volumes that are degraded: {{ $value }}"
            description: "They have fewer replicas in sync than they should. `ballast volume list` names them, and what each waits for."
        - alert: BallastRebuildStuck
          expr: max(ballast_replicas{state="rebuilding"}) > 0 and changes(max(ballast_rebuild_remaining_bytes)[5m:1m]) == 0
          for: 10m
          labels: {severity: warning}
          annotations:
            summary: "Replicas whose rebuild makes no progress: {{ $value }}"
            description: "`ballast volume list` names the replicas. Check their drives, and the copy rates in `ballast policy show`."
        - alert: BallastDaemonDown
          expr: up{job="ballast"} == 0
          for: 5m
          labels: {severity: warning}
          annotations:
            summary: "{{ $labels.instance }} cannot be scraped"
            description: "The daemon is down, or refuses Prometheus's certificate."
        - alert: BallastLeaderFlapping
          expr: changes(max(ballast_leader_epoch)[15m:1m]) > 3
          labels: {severity: warning}
          annotations:
            summary: "The leader keeps changing"
            description: "A new leader must learn the load again. Check etcd's latency and the controllers' restarts."
        - alert: BallastNodeOffline
          expr: max(ballast_nodes{state="offline"}) > 0
          for: 5m
          labels: {severity: warning}
          annotations:
            summary: "Nodes that are offline: {{ $value }}"
            description: "`ballast status` names them. Bring each back, or retire it with `ballast node retire`."
        - alert: BallastAgentDetached
          expr: ballast_agent_attached == 0
          for: 5m
          labels: {severity: warning}
          annotations:
            summary: "The agent at {{ $labels.instance }} cannot reach the leader"
            description: "It serves the volumes that it knows, and learns of no change. Its log gives the cause."
        - alert: BallastDriveOffline
          expr: max by (node, drive) (ballast_drive_online) == 0
          for: 5m
          labels: {severity: warning}
          annotations:
            summary: "Drive {{ $labels.node }}/{{ $labels.drive }} is offline"
            description: "Bring it back, or give up its pages with `ballast drive retire`."
        - alert: BallastDriveErrors
          expr: sum by (node, drive) (increase(ballast_drive_io_errors_total[15m])) > 0
          labels: {severity: warning}
          annotations:
            summary: "Drive {{ $labels.node }}/{{ $labels.drive }} returned I/O errors"
            description: "Read the kernel's log, and consider `ballast drive drain`."
        - alert: BallastDriveSaturated
          expr: max by (node, drive) (ballast_drive_saturated) == 1
          for: 30m
          labels: {severity: warning}
          annotations:
            summary: "Drive {{ $labels.node }}/{{ $labels.drive }} stays saturated"
            description: "No move has relieved it. `ballast plan compute` shows what was rejected and why."
        # Fast drives are meant to be full, so this looks at all drives together.
        - alert: BallastSpaceLow
          expr: sum(ballast_drive_used_bytes) / (sum(ballast_drive_capacity_bytes) - (sum(ballast_drive_unbacked_bytes) or vector(0))) > 0.85
          for: 15m
          labels: {severity: warning}
          annotations:
            summary: "The cluster's drives are {{ $value | humanizePercentage }} full"
            description: "Volumes are thin, so a first write to a page fails once there is no slot for it. Add drives or free space."
        - alert: BallastDrainBlocked
          expr: max by (node, drive) (ballast_drive_drain_blocked) == 1
          for: 15m
          labels: {severity: warning}
          annotations:
            summary: "The drain of {{ $labels.node }}/{{ $labels.drive }} is blocked"
            description: "`ballast drive show` says what has nowhere to go."
        - alert: BallastJobsFailing
          expr: sum(increase(ballast_jobs_ended_total{state="failed"}[30m])) > 2
          labels: {severity: warning}
          annotations:
            summary: "Jobs keep failing"
            description: "No data is lost by a failed job. `ballast job list --state failed` gives the causes."
        - alert: BallastStoreErrors
          expr: increase(ballast_store_errors_total[5m]) > 0
          for: 10m
          labels: {severity: warning}
          annotations:
            summary: "The controller at {{ $labels.instance }} cannot use its store"
            description: "Check etcd, or the disk under the controller's --data-dir."
