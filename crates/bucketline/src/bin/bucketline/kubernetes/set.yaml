apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: "%NAME%-%ROLE%"
  labels: {%LABELS%}
spec:
  serviceName: "%NAME%"
  # The cluster file lists every member, so this cannot be scaled.
  replicas: %REPLICAS%
  ordinals: {start: 1}
  podManagementPolicy: Parallel
  selector:
    matchLabels: {%LABELS%, app.kubernetes.io/component: %ROLE%}
  template:
    metadata:
      labels: {%LABELS%, app.kubernetes.io/component: %ROLE%}
    spec:
%POD%
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {%LABELS%, app.kubernetes.io/component: %ROLE%}
      containers:
        - name: %ROLE%
%CONTAINER%
          command:
            - bucketline-%ROLE%
            - --config=/etc/bucketline/cluster.toml
            - --key=/run/bucketline/secret.key
            - --id=$(ID)
            - --%DATA_FLAG%=/data
            - --status-addr=0.0.0.0:%STATUS_PORT%
            - --log-format=json
          envFrom:
            # Any flag can be set here, as BUCKETLINE_SOURCE or BUCKETLINE_HEADER are.
            - secretRef: {name: "%NAME%-%ROLE%-settings", optional: true}
          env:
            - name: POD
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            - name: ID
              valueFrom: {fieldRef: {fieldPath: "metadata.labels['apps.kubernetes.io/pod-index']"}}
          ports:
            - {name: link, containerPort: %PORT%}
            - {name: status, containerPort: %STATUS_PORT%}
          livenessProbe:
            httpGet: {path: /healthz, port: status}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: status}
            timeoutSeconds: 5
            periodSeconds: 5
          resources:
            requests: {cpu: 100m, memory: 128Mi}
          volumeMounts:
            - {name: cluster, mountPath: /etc/bucketline, readOnly: true}
            # Of the Secret's keys, only this pod's own is mounted.
            - {name: keys, mountPath: /run/bucketline/secret.key, subPathExpr: $(POD), readOnly: true}
            - {name: data, mountPath: /data}
      volumes:
        - name: cluster
          configMap: {name: "%NAME%"}
        - name: keys
          secret: {secretName: "%NAME%-%ROLE%-keys", defaultMode: 288} # 0440
%DATA%
