# Every member is reached as POD.%NAME%, in whichever namespace this is applied to.
apiVersion: v1
kind: Service
metadata:
  name: "%NAME%"
  labels: {%LABELS%}
spec:
  clusterIP: None
  # A peer is ready only once it has links, so it needs its name before then.
  publishNotReadyAddresses: true
  selector: {%LABELS%}
  ports:
    - {name: link, port: %PORT%}
    - {name: status, port: %STATUS_PORT%}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: "%NAME%"
  labels: {%LABELS%}
data:
  cluster.toml: |
%CLUSTER%
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: "%NAME%-peer"
  labels: {%LABELS%}
spec:
  maxUnavailable: %UNAVAILABLE%
  selector:
    matchLabels: {%LABELS%, app.kubernetes.io/component: peer}
