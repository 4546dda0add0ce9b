# Creates, attaches and grows volumes for claims. It also has the command line:
#   kubectl -n {{ .Release.Namespace }} exec deployment/ballast-csi -- ballast status
apiVersion: apps/v1
kind: Deployment
{{ include "ballast.metadata" (list . "ballast-csi" "csi") }}
spec:
  replicas: 2
  {{- include "ballast.pods" "csi" | nindent 2 }}
      annotations:
        kubectl.kubernetes.io/default-container: driver
    spec:
      serviceAccountName: ballast-csi
      {{- include "ballast.unprivilegedPod" . | nindent 6 }}
      {{- include "ballast.spread" "csi" | nindent 6 }}
      containers:
        - name: driver
          {{- include "ballast.image" . | nindent 10 }}
          args: [csi, controller, --endpoint=/csi/csi.sock, --log-format=json]
          env:
            - name: BALLAST_CONTROLLER
              value: {{ include "ballast.controllerHost" . }}:7400
            - name: BALLAST_TLS_DIR
              value: /etc/ballast/tls
          ports:
            - {name: health, containerPort: 7404}
          livenessProbe:
            httpGet: {path: /healthz, port: health}
            timeoutSeconds: 10
            failureThreshold: 6
          {{- include "ballast.small" . | nindent 10 }}
          volumeMounts:
            - {name: socket, mountPath: /csi}
            - {name: tls, mountPath: /etc/ballast/tls, readOnly: true}
        {{- $flags := dict
          "provisioner" (list "--leader-election" "--timeout=60s" "--default-fstype=ext4" "--immediate-topology=false")
          "attacher" (list "--leader-election" "--timeout=60s" "--default-fstype=ext4")
          "resizer" (list "--leader-election" "--timeout=60s" "--handle-volume-inuse-error=false")
          "liveness" (list "--http-endpoint=:7404") }}
        {{- range $name, $args := $flags }}
        - name: {{ $name }}
          image: {{ get $.Values.csi.images $name | quote }}
          args: {{ prepend $args "--csi-address=/csi/csi.sock" | toJson }}
          {{- include "ballast.small" $ | nindent 10 }}
          volumeMounts:
            - {name: socket, mountPath: /csi}
        {{- end }}
      volumes:
        - name: socket
          emptyDir: {}
        - name: tls
          {{- include "ballast.certificate" "ballast-csi" | nindent 10 }}
---
{{ include "ballast.budget" (list . "csi") }}
---
{{ include "ballast.account" (list . "csi") }}
---
{{ include "ballast.role" (list . "csi" "Role") }}
rules:
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [get, list, watch, create, update, delete]
---
{{ include "ballast.role" (list . "csi" "ClusterRole") }}
rules:
  - apiGroups: [""]
    resources: [persistentvolumes]
    verbs: [get, list, watch, create, patch, delete]
  - apiGroups: [""]
    resources: [persistentvolumeclaims]
    verbs: [get, list, watch, update]
  - apiGroups: [""]
    resources: [persistentvolumeclaims/status]
    verbs: [patch]
  - apiGroups: [""]
    resources: [nodes]
    verbs: [get, list, watch]
  - apiGroups: [""]
    resources: [events]
    verbs: [create, update, patch]
  - apiGroups: [storage.k8s.io]
    resources: [storageclasses, csinodes, volumeattributesclasses]
    verbs: [get, list, watch]
  - apiGroups: [storage.k8s.io]
    resources: [volumeattachments]
    verbs: [get, list, watch, patch]
  - apiGroups: [storage.k8s.io]
    resources: [volumeattachments/status]
    verbs: [patch]
