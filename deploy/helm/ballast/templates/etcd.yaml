{{- if not .Values.etcd.endpoints }}
{{- if eq .Values.etcd.storageClass .Values.storageClass.name }}
{{- fail "etcd.storageClass cannot be Ballast's own class, since Ballast needs etcd to start" }}
{{- end }}
{{- $host := include "ballast.podHost" . }}
{{- $members := list }}
{{- range splitList "," (include "ballast.etcdHosts" .) }}
{{- $members = append $members (printf "%s=https://%s:2380" (first (splitList "." .)) .) }}
{{- end -}}
# Holds the cluster's state. It is not on the path of any volume's I/O.
apiVersion: apps/v1
kind: StatefulSet
{{ include "ballast.metadata" (list . "ballast-etcd" "etcd") }}
spec:
  replicas: 3
  serviceName: ballast-etcd
  podManagementPolicy: Parallel
  {{- include "ballast.pods" "etcd" | nindent 2 }}
    spec:
      serviceAccountName: ballast-etcd
      automountServiceAccountToken: false
      {{- include "ballast.unprivilegedPod" . | nindent 6 }}
      {{- include "ballast.spread" "etcd" | nindent 6 }}
      containers:
        - name: etcd
          image: {{ .Values.etcd.image | quote }}
          command: [etcd]
          args:
            - --name=$(POD_NAME)
            - --data-dir=/var/lib/etcd/data
            - --listen-client-urls=https://{{ $host }}:2379
            - --listen-peer-urls=https://{{ $host }}:2380
            - --listen-metrics-urls=http://{{ $host }}:2381
            - --advertise-client-urls=https://$(POD_NAME).ballast-etcd.{{ .Release.Namespace }}.svc:2379
            - --initial-advertise-peer-urls=https://$(POD_NAME).ballast-etcd.{{ .Release.Namespace }}.svc:2380
            - --initial-cluster={{ join "," $members }}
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
            {{- include "ballast.podIP" . | nindent 12 }}
            - name: POD_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
          ports:
            - {name: client, containerPort: 2379}
            - {name: peer, containerPort: 2380}
            - {name: health, containerPort: 2381}
          readinessProbe:
            httpGet: {path: /health, port: health}
            timeoutSeconds: 5
          resources: {{ toJson .Values.etcd.resources }}
          {{- include "ballast.confined" . | nindent 10 }}
          volumeMounts:
            - {name: data, mountPath: /var/lib/etcd}
            - {name: tls, mountPath: /etc/ballast/tls, readOnly: true}
      volumes:
        - name: tls
          {{- include "ballast.certificate" "ballast-etcd" | nindent 10 }}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        {{- with .Values.etcd.storageClass }}
        storageClassName: {{ quote . }}
        {{- end }}
        resources:
          requests:
            storage: {{ .Values.etcd.size }}
---
apiVersion: v1
kind: Service
{{ include "ballast.metadata" (list . "ballast-etcd" "etcd") }}
spec:
  clusterIP: None
  # Members must find each other before any of them is ready.
  publishNotReadyAddresses: true
  selector:
    {{- include "ballast.labels" "etcd" | nindent 4 }}
  ports:
    - {name: client, port: 2379}
    - {name: peer, port: 2380}
---
{{ include "ballast.account" (list . "etcd") }}
---
{{ include "ballast.budget" (list . "etcd") }}
{{- end }}
