apiVersion: storage.k8s.io/v1
kind: CSIDriver
metadata:
  name: csi.ballast.io
  labels:
    {{- include "ballast.labels" "csi" | nindent 4 }}
spec:
  # Attaching is what keeps a volume to one node at a time.
  attachRequired: true
  fsGroupPolicy: File
  volumeLifecycleModes: [Persistent]
{{- if .Values.storageClass.create }}
---
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata:
  name: {{ .Values.storageClass.name | quote }}
  labels:
    {{- include "ballast.labels" "csi" | nindent 4 }}
provisioner: csi.ballast.io
reclaimPolicy: {{ .Values.storageClass.reclaimPolicy }}
allowVolumeExpansion: true
# The volume is then made on its pod's node, if that has room.
volumeBindingMode: WaitForFirstConsumer
parameters:
  {{- range $key, $value := .Values.storageClass.parameters }}
  {{ $key }}: {{ toString $value | quote }}
  {{- end }}
{{- end }}
