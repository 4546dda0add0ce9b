{{- define "ballast.labels" -}}
app.kubernetes.io/name: ballast
app.kubernetes.io/component: {{ . }}
{{- end }}

{{/* The metadata of an object in the namespace. Takes (list $ NAME COMPONENT). */}}
{{- define "ballast.metadata" -}}
metadata:
  name: {{ index . 1 }}
  namespace: {{ (first .).Release.Namespace }}
  labels:
    {{- include "ballast.labels" (last .) | nindent 4 }}
{{- end }}

{{/* The ServiceAccount of a component. Takes (list $ COMPONENT). */}}
{{- define "ballast.account" -}}
apiVersion: v1
kind: ServiceAccount
{{ include "ballast.metadata" (list (first .) (print "ballast-" (last .)) (last .)) }}
{{- with (first .).Values.imagePullSecrets }}
imagePullSecrets: {{ toJson . }}
{{- end }}
{{- end }}

{{/* A role's binding, and then the role up to its rules. Takes (list $ COMPONENT KIND). */}}
{{- define "ballast.role" -}}
{{- $name := print "ballast-" (index . 1) }}
{{- $metadata := include "ballast.metadata" (list (first .) $name (index . 1)) }}
{{- if eq (last .) "ClusterRole" }}
{{- $metadata = regexReplaceAll "\n  namespace: .*" $metadata "" }}
{{- end -}}
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ last . }}Binding
{{ $metadata }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: {{ last . }}, name: {{ $name -}} }
subjects:
  - {kind: ServiceAccount, name: {{ $name }}, namespace: {{ (first .).Release.Namespace -}} }
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ last . }}
{{ $metadata }}
{{- end }}

{{/* A workload's selector, and its pod template up to the spec. Takes the component. */}}
{{- define "ballast.pods" -}}
selector:
  matchLabels:
    {{- include "ballast.labels" . | nindent 4 }}
template:
  metadata:
    labels:
      {{- include "ballast.labels" . | nindent 6 }}
{{- end }}

{{- define "ballast.image" -}}
image: {{ printf "%s:%s" .Values.image.repository (default .Chart.AppVersion .Values.image.tag | toString) | quote }}
imagePullPolicy: {{ .Values.image.pullPolicy }}
{{- end }}

{{- define "ballast.podHost" -}}
{{ if .Values.ipv6 }}[$(POD_IP)]{{ else }}$(POD_IP){{ end }}
{{- end }}

{{- define "ballast.podIP" -}}
- name: POD_IP
  valueFrom: {fieldRef: {fieldPath: status.podIP}}
{{- end }}

{{- define "ballast.nodeName" -}}
- name: BALLAST_NODE
  valueFrom: {fieldRef: {fieldPath: spec.nodeName}}
{{- end }}

{{/* Service links would set variables such as BALLAST_CONTROLLER_PORT, which only look like ours. */}}
{{- define "ballast.unprivilegedPod" -}}
enableServiceLinks: false
priorityClassName: system-cluster-critical
securityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  fsGroup: 65532
  seccompProfile: {type: RuntimeDefault}
{{- end }}

{{- define "ballast.nodePod" -}}
enableServiceLinks: false
priorityClassName: system-node-critical
# Under SELinux, the unprivileged containers could not otherwise write the node's directories.
securityContext:
  seLinuxOptions: {type: spc_t}
nodeSelector: {{ toJson .Values.nodes.selector }}
tolerations: {{ toJson .Values.nodes.tolerations }}
{{- end }}

{{- define "ballast.confined" -}}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
{{- end }}

{{- define "ballast.small" -}}
resources: {{ toJson .Values.smallResources }}
{{ include "ballast.confined" . }}
{{- end }}

{{/* Prefers one pod of the component on a node. Takes the component. */}}
{{- define "ballast.spread" -}}
affinity:
  podAntiAffinity:
    preferredDuringSchedulingIgnoredDuringExecution:
      - weight: 100
        podAffinityTerm:
          topologyKey: kubernetes.io/hostname
          labelSelector:
            matchLabels:
              {{- include "ballast.labels" . | nindent 14 }}
{{- end }}

{{/* Takes (list $ COMPONENT). */}}
{{- define "ballast.budget" -}}
apiVersion: policy/v1
kind: PodDisruptionBudget
{{ include "ballast.metadata" (list (first .) (print "ballast-" (last .)) (last .)) }}
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      {{- include "ballast.labels" (last .) | nindent 6 }}
{{- end }}

{{/* Takes the Secret's name. Naming the keys holds the pod back until the issuer has filled it. */}}
{{- define "ballast.certificate" -}}
secret:
  secretName: {{ . }}
  defaultMode: 288 # 0440
  items:
    - {key: ca.crt, path: ca.crt}
    - {key: tls.crt, path: tls.crt}
    - {key: tls.key, path: tls.key}
{{- end }}

{{/* Takes the longest start, in steps of 2 s. */}}
{{- define "ballast.probes" -}}
startupProbe:
  httpGet: {path: /healthz, port: metrics, scheme: HTTPS}
  periodSeconds: 2
  failureThreshold: {{ . }}
livenessProbe:
  httpGet: {path: /healthz, port: metrics, scheme: HTTPS}
  timeoutSeconds: 10
  failureThreshold: 6
readinessProbe:
  httpGet: {path: /readyz, port: metrics, scheme: HTTPS}
  periodSeconds: 2
  timeoutSeconds: 5
{{- end }}

{{- define "ballast.etcdHosts" -}}
{{- range $index := until 3 }}{{ if $index }},{{ end -}}
ballast-etcd-{{ $index }}.ballast-etcd.{{ $.Release.Namespace }}.svc
{{- end }}
{{- end }}

{{- define "ballast.controllerHost" -}}
ballast-controller.{{ .Release.Namespace }}.svc
{{- end }}
