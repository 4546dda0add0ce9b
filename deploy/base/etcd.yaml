# Made by scripts/render-base from deploy/helm/ballast/templates/etcd.yaml.
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: ballast-etcd
  namespace: ballast-system
  labels:
    app.kubernetes.io/name: ballast
    app.kubernetes.io/component: etcd
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: ballast
      app.kubernetes.io/component: etcd
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: ballast-etcd
  namespace: ballast-system
  labels:
    app.kubernetes.io/name: ballast
    app.kubernetes.io/component: etcd
---
apiVersion: v1
kind: Service
metadata:
  name: ballast-etcd
  namespace: ballast-system
  labels:
    app.kubernetes.io/name: ballast
    app.kubernetes.io/component: etcd
spec:
  clusterIP: None
  # Members must find each other before any of them is ready.
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: ballast
    app.kubernetes.io/component: etcd
  ports:
    - {name: client, port: 2379}
    - {name: peer, port: 2380}
---
# Holds the cluster's state. It is not on the path of any volume's I/O.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: ballast-etcd
  namespace: ballast-system
  labels:
    app.kubernetes.io/name: ballast
    app.kubernetes.io/component: etcd
spec:
  replicas: 3
  serviceName: ballast-etcd
  podManagementPolicy: Parallel
  selector:
    matchLabels:
      app.kubernetes.io/name: ballast
      app.kubernetes.io/component: etcd
  template:
    metadata:
      labels:
        app.kubernetes.io/name: ballast
        app.kubernetes.io/component: etcd
    spec:
      serviceAccountName: ballast-etcd
      automountServiceAccountToken: false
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
                    app.kubernetes.io/component: etcd
      containers:
        - name: etcd
          image: "registry.k8s.io/etcd:3.7.0-0"
          command: [etcd]
          args:
            - --name=$(POD_NAME)
            - --data-dir=/var/lib/etcd/data
            - --listen-client-urls=https://$(POD_IP):2379
            - --listen-peer-urls=https://$(POD_IP):2380
            - --listen-metrics-urls=http://$(POD_IP):2381
            - --advertise-client-urls=https://$(POD_NAME).ballast-etcd.ballast-system.svc:2379
            - --initial-advertise-peer-urls=https://$(POD_NAME).ballast-etcd.ballast-system.svc:2380
            - --initial-cluster=ballast-etcd-0=https://ballast-etcd-0.ballast-etcd.ballast-system.svc:2380,ballast-etcd-1=https://ballast-etcd-1.ballast-etcd.ballast-system.svc:2380,ballast-etcd-2=https://ballast-etcd-2.ballast-etcd.ballast-system.svc:2380
            - --auto-compaction-mode=periodic
            - --auto-compaction-retention=1h
            - --client-cert-auth
            - --trusted-ca-file=/etc/ballast/tls/ca.crt
            - --cert-file=/etc/ballast/tls/tls.crt
            - --key-file=/etc/ballast/tls/tls.key
            - --peer-client-cert-auth
            - --peer-trusted-ca-file=/etc/ballast/tls/ca.crt
            - --peer-cert-file=/etc/ballast/tls/tls.crt
            - --peer-key-file=/etc/ballast/tls/tls.key
            - --logger=zap
          env:
            - name: POD_IP
              valueFrom: {fieldRef: {fieldPath: status.podIP}}
            - name: POD_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
          ports:
            - {name: client, containerPort: 2379}
            - {name: peer, containerPort: 2380}
            - {name: health, containerPort: 2381}
          readinessProbe:
            httpGet: {path: /health, port: health}
            timeoutSeconds: 5
          resources: {"limits":{"memory":"2Gi"},"requests":{"cpu":"100m","memory":"256Mi"}}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /var/lib/etcd}
            - {name: tls, mountPath: /etc/ballast/tls, readOnly: true}
      volumes:
        - name: tls
          secret:
            secretName: ballast-etcd
            defaultMode: 288 # 0440
            items:
              - {key: ca.crt, path: ca.crt}
              - {key: tls.crt, path: tls.crt}
              - {key: tls.key, path: tls.key}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests:
            storage: 8Gi
