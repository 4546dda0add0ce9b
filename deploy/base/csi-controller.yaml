# Made by scripts/render-base from deploy/helm/ballast/templates/csi-controller.yaml.
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: ballast-csi
  namespace: ballast-system
  labels:
    app.kubernetes.io/name: ballast
    app.kubernetes.io/component: csi
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: ballast
      app.kubernetes.io/component: csi
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: ballast-csi
  namespace: ballast-system
  labels:
    app.kubernetes.io/name: ballast
    app.kubernetes.io/component: csi
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: ballast-csi
  labels:
    app.kubernetes.io/name: ballast
    app.kubernetes.io/component: csi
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
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: ballast-csi
  labels:
    app.kubernetes.io/name: ballast
    app.kubernetes.io/component: csi
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: ballast-csi}
subjects:
  - {kind: ServiceAccount, name: ballast-csi, namespace: ballast-system}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: ballast-csi
  namespace: ballast-system
  labels:
    app.kubernetes.io/name: ballast
    app.kubernetes.io/component: csi
rules:
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [get, list, watch, create, update, delete]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: ballast-csi
  namespace: ballast-system
  labels:
    app.kubernetes.io/name: ballast
    app.kubernetes.io/component: csi
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: ballast-csi}
subjects:
  - {kind: ServiceAccount, name: ballast-csi, namespace: ballast-system}
---
# Creates, attaches and grows volumes for claims. It also has the command line:
#   kubectl -n ballast-system exec deployment/ballast-csi -- ballast status
apiVersion: apps/v1
kind: Deployment
metadata:
  name: ballast-csi
  namespace: ballast-system
  labels:
    app.kubernetes.io/name: ballast
    app.kubernetes.io/component: csi
spec:
  replicas: 2
  selector:
    matchLabels:
      app.kubernetes.io/name: ballast
      app.kubernetes.io/component: csi
  template:
    metadata:
      labels:
        app.kubernetes.io/name: ballast
        app.kubernetes.io/component: csi
      annotations:
        kubectl.kubernetes.io/default-container: driver
    spec:
      serviceAccountName: ballast-csi
      enableServiceLinks: false
      priorityClassName: system-cluster-critical
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      affinity:
        podAntiAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: kubernetes.io/hostname
                labelSelector:
                  matchLabels:
                    app.kubernetes.io/name: ballast
                    app.kubernetes.io/component: csi
      containers:
        - name: driver
          image: "ballast:0.1.0"
          imagePullPolicy: IfNotPresent
          args: [csi, controller, --endpoint=/csi/csi.sock, --log-format=json]
          env:
            - name: BALLAST_CONTROLLER
              value: ballast-controller.ballast-system.svc:7400
            - name: BALLAST_TLS_DIR
              value: /etc/ballast/tls
          ports:
            - {name: health, containerPort: 7404}
          livenessProbe:
            httpGet: {path: /healthz, port: health}
            timeoutSeconds: 10
            failureThreshold: 6
          resources: {"limits":{"memory":"512Mi"},"requests":{"cpu":"10m","memory":"32Mi"}}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: socket, mountPath: /csi}
            - {name: tls, mountPath: /etc/ballast/tls, readOnly: true}
        - name: attacher
          image: "registry.k8s.io/sig-storage/csi-attacher:v4.12.0"
          args: ["--csi-address=/csi/csi.sock","--leader-election","--timeout=60s","--default-fstype=ext4"]
          resources: {"limits":{"memory":"512Mi"},"requests":{"cpu":"10m","memory":"32Mi"}}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: socket, mountPath: /csi}
        - name: liveness
          image: "registry.k8s.io/sig-storage/livenessprobe:v2.19.0"
          args: ["--csi-address=/csi/csi.sock","--http-endpoint=:7404"]
          resources: {"limits":{"memory":"512Mi"},"requests":{"cpu":"10m","memory":"32Mi"}}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: socket, mountPath: /csi}
        - name: provisioner
          image: "registry.k8s.io/sig-storage/csi-provisioner:v6.3.0"
          args: ["--csi-address=/csi/csi.sock","--leader-election","--timeout=60s","--default-fstype=ext4","--immediate-topology=false"]
          resources: {"limits":{"memory":"512Mi"},"requests":{"cpu":"10m","memory":"32Mi"}}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: socket, mountPath: /csi}
        - name: resizer
          image: "registry.k8s.io/sig-storage/csi-resizer:v2.2.0"
          args: ["--csi-address=/csi/csi.sock","--leader-election","--timeout=60s","--handle-volume-inuse-error=false"]
          resources: {"limits":{"memory":"512Mi"},"requests":{"cpu":"10m","memory":"32Mi"}}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: socket, mountPath: /csi}
      volumes:
        - name: socket
          emptyDir: {}
        - name: tls
          secret:
            secretName: ballast-csi
            defaultMode: 288 # 0440
            items:
              - {key: ca.crt, path: ca.crt}
              - {key: tls.crt, path: tls.crt}
              - {key: tls.key, path: tls.key}
