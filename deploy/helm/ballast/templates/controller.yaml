{{- $host := include "ballast.podHost" . }}
{{- $etcd := .Values.etcd.endpoints }}
{{- $etcdSecret := .Values.etcd.clientSecret }}
{{- if not $etcd }}
{{- $etcdSecret = "ballast-etcd-client" }}
{{- range splitList "," (include "ballast.etcdHosts" .) }}
{{- $etcd = append $etcd (printf "https://%s:2379" .) }}
{{- end }}
{{- end -}}
# One controller leads: it plans and reconciles. The others pass calls on to it.
apiVersion: apps/v1
kind: Deployment
{{ include "ballast.metadata" (list . "ballast-controller" "controller") }}
spec:
  replicas: {{ .Values.controller.replicas }}
  {{- include "ballast.pods" "controller" | nindent 2 }}
    spec:
      serviceAccountName: ballast-controller
      {{- include "ballast.unprivilegedPod" . | nindent 6 }}
      {{- include "ballast.spread" "controller" | nindent 6 }}
      containers:
        - name: controller
          {{- include "ballast.image" . | nindent 10 }}
          args:
            - controller
            - --kubernetes
            - --listen={{ $host }}:7400
            - --metrics-listen={{ $host }}:7402
            - --dashboard-listen={{ $host }}:7403
            - --tls-dir=/etc/ballast/tls
            - --log-format=json
            {{- range .Values.controller.extraArgs }}
            - {{ quote . }}
            {{- end }}
          env:
            {{- include "ballast.podIP" . | nindent 12 }}
            - name: BALLAST_ETCD
              value: {{ join "," $etcd | quote }}
            {{- if $etcdSecret }}
            - name: BALLAST_ETCD_TLS_DIR
              value: /etc/ballast/etcd
            {{- end }}
            {{- range .Values.env }}
            - {{ toJson . }}
            {{- end }}
          ports:
            - {name: grpc, containerPort: 7400}
            - {name: metrics, containerPort: 7402}
            - {name: dashboard, containerPort: 7403}
          {{- include "ballast.probes" 150 | nindent 10 }}
          resources: {{ toJson .Values.controller.resources }}
          {{- include "ballast.confined" . | nindent 10 }}
          volumeMounts:
            - {name: tls, mountPath: /etc/ballast/tls, readOnly: true}
            {{- if $etcdSecret }}
            - {name: etcd-tls, mountPath: /etc/ballast/etcd, readOnly: true}
            {{- end }}
      volumes:
        - name: tls
          {{- include "ballast.certificate" "ballast-controller" | nindent 10 }}
        {{- if $etcdSecret }}
        - name: etcd-tls
          {{- include "ballast.certificate" $etcdSecret | nindent 10 }}
        {{- end }}
---
apiVersion: v1
kind: Service
{{ include "ballast.metadata" (list . "ballast-controller" "controller") }}
spec:
  selector:
    {{- include "ballast.labels" "controller" | nindent 4 }}
  ports:
    - {name: grpc, port: 7400}
    - {name: dashboard, port: 7403}
---
{{ include "ballast.budget" (list . "controller") }}
---
{{ include "ballast.account" (list . "controller") }}
---
{{ include "ballast.role" (list . "controller" "ClusterRole") }}
rules:
  - apiGroups: [ballast.io]
    resources: [ballastdrives]
    verbs: [get, list, watch, patch]
  - apiGroups: [ballast.io]
    resources: [ballastpolicies]
    verbs: [get, list, watch]
  - apiGroups: [ballast.io]
    resources: [ballastplans]
    verbs: [get, list, watch, create, delete]
  - apiGroups: [ballast.io]
    resources: [ballastdrives/status, ballastpolicies/status, ballastplans/status]
    verbs: [patch]
  # Deleting the definition deletes every BallastDrive, and that must not drain them.
  - apiGroups: [apiextensions.k8s.io]
    resources: [customresourcedefinitions]
    resourceNames: [ballastdrives.ballast.io]
    verbs: [get]
---
# The Events of resources that have no namespace go to this one.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: ballast-controller-events
  namespace: default
  labels:
    {{- include "ballast.labels" "controller" | nindent 4 }}
rules:
  - apiGroups: [events.k8s.io]
    resources: [events]
    verbs: [create]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: ballast-controller-events
  namespace: default
  labels:
    {{- include "ballast.labels" "controller" | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: ballast-controller-events}
subjects:
  - {kind: ServiceAccount, name: ballast-controller, namespace: {{ .Release.Namespace -}} }
