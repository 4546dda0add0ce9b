# Made by scripts/render-base from deploy/helm/ballast/templates/issuer.yaml.
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: ballast-issuer
  namespace: ballast-system
  labels:
    app.kubernetes.io/name: ballast
    app.kubernetes.io/component: issuer
---
apiVersion: v1
kind: Secret
metadata:
  name: ballast-ca
  namespace: ballast-system
  labels:
    app.kubernetes.io/name: ballast
    app.kubernetes.io/component: issuer
---
apiVersion: v1
kind: Secret
metadata:
  name: ballast-controller
  namespace: ballast-system
  labels:
    app.kubernetes.io/name: ballast
    app.kubernetes.io/component: issuer
---
apiVersion: v1
kind: Secret
metadata:
  name: ballast-csi
  namespace: ballast-system
  labels:
    app.kubernetes.io/name: ballast
    app.kubernetes.io/component: issuer
---
apiVersion: v1
kind: Secret
metadata:
  name: ballast-viewer
  namespace: ballast-system
  labels:
    app.kubernetes.io/name: ballast
    app.kubernetes.io/component: issuer
---
apiVersion: v1
kind: Secret
metadata:
  name: ballast-etcd-ca
  namespace: ballast-system
  labels:
    app.kubernetes.io/name: ballast
    app.kubernetes.io/component: issuer
---
apiVersion: v1
kind: Secret
metadata:
  name: ballast-etcd
  namespace: ballast-system
  labels:
    app.kubernetes.io/name: ballast
    app.kubernetes.io/component: issuer
---
apiVersion: v1
kind: Secret
metadata:
  name: ballast-etcd-client
  namespace: ballast-system
  labels:
    app.kubernetes.io/name: ballast
    app.kubernetes.io/component: issuer
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: ballast-ca
  namespace: ballast-system
  labels:
    app.kubernetes.io/name: ballast
    app.kubernetes.io/component: issuer
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: ballast-issuer
  labels:
    app.kubernetes.io/name: ballast
    app.kubernetes.io/component: issuer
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
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: ballast-issuer
  labels:
    app.kubernetes.io/name: ballast
    app.kubernetes.io/component: issuer
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: ballast-issuer}
subjects:
  - {kind: ServiceAccount, name: ballast-issuer, namespace: ballast-system}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: ballast-issuer
  namespace: ballast-system
  labels:
    app.kubernetes.io/name: ballast
    app.kubernetes.io/component: issuer
rules:
  - apiGroups: [""]
    resources: [secrets]
    resourceNames: ["ballast-ca","ballast-controller","ballast-csi","ballast-viewer","ballast-etcd-ca","ballast-etcd","ballast-etcd-client"]
    verbs: [get, update]
  - apiGroups: [""]
    resources: [configmaps]
    resourceNames: [ballast-ca]
    verbs: [get, update]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: ballast-issuer
  namespace: ballast-system
  labels:
    app.kubernetes.io/name: ballast
    app.kubernetes.io/component: issuer
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: ballast-issuer}
subjects:
  - {kind: ServiceAccount, name: ballast-issuer, namespace: ballast-system}
---
# The issuer makes the CAs, fills the empty Secrets below, and signs agents' requests.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: ballast-issuer
  namespace: ballast-system
  labels:
    app.kubernetes.io/name: ballast
    app.kubernetes.io/component: issuer
spec:
  replicas: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: ballast
      app.kubernetes.io/component: issuer
  template:
    metadata:
      labels:
        app.kubernetes.io/name: ballast
        app.kubernetes.io/component: issuer
    spec:
      serviceAccountName: ballast-issuer
      enableServiceLinks: false
      priorityClassName: system-cluster-critical
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: issuer
          image: "ballast:0.1.0"
          imagePullPolicy: IfNotPresent
          args:
            - kubernetes
            - issuer
            - --controller-host=ballast-controller.ballast-system.svc
            - --etcd-host=ballast-etcd-0.ballast-etcd.ballast-system.svc
            - --etcd-host=ballast-etcd-1.ballast-etcd.ballast-system.svc
            - --etcd-host=ballast-etcd-2.ballast-etcd.ballast-system.svc
            - --log-format=json
          resources: {"limits":{"memory":"512Mi"},"requests":{"cpu":"10m","memory":"32Mi"}}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
