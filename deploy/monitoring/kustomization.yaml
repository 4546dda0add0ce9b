# Scraping and alerts for the Prometheus operator, and a dashboard for Grafana's sidecar.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: ballast-system
labels:
  - pairs:
      app.kubernetes.io/name: ballast
resources:
  - alerts.yaml
  - pod-monitor.yaml
configMapGenerator:
  - name: ballast-grafana-dashboard
    files:
      - ballast.json=dashboard.json
    options:
      disableNameSuffixHash: true
      labels:
        grafana_dashboard: "1"
