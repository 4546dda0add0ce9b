{{- $host := include "ballast.podHost" . -}}
# Serves volumes from the node's drives. It touches no drive that it has not been given.
apiVersion: apps/v1
kind: DaemonSet
{{ include "ballast.metadata" (list . "ballast-agent" "agent") }}
spec:
  minReadySeconds: 10
  {{- include "ballast.pods" "agent" | nindent 2 }}
      annotations:
        kubectl.kubernetes.io/default-container: agent
    spec:
      serviceAccountName: ballast-agent
      {{- include "ballast.nodePod" . | nindent 6 }}
      terminationGracePeriodSeconds: 60
      initContainers:
        - name: enrol
          {{- include "ballast.image" . | nindent 10 }}
          restartPolicy: Always
          args: [kubernetes, enrol, --dir=/etc/ballast/tls, --log-format=json]
          env:
            {{- include "ballast.nodeName" . | nindent 12 }}
          startupProbe:
            exec:
              command: [test, -s, /etc/ballast/tls/current/tls.crt]
            periodSeconds: 1
            failureThreshold: 600
          {{- include "ballast.small" . | nindent 10 }}
          volumeMounts:
            - {name: tls, mountPath: /etc/ballast/tls}
      containers:
        - name: agent
          {{- include "ballast.image" . | nindent 10 }}
          args:
            - agent
            - --controller={{ include "ballast.controllerHost" . }}:7400
            - --listen={{ $host }}:7401
            - --metrics-listen={{ $host }}:7402
            - --nbd-listen=/run/ballast/nbd.sock
            - --data-dir=/var/lib/ballast/agent
            - --drive-dir=/dev
            - --drive-dir=/var/lib/ballast/drives
            - --unreachable-timeout={{ .Values.agent.unreachableTimeout }}
            - --tls-dir=/etc/ballast/tls/current
            - --log-format=json
            {{- range .Values.agent.extraArgs }}
            - {{ quote . }}
            {{- end }}
          env:
            {{- include "ballast.podIP" . | nindent 12 }}
            {{- include "ballast.nodeName" . | nindent 12 }}
            {{- if .Values.agent.zones }}
            # The API server copies this label from the node to the pod.
            - name: BALLAST_ZONE
              valueFrom: {fieldRef: {fieldPath: "metadata.labels['topology.kubernetes.io/zone']"}}
            {{- end }}
            {{- range .Values.env }}
            - {{ toJson . }}
            {{- end }}
          ports:
            - {name: peer, containerPort: 7401}
            - {name: metrics, containerPort: 7402}
          {{- include "ballast.probes" 300 | nindent 10 }}
          resources: {{ toJson .Values.agent.resources }}
          # Kubernetes has no narrower way to open the block devices that an operator names later.
          securityContext: {privileged: true, readOnlyRootFilesystem: true}
          volumeMounts:
            - {name: tls, mountPath: /etc/ballast/tls, readOnly: true}
            - {name: data, mountPath: /var/lib/ballast/agent}
            - {name: drives, mountPath: /var/lib/ballast/drives}
            - {name: run, mountPath: /run/ballast}
            - {name: dev, mountPath: /dev}
      volumes:
        {{- range $name, $dir := dict "tls" "tls" "data" "agent" "drives" "drives" }}
        - name: {{ $name }}
          hostPath: {path: {{ print $.Values.agent.dataDir "/" $dir | quote }}, type: DirectoryOrCreate}
        {{- end }}
        - name: run
          hostPath: {path: /run/ballast, type: DirectoryOrCreate}
        - name: dev
          hostPath: {path: /dev, type: Directory}
---
{{ include "ballast.account" (list . "agent") }}
---
{{ include "ballast.role" (list . "agent" "Role") }}
rules:
  - apiGroups: [""]
    resources: [configmaps]
    resourceNames: [ballast-ca]
    verbs: [get]
---
{{ include "ballast.role" (list . "agent" "ClusterRole") }}
rules:
  - apiGroups: [certificates.k8s.io]
    resources: [certificatesigningrequests]
    verbs: [create, get]
