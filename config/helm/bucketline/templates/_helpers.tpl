{{/* What every name starts with. Suffixes must still fit the 52 characters of a StatefulSet's name. */}}
{{- define "bucketline.name" -}}
{{- $name := .Release.Name | replace "." "-" -}}
{{- if not (contains "bucketline" $name) }}{{ $name = printf "%s-bucketline" $name }}{{ end -}}
{{- if gt (len $name) 40 }}{{ $name = printf "%s-%s" (trunc 33 $name) (sha256sum $name | trunc 6) }}{{ end -}}
{{- $name -}}
{{- end }}

{{- define "bucketline.selector" -}}
app.kubernetes.io/name: bucketline
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "bucketline.labels" -}}
{{ include "bucketline.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
helm.sh/chart: {{ .Chart.Name }}-{{ .Chart.Version }}
{{- end }}

{{/* The fault budget, by default under a third of the peers, or one. */}}
{{- define "bucketline.faults" -}}
{{- $faults := max (div (sub .Values.peers 1) 3) (min 1 (sub .Values.peers 1)) .Values.liars -}}
{{- if not (kindIs "invalid" .Values.faults) }}{{ $faults = int64 .Values.faults }}{{ end -}}
{{- if or (ge $faults (int64 .Values.peers)) (lt $faults (int64 .Values.liars)) -}}
{{- fail "faults must be less than peers, and at least liars" -}}
{{- end -}}
{{- $faults -}}
{{- end }}

{{/* What every pod has. Service links would set BUCKETLINE_* variables of their own. */}}
{{- define "bucketline.pod" -}}
automountServiceAccountToken: false
enableServiceLinks: false
securityContext: {{ toJson .Values.podSecurityContext }}
imagePullSecrets: {{ toJson .Values.imagePullSecrets }}
nodeSelector: {{ toJson .Values.nodeSelector }}
tolerations: {{ toJson .Values.tolerations }}
affinity: {{ toJson .Values.affinity }}
{{- end }}

{{- define "bucketline.spread" -}}
topologySpreadConstraints:
  - topologyKey: kubernetes.io/hostname
    maxSkew: 1
    whenUnsatisfiable: ScheduleAnyway
    labelSelector:
      matchLabels:
        {{- include "bucketline.selector" . | nindent 8 }}
        app.kubernetes.io/component: peer
{{- end }}

{{- define "bucketline.container" -}}
image: {{ required "set image to the one made from Bucketline's Dockerfile" .Values.image | quote }}
imagePullPolicy: {{ .Values.imagePullPolicy }}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
{{- end }}

{{- define "bucketline.envFrom" -}}
{{- $settings := dict "secretRef" (dict "name" (printf "%s-settings" (include "bucketline.name" .))) -}}
envFrom: {{ prepend .Values.envFrom $settings | toJson }}
{{- end }}

{{/*
A new key as "SECRET PUBLIC". Helm gives an Ed25519 key only as PKCS #8, which ends with the seed,
and its public half only inside a certificate, after the prefix that RFC 8410 fixes.
*/}}
{{- define "bucketline.newKey" -}}
{{- $key := genPrivateKey "ed25519" -}}
{{- $certificate := (genSelfSignedCertWithKey "bucketline" nil nil 1 $key).Cert -}}
{{- $armour := "-----[A-Z ]+-----|\\s" -}}
{{- $seed := regexReplaceAll $armour $key "" | b64dec | printf "%x" | trunc -64 -}}
{{- $der := regexReplaceAll $armour $certificate "" | b64dec | printf "%x" -}}
{{- $public := regexFind "302a300506032b6570032100[0-9a-f]{64}" $der | trunc -64 -}}
ed25519-secret:{{ $seed }} ed25519:{{ required "this Helm cannot make Ed25519 keys" $public }}
{{- end }}
