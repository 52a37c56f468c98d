{{- if .Values.rbac.aggregateToDefaultRoles }}
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: redoubt-view
  labels:
    {{- include "redoubt.labels" . | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-view: "true"
rules:
  - apiGroups: [redoubt.dev]
    resources: [redoubts, redoubts/status, redoubts/scale, redoubtbackups, redoubtbackups/status]
    verbs: [get, list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: redoubt-edit
  labels:
    {{- include "redoubt.labels" . | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-edit: "true"
rules:
  - apiGroups: [redoubt.dev]
    resources: [redoubts, redoubts/scale, redoubtbackups]
    verbs: [create, update, patch, delete, deletecollection]
{{- end }}
