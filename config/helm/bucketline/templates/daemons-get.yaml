{{- if eq .Values.mode "daemons" }}
{{- $name := include "bucketline.name" . }}
{{- range $index, $object := .Values.daemons.objects }}
---
# Has every peer fetch one object. Only such a pod holds the operator's key.
apiVersion: batch/v1
kind: Job
metadata:
  name: {{ $name }}-get-{{ $.Release.Revision }}-{{ add1 $index }}
  labels: {{- include "bucketline.labels" $ | nindent 4 }}
spec:
  # Peers may still be starting, or be about to read a new cluster file. Bad settings end it at once.
  backoffLimit: 6
  podFailurePolicy:
    rules:
      - action: FailJob
        onExitCodes: {operator: In, values: [2]}
  template:
    spec:
      restartPolicy: Never
      {{- include "bucketline.pod" $ | nindent 6 }}
      containers:
        - name: get
          {{- include "bucketline.container" $ | nindent 10 }}
          command:
            - bucketline
            - get
            - --config=/etc/bucketline/cluster.toml
            - --connect-timeout=30s
            - --require-all
            - --
            - {{ $object | replace "$" "$$" | toJson }}
          volumeMounts:
            - {name: cluster, mountPath: /etc/bucketline, readOnly: true}
      volumes:
        - name: cluster
          projected:
            defaultMode: 288 # 0440
            sources:
              - configMap: {name: {{ $name }}}
              - secret:
                  name: {{ $name }}-operator-key
                  items: [{key: operator, path: keys/operator.key}]
{{- end }}
{{- end }}
