# Made by scripts/render-base from deploy/helm/ballast/templates/controller.yaml.
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: ballast-controller
  namespace: ballast-system
  labels:
    app.kubernetes.io/name: ballast
    app.kubernetes.io/component: controller
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: ballast
      app.kubernetes.io/component: controller
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: ballast-controller
  namespace: ballast-system
  labels:
    app.kubernetes.io/name: ballast
    app.kubernetes.io/component: controller
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: ballast-controller
  labels:
    app.kubernetes.io/name: ballast
    app.kubernetes.io/component: controller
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
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: ballast-controller
  labels:
    app.kubernetes.io/name: ballast
    app.kubernetes.io/component: controller
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: ballast-controller}
subjects:
  - {kind: ServiceAccount, name: ballast-controller, namespace: ballast-system}
---
# The Events of resources that have no namespace go to this one.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: ballast-controller-events
  namespace: default
  labels:
    app.kubernetes.io/name: ballast
    app.kubernetes.io/component: controller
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
    app.kubernetes.io/name: ballast
    app.kubernetes.io/component: controller
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: ballast-controller-events}
subjects:
  - {kind: ServiceAccount, name: ballast-controller, namespace: ballast-system}
---
apiVersion: v1
kind: Service
metadata:
  name: ballast-controller
  namespace: ballast-system
  labels:
    app.kubernetes.io/name: ballast
    app.kubernetes.io/component: controller
spec:
  selector:
    app.kubernetes.io/name: ballast
    app.kubernetes.io/component: controller
  ports:
    - {name: grpc, port: 7400}
    - {name: dashboard, port: 7403}
---
# One controller leads: it plans and reconciles. The others pass calls on to it.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: ballast-controller
  namespace: ballast-system
  labels:
    app.kubernetes.io/name: ballast
    app.kubernetes.io/component: controller
spec:
  replicas: 3
  selector:
    matchLabels:
      app.kubernetes.io/name: ballast
      app.kubernetes.io/component: controller
  template:
    metadata:
      labels:
        app.kubernetes.io/name: ballast
        app.kubernetes.io/component: controller
    spec:
      serviceAccountName: ballast-controller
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
                    app.kubernetes.io/component: controller
      containers:
        - name: controller
          image: "ballast:0.1.0"
          imagePullPolicy: IfNotPresent
          args:
            - controller
            - --kubernetes
            - --listen=$(POD_IP):7400
            - --metrics-listen=$(POD_IP):7402
            - --dashboard-listen=$(POD_IP):7403
            - --tls-dir=/etc/ballast/tls
            - --log-format=json
          env:
            - name: POD_IP
              valueFrom: {fieldRef: {fieldPath: status.podIP}}
            - name: BALLAST_ETCD
              value: "https://ballast-etcd-0.ballast-etcd.ballast-system.svc:2379,https://ballast-etcd-1.ballast-etcd.ballast-system.svc:2379,https://ballast-etcd-2.ballast-etcd.ballast-system.svc:2379"
            - name: BALLAST_ETCD_TLS_DIR
              value: /etc/ballast/etcd
          ports:
            - {name: grpc, containerPort: 7400}
            - {name: metrics, containerPort: 7402}
            - {name: dashboard, containerPort: 7403}
          startupProbe:
            httpGet: {path: /healthz, port: metrics, scheme: HTTPS}
            periodSeconds: 2
            failureThreshold: 150
          livenessProbe:
            httpGet: {path: /healthz, port: metrics, scheme: HTTPS}
            timeoutSeconds: 10
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: metrics, scheme: HTTPS}
            periodSeconds: 2
            timeoutSeconds: 5
          resources: {"limits":{"memory":"2Gi"},"requests":{"cpu":"100m","memory":"256Mi"}}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: tls, mountPath: /etc/ballast/tls, readOnly: true}
            - {name: etcd-tls, mountPath: /etc/ballast/etcd, readOnly: true}
      volumes:
        - name: tls
          secret:
            secretName: ballast-controller
            defaultMode: 288 # 0440
            items:
              - {key: ca.crt, path: ca.crt}
              - {key: tls.crt, path: tls.crt}
              - {key: tls.key, path: tls.key}
        - name: etcd-tls
          secret:
            secretName: ballast-etcd-client
            defaultMode: 288 # 0440
            items:
              - {key: ca.crt, path: ca.crt}
              - {key: tls.crt, path: tls.crt}
              - {key: tls.key, path: tls.key}
