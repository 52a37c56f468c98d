apiVersion: v1
kind: ServiceAccount
metadata:
  name: {{ include "redoubt.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "redoubt.labels" . | nindent 4 }}
{{- $lease := dict "name" (printf "%s-lease" (include "redoubt.name" .)) "namespace" .Release.Namespace "root" . }}
{{ include "redoubt.grant" $lease }}
rules:
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [redoubt-operator]
    verbs: [get, update]
  # RBAC cannot limit a creation by name.
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [create]
{{- range .Values.namespaces | default (list "") }}
{{ include "redoubt.grant" (dict "name" (include "redoubt.name" $) "namespace" . "root" $) }}
rules:
  # The operator never writes a spec.
  - apiGroups: [redoubt.dev]
    resources: [redoubts]
    verbs: [get, list, watch]
  - apiGroups: [redoubt.dev]
    resources: [redoubts/status, redoubtbackups/status]
    verbs: [get, patch]
  # A schedule creates these, and retention deletes them.
  - apiGroups: [redoubt.dev]
    resources: [redoubtbackups]
    verbs: [get, list, watch, create, delete]
  - apiGroups: [batch]
    resources: [jobs]
    verbs: [get, list, watch, create, delete]
  # Some clusters ask for this before they accept an owner reference that blocks deletion.
  - apiGroups: [redoubt.dev]
    resources: [redoubts/finalizers, redoubtbackups/finalizers]
    verbs: [update]
  # The operator deletes no Secret. The same clusters ask for delete before it may change an object's owner, as it does
  # to take back an orphan and to follow storage.whenDeleted.
  - apiGroups: [""]
    resources: [persistentvolumeclaims, pods, secrets, services]
    verbs: [get, list, watch, create, patch, delete]
  - apiGroups: [apps]
    resources: [statefulsets]
    verbs: [get, list, watch, create, patch, delete]
  - apiGroups: [policy]
    resources: [poddisruptionbudgets]
    verbs: [get, list, watch, create, patch, delete]
  # To fit pods to what their namespace admits.
  - apiGroups: [""]
    resources: [namespaces]
    verbs: [get]
  - apiGroups: [""]
    resources: [limitranges, resourcequotas]
    verbs: [list]
  # To say why a pod does not start.
  - apiGroups: [""]
    resources: [events]
    verbs: [list]
  - apiGroups: [events.k8s.io]
    resources: [events]
    verbs: [create]
{{- end }}
