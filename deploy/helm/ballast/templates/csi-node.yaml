{{- $kubelet := .Values.nodes.kubeletDir -}}
# Attaches and mounts volumes on each node. Mounts stay when it restarts.
apiVersion: apps/v1
kind: DaemonSet
{{ include "ballast.metadata" (list . "ballast-node" "node") }}
spec:
  {{- include "ballast.pods" "node" | nindent 2 }}
      annotations:
        kubectl.kubernetes.io/default-container: driver
    spec:
      serviceAccountName: ballast-node
      automountServiceAccountToken: false
      {{- include "ballast.nodePod" . | nindent 6 }}
      # The kernel's nbd driver hears netlink only from the host's network namespace.
      hostNetwork: true
      # It goes on reconnecting devices until its calls have ended, which can take as long as the
      # 10 minutes for which they wait for the agent.
      terminationGracePeriodSeconds: 660
      containers:
        - name: driver
          {{- include "ballast.image" . | nindent 10 }}
          args:
            - csi
            - node
            - --endpoint=/csi/csi.sock
            - --nbd-socket=/run/ballast/nbd.sock
            - --state-dir=/var/lib/ballast/csi
            - --bridge-socket=/run/ballast/bridge.sock
            - --log-format=json
          env:
            {{- include "ballast.nodeName" . | nindent 12 }}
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
            - {name: kubelet, mountPath: {{ quote $kubelet }}, mountPropagation: Bidirectional}
            - {name: dev, mountPath: /dev}
            - {name: modules, mountPath: /lib/modules, readOnly: true}
        - name: registrar
          image: {{ .Values.csi.images.registrar | quote }}
          args:
            - --csi-address=/csi/csi.sock
            - {{ print "--kubelet-registration-path=" $kubelet "/plugins/csi.ballast.io/csi.sock" | quote }}
          {{- include "ballast.small" . | nindent 10 }}
          volumeMounts:
            - {name: socket, mountPath: /csi}
            - {name: registration, mountPath: /registration}
        - name: liveness
          image: {{ .Values.csi.images.liveness | quote }}
          args: [--csi-address=/csi/csi.sock, "--http-endpoint=127.0.0.1:7404"]
          {{- include "ballast.small" . | nindent 10 }}
          volumeMounts:
            - {name: socket, mountPath: /csi}
      volumes:
        - name: socket
          hostPath: {path: {{ print $kubelet "/plugins/csi.ballast.io" | quote }}, type: DirectoryOrCreate}
        - name: registration
          hostPath: {path: {{ print $kubelet "/plugins_registry" | quote }}, type: Directory}
        - name: kubelet
          hostPath: {path: {{ quote $kubelet }}, type: Directory}
        - name: state
          hostPath: {path: {{ print .Values.agent.dataDir "/csi" | quote }}, type: DirectoryOrCreate}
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
{{ include "ballast.metadata" (list . "ballast-bridge" "bridge") }}
spec:
  # Its restart breaks the mounts that it carries. So it has no liveness probe or memory limit,
  # and is replaced only when its pod is deleted.
  updateStrategy: {type: OnDelete}
  {{- include "ballast.pods" "bridge" | nindent 2 }}
    spec:
      serviceAccountName: ballast-node
      automountServiceAccountToken: false
      {{- include "ballast.nodePod" . | nindent 6 }}
      containers:
        - name: bridge
          {{- include "ballast.image" . | nindent 10 }}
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
---
{{ include "ballast.account" (list . "node") }}
