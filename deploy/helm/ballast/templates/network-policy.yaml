{{- define "ballast.policy" -}}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
{{ include "ballast.metadata" (list (first .) (print "ballast-" (last .)) (last .)) }}
spec:
  podSelector:
    matchLabels:
      {{- include "ballast.labels" (last .) | nindent 6 }}
  policyTypes: [Ingress]
{{- end }}

{{- define "ballast.from" -}}
- podSelector:
    matchLabels:
      {{- include "ballast.labels" . | nindent 6 }}
{{- end }}

{{- if .Values.networkPolicy -}}
# Nothing reaches Ballast's pods but what the policies below allow.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
{{ include "ballast.metadata" (list . "ballast" "network") }}
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: ballast
  policyTypes: [Ingress]
---
{{ include "ballast.policy" (list . "controller") }}
  ingress:
    - ports: [{port: 7400}]
      from:
        {{- range list "controller" "agent" "csi" }}
        {{- include "ballast.from" . | nindent 8 }}
        {{- end }}
    # The API and the dashboard, for namespaces with this label.
    - ports: [{port: 7400}, {port: 7403}]
      from:
        - namespaceSelector:
            matchLabels:
              ballast.io/client: "true"
    # Metrics, for whoever has a viewer's certificate.
    - ports: [{port: 7402}]
---
{{ include "ballast.policy" (list . "agent") }}
  ingress:
    - ports: [{port: 7401}]
      from:
        {{- include "ballast.from" "agent" | nindent 8 }}
    - ports: [{port: 7402}]
{{- if not .Values.etcd.endpoints }}
---
{{ include "ballast.policy" (list . "etcd") }}
  ingress:
    - ports: [{port: 2379}]
      from:
        {{- include "ballast.from" "controller" | nindent 8 }}
    - ports: [{port: 2380}]
      from:
        {{- include "ballast.from" "etcd" | nindent 8 }}
{{- end }}
{{- end }}
