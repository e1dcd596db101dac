{{- /* The keys and the cluster file are in one template, since a new key is made only once. */ -}}
{{- if eq .Values.mode "daemons" }}
{{- $name := include "bucketline.name" . }}
{{- $ids := untilStep 1 (int (add1 .Values.peers)) 1 }}
{{- $public := deepCopy .Values.daemons.publicKeys }}
{{- if not $public }}
{{- $peers := list }}
{{- range $ids }}{{ $peers = append $peers (printf "peer-%d" .) }}{{ end }}
{{- range $what, $owners := dict "peer-keys" $peers "operator-key" (list "operator") }}
{{- /* Keys of peers that were scaled away are kept, as their volumes are. */}}
{{- $data := (lookup "v1" "Secret" $.Release.Namespace (printf "%s-%s" $name $what)).data | default dict }}
{{- range $owner := $owners }}
{{- if not (hasKey $data $owner) }}
{{- $key := include "bucketline.newKey" $ | splitList " " }}
{{- $_ := set $data $owner (first $key | b64enc) }}
{{- $_ := set $data (printf "%s.pub" $owner) (last $key | b64enc) }}
{{- end }}
{{- $_ := set $public $owner (printf "%s.pub" $owner | get $data | b64dec) }}
{{- end }}
---
apiVersion: v1
kind: Secret
metadata:
  name: {{ $name }}-{{ $what }}
  labels: {{- include "bucketline.labels" $ | nindent 4 }}
data: {{- toYaml $data | nindent 2 }}
{{- end }}
{{- end }}
---
# Running daemons take up a change to this file by themselves.
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ $name }}
  labels: {{- include "bucketline.labels" . | nindent 4 }}
data:
  cluster.toml: |
    version = 1
    faults = {{ include "bucketline.faults" . }}
    liars = {{ int .Values.liars }}
    operator-key = "{{ required "daemons.publicKeys lacks operator" $public.operator }}"
    {{- range $ids }}
    {{- $owner := printf "peer-%d" . }}

    [[peer]]
    id = {{ . }}
    address = "{{ $name }}-{{ $owner }}.{{ $name }}:7400"
    public-key = "{{ get $public $owner | required (printf "daemons.publicKeys lacks %s" $owner) }}"
    {{- end }}
{{- end }}
