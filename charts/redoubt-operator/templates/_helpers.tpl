{{/* One operator serves a whole cluster. The fixed name makes Helm refuse a second release, which would fight it. */}}
{{- define "redoubt.name" -}}
redoubt-operator
{{- end }}

{{- define "redoubt.image" -}}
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
