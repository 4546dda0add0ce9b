# Made by scripts/render-base from deploy/helm/ballast/templates/quota.yaml.
---
# Some providers admit pods of the critical priorities only where a quota names them.
apiVersion: v1
kind: ResourceQuota
metadata:
  name: ballast-critical
  namespace: ballast-system
  labels:
    app.kubernetes.io/name: ballast
    app.kubernetes.io/component: quota
spec:
  hard:
    pods: "100000"
  scopeSelector:
    matchExpressions:
      - scopeName: PriorityClass
        operator: In
        values: [system-cluster-critical, system-node-critical]
