# `daemons` keeps a StatefulSet of peers that fetch objects on request. `fetch` runs an indexed Job
# whose pods fetch one source together, and then each start a workload.
mode: daemons

# The image made from Bucketline's Dockerfile, as the nodes can pull it. Required.
image: ""
imagePullPolicy: IfNotPresent
imagePullSecrets: []

# How many pods there are. Changing it keeps the keys and the daemons' volumes.
peers: 4
# How many the others may go on without. By default, under a third of them, or one.
faults: null
# How many of those may lie. In `fetch` mode it needs a digest.
liars: 0

# For daemons, the base URL that objects are under; for `fetch`, what to download. Required. It is
# stored in a Secret, since a URL may be signed.
source: ""
# More flags for `bucketline-peer` or `bucketline fetch`.
extraArgs: []
# Variables for them, such as a bucket's credentials or BUCKETLINE_HEADER.
env: []
envFrom: []

resources:
  requests: {cpu: 100m, memory: 128Mi}
podAnnotations: {}
podSecurityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  fsGroup: 65532
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile: {type: RuntimeDefault}
nodeSelector: {}
tolerations: []
affinity: {}

daemons:
  # Each peer's volume. Kubernetes does not let these change after the install.
  storage: 10Gi
  storageClass: null
  # Objects that every peer is to have. A Job asks for each at every install and upgrade, which is
  # how a new peer gets them.
  objects: []
  # The chart makes keys, and finds them again in the cluster at each upgrade. A tool that only
  # renders templates, such as Argo CD, cannot do that. For those, make the keys with `bucketline
  # keygen`, and list their public halves here, as `peer-1: ed25519:...` and `operator: ...`. Put
  # the secret halves under the same names in the Secrets NAME-peer-keys and NAME-operator-key.
  publicKeys: {}

fetch:
  # The volume is mounted here, in the workload too.
  mountPath: /data
  # Where in the volume the data appears.
  path: model
  # Each pod's own volume, such as `hostPath: {path: /mnt/nvme}`. By default, an emptyDir.
  volume: {}
  # How long a pod that has the data waits for one that is late or is being replaced.
  wait: 2m
  # A Secret whose key `secret` is from `bucketline secret`. By default the chart makes one.
  existingSecret: ""
  # The container to start once the data is whole: its image, command, resources and so on. With
  # none, the Job only fetches, which suits a hostPath volume.
  workload: {}
