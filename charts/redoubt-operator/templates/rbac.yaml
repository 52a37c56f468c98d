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
{{- /* An upgrade with --reuse-values has no value for this. */}}
{{- if dig "readNodesAndVolumes" true .Values.rbac }}
{{ include "redoubt.grant" (dict "name" (printf "%s-nodes-%s" (include "redoubt.name" .) .Release.Namespace) "namespace" "" "root" .) }}
rules:
  # To move a lone pod without a volume off a node that is being drained.
  - apiGroups: [""]
    resources: [nodes]
    verbs: [get, list, watch]
  # To try a change in the zone of the pod's volume.
  - apiGroups: [""]
    resources: [persistentvolumes]
    verbs: [get]
{{- end }}
