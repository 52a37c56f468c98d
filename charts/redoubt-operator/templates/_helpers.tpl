{{/* The fixed name makes Helm refuse a second release for the whole cluster or the same namespace, which would fight it. */}}
{{- define "redoubt.name" -}}
redoubt-operator
{{- end }}

{{- define "redoubt.image" -}}
{{- $name := base .Values.image.repository -}}
{{- if contains "://" .Values.image.repository -}}
{{- fail "image.repository is a URL; leave out its scheme" -}}
{{- else if regexMatch "@.*:" $name -}}
{{- fail "image.repository has a digest; give that as image.tag, in the form TAG@sha256:DIGEST" -}}
{{- else if and (contains ":" $name) (not (contains "@" $name)) -}}
{{- fail "image.repository has a tag; give that as image.tag" -}}
{{- end -}}
{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}
{{- end }}

{{- define "redoubt.selector" -}}
app.kubernetes.io/name: {{ include "redoubt.name" . }}
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "redoubt.labels" -}}
{{ include "redoubt.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
helm.sh/chart: {{ printf "%s-%s" .Chart.Name .Chart.Version | replace "+" "_" }}
{{- end }}

{{/* A binding for the operator, then the head of its role: a Role in .namespace, or without one a ClusterRole. */}}
{{- define "redoubt.grant" -}}
{{- $kind := ternary "ClusterRole" "Role" (empty .namespace) -}}
{{- $metadata := dict "name" .name "labels" (include "redoubt.labels" .root | fromYaml) -}}
{{- with .namespace }}{{ $_ := set $metadata "namespace" . }}{{ end -}}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}Binding
metadata: {{- toYaml $metadata | nindent 2 }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: {{ $kind }}
  name: {{ .name }}
subjects:
  - kind: ServiceAccount
    name: {{ include "redoubt.name" .root }}
    namespace: {{ .root.Release.Namespace | quote }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}
metadata: {{- toYaml $metadata | nindent 2 }}
{{- end }}
