apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: ballast
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: ballast
  # Gives job="ballast", by which the alerts find the daemons.
  jobLabel: app.kubernetes.io/name
  podMetricsEndpoints:
    - port: metrics
      # What Grafana assumes for $__rate_interval. At Prometheus's own 1m, graphs of rates are empty.
      interval: 15s
      scheme: https
      tlsConfig:
        # A pod's address changes, and every daemon's certificate has this name.
        serverName: localhost
        ca:
          secret: {name: ballast-viewer, key: ca.crt}
        cert:
          secret: {name: ballast-viewer, key: tls.crt}
        keySecret: {name: ballast-viewer, key: tls.key}
