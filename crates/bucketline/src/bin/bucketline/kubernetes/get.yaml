# Has every peer fetch one object. Only this pod holds the operator's key.
#   kubectl set env --local -f get.yaml OBJECT=weights.bin -o yaml | kubectl replace --force -f -
apiVersion: batch/v1
kind: Job
metadata:
  name: "%NAME%-get"
  labels: {%LABELS%}
spec:
  # The peers may still be starting, so it tries for about ten minutes. Bad settings end it at once.
  backoffLimit: 6
  podFailurePolicy:
    rules:
      - action: FailJob
        onExitCodes: {operator: In, values: [2]}
  ttlSecondsAfterFinished: 86400
  template:
    spec:
      restartPolicy: Never
%POD%
      containers:
        - name: get
%CONTAINER%
          command:
            - bucketline
            - get
            - --config=/etc/bucketline/cluster.toml
            - --connect-timeout=30s
            - --
            - $(OBJECT)
          env:
            - {name: OBJECT, value: ""}
          volumeMounts:
            - {name: cluster, mountPath: /etc/bucketline, readOnly: true}
      volumes:
        - name: cluster
          projected:
            defaultMode: 288 # 0440
            sources:
              - configMap: {name: "%NAME%"}
              - secret:
                  name: "%NAME%-operator-key"
                  items: [{key: operator, path: keys/operator.key}]
