# Some providers admit pods of the critical priorities only where a quota names them.
apiVersion: v1
kind: ResourceQuota
{{ include "ballast.metadata" (list . "ballast-critical" "quota") }}
spec:
  hard:
    pods: "100000"
  scopeSelector:
    matchExpressions:
      - scopeName: PriorityClass
        operator: In
        values: [system-cluster-critical, system-node-critical]
