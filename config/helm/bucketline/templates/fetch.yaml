{{- if eq .Values.mode "fetch" }}
{{- $name := include "bucketline.name" . }}
{{- $fetch := .Values.fetch }}
{{- $secret := $fetch.existingSecret | default (printf "%s-secret" $name) }}
{{- /* A Job cannot be changed, so other values make another, and the same values change nothing. */}}
{{- $job := printf "%s-%s" $name (list .Values .Chart.Version | toJson | sha256sum | trunc 8) }}
{{- $mount := dict "name" "data" "mountPath" $fetch.mountPath }}
{{- if not $fetch.existingSecret }}
{{- $kept := (lookup "v1" "Secret" .Release.Namespace $secret).data | default dict -}}
apiVersion: v1
kind: Secret
metadata:
  name: {{ $secret }}
  labels: {{- include "bucketline.labels" . | nindent 4 }}
data:
  secret: {{ $kept.secret | default (randAlphaNum 48 | b64enc) }}
{{- end }}
---
apiVersion: batch/v1
kind: Job
metadata:
  name: {{ $job }}
  labels: {{- include "bucketline.labels" . | nindent 4 }}
spec:
  completionMode: Indexed
  completions: {{ int .Values.peers }}
  parallelism: {{ int .Values.peers }}
  backoffLimit: {{ add .Values.peers 6 }}
  podFailurePolicy:
    rules:
      - action: FailJob
        onExitCodes: {containerName: fetch, operator: In, values: [2]}
  template:
    metadata:
      labels:
        {{- include "bucketline.selector" . | nindent 8 }}
        app.kubernetes.io/component: peer
      annotations: {{ toJson .Values.podAnnotations }}
    spec:
      restartPolicy: Never
      subdomain: {{ $name }}
      {{- include "bucketline.pod" . | nindent 6 }}
      {{- include "bucketline.spread" . | nindent 6 }}
      {{- if $fetch.workload }}
      {{- $workload := merge (deepCopy $fetch.workload) (dict "name" "workload") }}
      {{- $_ := set $workload "volumeMounts" (append ($workload.volumeMounts | default list) $mount) }}
      containers:
        - {{ toJson $workload }}
      initContainers:
      {{- else }}
      containers:
      {{- end }}
        - name: fetch
          {{- include "bucketline.container" . | nindent 10 }}
          command:
            - bucketline
            - fetch
            - $(BUCKETLINE_SOURCE)
            - {{ printf "%s/%s" $fetch.mountPath $fetch.path | clean | toJson }}
            - --hosts={{ $job }}-[0-{{ sub .Values.peers 1 }}].{{ $name }}
            - --port=7400
            - --job={{ $job }}
            - --faults={{ include "bucketline.faults" . }}
            - --liars={{ int .Values.liars }}
            - --status-addr=0.0.0.0:9400
          args: {{ toJson .Values.extraArgs }}
          {{- include "bucketline.envFrom" . | nindent 10 }}
          env:
            - name: BUCKETLINE_SECRET
              valueFrom: {secretKeyRef: {name: {{ quote $secret }}, key: secret}}
            - {name: BUCKETLINE_JOIN_WINDOW, value: {{ quote $fetch.wait }}}
            - {name: BUCKETLINE_LINGER, value: {{ quote $fetch.wait }}}
            {{- range .Values.env }}
            - {{ toJson . }}
            {{- end }}
          resources: {{ toJson .Values.resources }}
          volumeMounts: [{{ toJson $mount }}]
      volumes:
        - {{ merge (dict "name" "data") ($fetch.volume | default (dict "emptyDir" dict)) | toJson }}
{{- end }}
