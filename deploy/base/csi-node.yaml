# Made by scripts/render-base from deploy/helm/ballast/templates/csi-node.yaml.
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: ballast-node
  namespace: ballast-system
  labels:
    app.kubernetes.io/name: ballast
    app.kubernetes.io/component: node
---
# Attaches and mounts volumes on each node. Mounts stay when it restarts.
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: ballast-node
  namespace: ballast-system
  labels:
    app.kubernetes.io/name: ballast
    app.kubernetes.io/component: node
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: ballast
      app.kubernetes.io/component: node
  template:
    metadata:
      labels:
        app.kubernetes.io/name: ballast
        app.kubernetes.io/component: node
      annotations:
        kubectl.kubernetes.io/default-container: driver
    spec:
      serviceAccountName: ballast-node
      automountServiceAccountToken: false
      enableServiceLinks: false
      priorityClassName: system-node-critical
      # Under SELinux, the unprivileged containers could not otherwise write the node's directories.
      securityContext:
        seLinuxOptions: {type: spc_t}
      nodeSelector: {"kubernetes.io/os":"linux"}
      tolerations: [{"operator":"Exists"}]
      # The kernel's nbd driver hears netlink only from the host's network namespace.
      hostNetwork: true
      # It goes on reconnecting devices until its calls have ended, which can take as long as the
      # 10 minutes for which they wait for the agent.
      terminationGracePeriodSeconds: 660
      containers:
        - name: driver
          image: "ballast:0.1.0"
          imagePullPolicy: IfNotPresent
          args:
            - csi
            - node
            - --endpoint=/csi/csi.sock
            - --nbd-socket=/run/ballast/nbd.sock
            - --state-dir=/var/lib/ballast/csi
            - --bridge-socket=/run/ballast/bridge.sock
            - --log-format=json
          env:
            - name: BALLAST_NODE
              valueFrom: {fieldRef: {fieldPath: spec.nodeName}}
          livenessProbe:
            httpGet: {host: 127.0.0.1, path: /healthz, port: 7404}
            timeoutSeconds: 10
            failureThreshold: 6
          # There is no memory limit, since checking a large file system takes what it takes.
          resources:
            requests: {cpu: 10m, memory: 64Mi}
          securityContext: {privileged: true}
          volumeMounts:
            - {name: socket, mountPath: /csi}
            - {name: state, mountPath: /var/lib/ballast/csi}
            - {name: run, mountPath: /run/ballast}
            - {name: kubelet, mountPath: "/var/lib/kubelet", mountPropagation: Bidirectional}
            - {name: dev, mountPath: /dev}
            - {name: modules, mountPath: /lib/modules, readOnly: true}
        - name: registrar
          image: "registry.k8s.io/sig-storage/csi-node-driver-registrar:v2.17.0"
          args:
            - --csi-address=/csi/csi.sock
            - "--kubelet-registration-path=/var/lib/kubelet/plugins/csi.ballast.io/csi.sock"
          resources: {"limits":{"memory":"512Mi"},"requests":{"cpu":"10m","memory":"32Mi"}}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: socket, mountPath: /csi}
            - {name: registration, mountPath: /registration}
        - name: liveness
          image: "registry.k8s.io/sig-storage/livenessprobe:v2.19.0"
          args: [--csi-address=/csi/csi.sock, "--http-endpoint=127.0.0.1:7404"]
          resources: {"limits":{"memory":"512Mi"},"requests":{"cpu":"10m","memory":"32Mi"}}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: socket, mountPath: /csi}
      volumes:
        - name: socket
          hostPath: {path: "/var/lib/kubelet/plugins/csi.ballast.io", type: DirectoryOrCreate}
        - name: registration
          hostPath: {path: "/var/lib/kubelet/plugins_registry", type: Directory}
        - name: kubelet
          hostPath: {path: "/var/lib/kubelet", type: Directory}
        - name: state
          hostPath: {path: "/var/lib/ballast/csi", type: DirectoryOrCreate}
        - name: run
          hostPath: {path: /run/ballast, type: DirectoryOrCreate}
        - name: dev
          hostPath: {path: /dev, type: Directory}
        - name: modules
          hostPath: {path: /lib/modules}
---
# Carries volumes' I/O on nodes whose kernel has no nbd driver, and is idle on the others.
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: ballast-bridge
  namespace: ballast-system
  labels:
    app.kubernetes.io/name: ballast
    app.kubernetes.io/component: bridge
spec:
  # Its restart breaks the mounts that it carries. So it has no liveness probe or memory limit,
  # and is replaced only when its pod is deleted.
  updateStrategy: {type: OnDelete}
  selector:
    matchLabels:
      app.kubernetes.io/name: ballast
      app.kubernetes.io/component: bridge
  template:
    metadata:
      labels:
        app.kubernetes.io/name: ballast
        app.kubernetes.io/component: bridge
    spec:
      serviceAccountName: ballast-node
      automountServiceAccountToken: false
      enableServiceLinks: false
      priorityClassName: system-node-critical
      # Under SELinux, the unprivileged containers could not otherwise write the node's directories.
      securityContext:
        seLinuxOptions: {type: spc_t}
      nodeSelector: {"kubernetes.io/os":"linux"}
      tolerations: [{"operator":"Exists"}]
      containers:
        - name: bridge
          image: "ballast:0.1.0"
          imagePullPolicy: IfNotPresent
          args:
            - csi
            - bridge
            - --socket=/run/ballast/bridge.sock
            - --nbd-socket=/run/ballast/nbd.sock
            - --log-format=json
          readinessProbe:
            exec:
              command: [test, -S, /run/ballast/bridge.sock]
          resources:
            requests: {cpu: 10m, memory: 64Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            # Lets it tell the kernel that it serves block devices.
            capabilities: {drop: [ALL], add: [SYS_RESOURCE]}
          volumeMounts:
            - {name: run, mountPath: /run/ballast}
      volumes:
        - name: run
          hostPath: {path: /run/ballast, type: DirectoryOrCreate}
