{{- if eq .Values.mode "daemons" }}
{{- $name := include "bucketline.name" . -}}
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: {{ $name }}-peer
  labels: {{- include "bucketline.labels" . | nindent 4 }}
spec:
  serviceName: {{ $name }}
  # The cluster file lists every member, so scale with `helm upgrade` and not with `kubectl scale`.
  replicas: {{ int .Values.peers }}
  ordinals: {start: 1}
  podManagementPolicy: Parallel
  selector:
    matchLabels:
      {{- include "bucketline.selector" . | nindent 6 }}
      app.kubernetes.io/component: peer
  template:
    metadata:
      labels:
        {{- include "bucketline.selector" . | nindent 8 }}
        app.kubernetes.io/component: peer
      annotations:
        {{- /* Variables are read once, so a new source needs new pods. */}}
        {{- merge (dict "checksum/source" (sha256sum .Values.source)) .Values.podAnnotations | toYaml | nindent 8 }}
    spec:
      {{- include "bucketline.pod" . | nindent 6 }}
      {{- include "bucketline.spread" . | nindent 6 }}
      containers:
        - name: peer
          {{- include "bucketline.container" . | nindent 10 }}
          command:
            - bucketline-peer
            - --config=/etc/bucketline/cluster.toml
            - --key=/run/bucketline/secret.key
            - --id=$(ID)
            - --data-dir=/data
            - --status-addr=0.0.0.0:9400
            - --log-format=json
          args: {{ toJson .Values.extraArgs }}
          {{- include "bucketline.envFrom" . | nindent 10 }}
          env:
            - name: ID
              valueFrom: {fieldRef: {fieldPath: "metadata.labels['apps.kubernetes.io/pod-index']"}}
            {{- range .Values.env }}
            - {{ toJson . }}
            {{- end }}
          ports:
            - {name: link, containerPort: 7400}
            - {name: status, containerPort: 9400}
          livenessProbe:
            httpGet: {path: /healthz, port: status}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: status}
            timeoutSeconds: 5
            periodSeconds: 5
          resources: {{ toJson .Values.resources }}
          volumeMounts:
            - {name: cluster, mountPath: /etc/bucketline, readOnly: true}
            # Of the Secret's keys, only this pod's own is mounted.
            - {name: keys, mountPath: /run/bucketline/secret.key, subPathExpr: peer-$(ID), readOnly: true}
            - {name: data, mountPath: /data}
      volumes:
        - name: cluster
          configMap: {name: {{ $name }}}
        - name: keys
          secret: {secretName: {{ $name }}-peer-keys, defaultMode: 288} # 0440
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        {{- if kindIs "string" .Values.daemons.storageClass }}
        storageClassName: {{ quote .Values.daemons.storageClass }}
        {{- end }}
        resources:
          requests: {storage: {{ quote .Values.daemons.storage }}}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ $name }}-peer
  labels: {{- include "bucketline.labels" . | nindent 4 }}
spec:
  # A budget of none would keep every node from being drained.
  maxUnavailable: {{ max 1 (include "bucketline.faults" .) }}
  selector:
    matchLabels:
      {{- include "bucketline.selector" . | nindent 6 }}
      app.kubernetes.io/component: peer
{{- end }}
