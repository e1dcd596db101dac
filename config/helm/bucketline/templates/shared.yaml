{{- $name := include "bucketline.name" . -}}
# Peers reach each other as POD.{{ $name }}.
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}
  labels: {{- include "bucketline.labels" . | nindent 4 }}
spec:
  clusterIP: None
  # A peer is ready only once it has links, so it needs its name before then.
  publishNotReadyAddresses: true
  selector:
    {{- include "bucketline.selector" . | nindent 4 }}
    app.kubernetes.io/component: peer
  ports:
    - {name: link, port: 7400}
    - {name: status, port: 9400}
---
apiVersion: v1
kind: Secret
metadata:
  name: {{ $name }}-settings
  labels: {{- include "bucketline.labels" . | nindent 4 }}
data:
  BUCKETLINE_SOURCE: {{ required "set source to the URL to read" .Values.source | b64enc }}
