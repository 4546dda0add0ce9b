# Made by scripts/render-base from deploy/helm/ballast/templates/agent.yaml.
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: ballast-agent
  namespace: ballast-system
  labels:
    app.kubernetes.io/name: ballast
    app.kubernetes.io/component: agent
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: ballast-agent
  labels:
    app.kubernetes.io/name: ballast
    app.kubernetes.io/component: agent
rules:
  - apiGroups: [certificates.k8s.io]
    resources: [certificatesigningrequests]
    verbs: [create, get]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: ballast-agent
  labels:
    app.kubernetes.io/name: ballast
    app.kubernetes.io/component: agent
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: ballast-agent}
subjects:
  - {kind: ServiceAccount, name: ballast-agent, namespace: ballast-system}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: ballast-agent
  namespace: ballast-system
  labels:
    app.kubernetes.io/name: ballast
    app.kubernetes.io/component: agent
rules:
  - apiGroups: [""]
    resources: [configmaps]
    resourceNames: [ballast-ca]
    verbs: [get]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: ballast-agent
  namespace: ballast-system
  labels:
    app.kubernetes.io/name: ballast
    app.kubernetes.io/component: agent
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: ballast-agent}
subjects:
  - {kind: ServiceAccount, name: ballast-agent, namespace: ballast-system}
---
# Serves volumes from the node's drives. It touches no drive that it has not been given.
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: ballast-agent
  namespace: ballast-system
  labels:
    app.kubernetes.io/name: ballast
    app.kubernetes.io/component: agent
spec:
  minReadySeconds: 10
  selector:
    matchLabels:
      app.kubernetes.io/name: ballast
      app.kubernetes.io/component: agent
  template:
    metadata:
      labels:
        app.kubernetes.io/name: ballast
        app.kubernetes.io/component: agent
      annotations:
        kubectl.kubernetes.io/default-container: agent
    spec:
      serviceAccountName: ballast-agent
      enableServiceLinks: false
      priorityClassName: system-node-critical
      # Under SELinux, the unprivileged containers could not otherwise write the node's directories.
      securityContext:
        seLinuxOptions: {type: spc_t}
      nodeSelector: {"kubernetes.io/os":"linux"}
      tolerations: [{"operator":"Exists"}]
      terminationGracePeriodSeconds: 60
      initContainers:
        - name: enrol
          image: "ballast:0.1.0"
          imagePullPolicy: IfNotPresent
          restartPolicy: Always
          args: [kubernetes, enrol, --dir=/etc/ballast/tls, --log-format=json]
          env:
            - name: BALLAST_NODE
              valueFrom: {fieldRef: {fieldPath: spec.nodeName}}
          startupProbe:
            exec:
              command: [test, -s, /etc/ballast/tls/current/tls.crt]
            periodSeconds: 1
            failureThreshold: 600
          resources: {"limits":{"memory":"512Mi"},"requests":{"cpu":"10m","memory":"32Mi"}}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: tls, mountPath: /etc/ballast/tls}
      containers:
        - name: agent
          image: "ballast:0.1.0"
          imagePullPolicy: IfNotPresent
          args:
            - agent
            - --controller=ballast-controller.ballast-system.svc:7400
            - --listen=$(POD_IP):7401
            - --metrics-listen=$(POD_IP):7402
            - --nbd-listen=/run/ballast/nbd.sock
            - --data-dir=/var/lib/ballast/agent
            - --drive-dir=/dev
            - --drive-dir=/var/lib/ballast/drives
            - --unreachable-timeout=10m
            - --tls-dir=/etc/ballast/tls/current
            - --log-format=json
          env:
            - name: POD_IP
              valueFrom: {fieldRef: {fieldPath: status.podIP}}
            - name: BALLAST_NODE
              valueFrom: {fieldRef: {fieldPath: spec.nodeName}}
          ports:
            - {name: peer, containerPort: 7401}
            - {name: metrics, containerPort: 7402}
          startupProbe:
            httpGet: {path: /healthz, port: metrics, scheme: HTTPS}
            periodSeconds: 2
            failureThreshold: 300
          livenessProbe:
            httpGet: {path: /healthz, port: metrics, scheme: HTTPS}
            timeoutSeconds: 10
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: metrics, scheme: HTTPS}
            periodSeconds: 2
            timeoutSeconds: 5
          resources: {"requests":{"cpu":"250m","memory":"768Mi"}}
          # Kubernetes has no narrower way to open the block devices that an operator names later.
          securityContext: {privileged: true, readOnlyRootFilesystem: true}
          volumeMounts:
            - {name: tls, mountPath: /etc/ballast/tls, readOnly: true}
            - {name: data, mountPath: /var/lib/ballast/agent}
            - {name: drives, mountPath: /var/lib/ballast/drives}
            - {name: run, mountPath: /run/ballast}
            - {name: dev, mountPath: /dev}
      volumes:
        - name: data
          hostPath: {path: "/var/lib/ballast/agent", type: DirectoryOrCreate}
        - name: drives
          hostPath: {path: "/var/lib/ballast/drives", type: DirectoryOrCreate}
        - name: tls
          hostPath: {path: "/var/lib/ballast/tls", type: DirectoryOrCreate}
        - name: run
          hostPath: {path: /run/ballast, type: DirectoryOrCreate}
        - name: dev
          hostPath: {path: /dev, type: Directory}
