{{- $secrets := list "ballast-ca" "ballast-controller" "ballast-csi" "ballast-viewer" }}
{{- if not .Values.etcd.endpoints }}
{{- $secrets = concat $secrets (list "ballast-etcd-ca" "ballast-etcd" "ballast-etcd-client") }}
{{- end -}}
# The issuer makes the CAs, fills the empty Secrets below, and signs agents' requests.
apiVersion: apps/v1
kind: Deployment
{{ include "ballast.metadata" (list . "ballast-issuer" "issuer") }}
spec:
  replicas: 1
  {{- include "ballast.pods" "issuer" | nindent 2 }}
    spec:
      serviceAccountName: ballast-issuer
      {{- include "ballast.unprivilegedPod" . | nindent 6 }}
      containers:
        - name: issuer
          {{- include "ballast.image" . | nindent 10 }}
          args:
            - kubernetes
            - issuer
            - --controller-host={{ include "ballast.controllerHost" . }}
            {{- range .Values.controller.hosts }}
            - {{ print "--controller-host=" . | quote }}
            {{- end }}
            {{- if not .Values.etcd.endpoints }}
            {{- range splitList "," (include "ballast.etcdHosts" .) }}
            - --etcd-host={{ . }}
            {{- end }}
            {{- end }}
            - --log-format=json
          {{- include "ballast.small" . | nindent 10 }}
---
{{ include "ballast.account" (list . "issuer") }}
---
{{ include "ballast.role" (list . "issuer" "Role") }}
rules:
  - apiGroups: [""]
    resources: [secrets]
    resourceNames: {{ toJson $secrets }}
    verbs: [get, update]
  - apiGroups: [""]
    resources: [configmaps]
    resourceNames: [ballast-ca]
    verbs: [get, update]
---
{{ include "ballast.role" (list . "issuer" "ClusterRole") }}
rules:
  - apiGroups: [certificates.k8s.io]
    resources: [certificatesigningrequests]
    verbs: [list, watch]
  - apiGroups: [certificates.k8s.io]
    resources: [certificatesigningrequests/approval, certificatesigningrequests/status]
    verbs: [patch]
  - apiGroups: [certificates.k8s.io]
    resources: [signers]
    resourceNames: [ballast.io/agent]
    verbs: [approve, sign]
---
apiVersion: v1
kind: ConfigMap
{{ include "ballast.metadata" (list . "ballast-ca" "issuer") }}
{{- range $secrets }}
---
apiVersion: v1
kind: Secret
{{ include "ballast.metadata" (list $ . "issuer") }}
{{- end }}
