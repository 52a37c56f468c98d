{{- $labels := merge (include "redoubt.labels" . | fromYaml) (.Values.monitoring.labels | default dict) }}
{{- if .Values.monitoring.podMonitors }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ include "redoubt.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- toYaml $labels | nindent 4 }}
spec:
  selector:
    matchLabels: {{- include "redoubt.selector" . | nindent 6 }}
  podMetricsEndpoints:
    - port: http
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: redoubt-instances
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- toYaml $labels | nindent 4 }}
spec:
  namespaceSelector: {{- ternary (dict "any" true) (dict "matchNames" .Values.namespaces) (empty .Values.namespaces) | toYaml | nindent 4 }}
  selector:
    matchLabels:
      app.kubernetes.io/managed-by: redoubt-operator
    matchExpressions:
      - {key: redoubt.dev/instance, operator: Exists}
  podMetricsEndpoints:
    - port: http
      # The operator's own metrics name an instance by the same two labels.
      relabelings:
        - {sourceLabels: [__meta_kubernetes_namespace], targetLabel: redoubt_namespace}
        - {sourceLabels: [__meta_kubernetes_pod_label_redoubt_dev_instance], targetLabel: redoubt}
{{- end }}
{{- if .Values.monitoring.alerts }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: redoubt
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- toYaml $labels | nindent 4 }}
spec: {{- .Files.Get "files/alerts.yaml" | nindent 2 }}
{{- end }}
{{- if .Values.monitoring.dashboard }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: redoubt-dashboard
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- merge (dict) $labels (dict "grafana_dashboard" "1") | toYaml | nindent 4 }}
data: {{- dict "redoubt.json" (.Files.Get "files/dashboard.json") | toYaml | nindent 2 }}
{{- end }}
