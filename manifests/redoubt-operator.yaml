# Generated from charts/redoubt-operator by `make generate`. Do not edit.
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: redoubt-operator
  namespace: "redoubt-system"
  labels:
    app.kubernetes.io/name: redoubt-operator
    app.kubernetes.io/instance: "redoubt-operator"
    app.kubernetes.io/version: "0.1.0"
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      app.kubernetes.io/name: redoubt-operator
      app.kubernetes.io/instance: "redoubt-operator"
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: redoubt-operator
  namespace: "redoubt-system"
  labels:
    app.kubernetes.io/name: redoubt-operator
    app.kubernetes.io/instance: "redoubt-operator"
    app.kubernetes.io/version: "0.1.0"
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  labels:
    app.kubernetes.io/instance: redoubt-operator
    app.kubernetes.io/name: redoubt-operator
    app.kubernetes.io/version: 0.1.0
  name: redoubt-operator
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
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  labels:
    app.kubernetes.io/instance: redoubt-operator
    app.kubernetes.io/name: redoubt-operator
    app.kubernetes.io/version: 0.1.0
  name: redoubt-operator-nodes-redoubt-system
rules:
  # To move a lone pod without a volume off a node that is being drained.
  - apiGroups: [""]
    resources: [nodes]
    verbs: [get, list, watch]
  # To try a change in the zone of the pod's volume.
  - apiGroups: [""]
    resources: [persistentvolumes]
    verbs: [get]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: redoubt-view
  labels:
    app.kubernetes.io/name: redoubt-operator
    app.kubernetes.io/instance: "redoubt-operator"
    app.kubernetes.io/version: "0.1.0"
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
    app.kubernetes.io/name: redoubt-operator
    app.kubernetes.io/instance: "redoubt-operator"
    app.kubernetes.io/version: "0.1.0"
    rbac.authorization.k8s.io/aggregate-to-edit: "true"
rules:
  - apiGroups: [redoubt.dev]
    resources: [redoubts, redoubts/scale, redoubtbackups]
    verbs: [create, update, patch, delete, deletecollection]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  labels:
    app.kubernetes.io/instance: redoubt-operator
    app.kubernetes.io/name: redoubt-operator
    app.kubernetes.io/version: 0.1.0
  name: redoubt-operator
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: redoubt-operator
subjects:
  - kind: ServiceAccount
    name: redoubt-operator
    namespace: "redoubt-system"
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  labels:
    app.kubernetes.io/instance: redoubt-operator
    app.kubernetes.io/name: redoubt-operator
    app.kubernetes.io/version: 0.1.0
  name: redoubt-operator-nodes-redoubt-system
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: redoubt-operator-nodes-redoubt-system
subjects:
  - kind: ServiceAccount
    name: redoubt-operator
    namespace: "redoubt-system"
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  labels:
    app.kubernetes.io/instance: redoubt-operator
    app.kubernetes.io/name: redoubt-operator
    app.kubernetes.io/version: 0.1.0
  name: redoubt-operator-lease
  namespace: redoubt-system
rules:
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [redoubt-operator]
    verbs: [get, update]
  # RBAC cannot limit a creation by name.
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [create]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  labels:
    app.kubernetes.io/instance: redoubt-operator
    app.kubernetes.io/name: redoubt-operator
    app.kubernetes.io/version: 0.1.0
  name: redoubt-operator-lease
  namespace: redoubt-system
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: redoubt-operator-lease
subjects:
  - kind: ServiceAccount
    name: redoubt-operator
    namespace: "redoubt-system"
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: redoubt-operator
  namespace: "redoubt-system"
  labels:
    app.kubernetes.io/name: redoubt-operator
    app.kubernetes.io/instance: "redoubt-operator"
    app.kubernetes.io/version: "0.1.0"
spec:
  replicas: 2
  selector:
    matchLabels:
      app.kubernetes.io/name: redoubt-operator
      app.kubernetes.io/instance: "redoubt-operator"
  template:
    metadata:
      labels:
        app.kubernetes.io/instance: redoubt-operator
        app.kubernetes.io/name: redoubt-operator
        app.kubernetes.io/version: 0.1.0
    spec:
      serviceAccountName: redoubt-operator
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        seccompProfile:
          type: RuntimeDefault
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          matchLabelKeys: [pod-template-hash]
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: redoubt-operator
              app.kubernetes.io/instance: "redoubt-operator"
      containers:
        - name: operator
          image: "localhost/redoubt:0.1.0"
          imagePullPolicy: IfNotPresent
          command: [redoubt-operator]
          args:
            - --default-image=localhost/redoubt:0.1.0
            - --log-level=info
            - --log-format=text
            - --http-port=8080
            - --leader-elect=$(POD_NAME)
          env:
            - name: POD_NAME
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
          ports:
            - name: http
              containerPort: 8080
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 2
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {path: /livez, port: http}
            timeoutSeconds: 5
          resources:
            limits:
              memory: 256Mi
            requests:
              cpu: 10m
              memory: 32Mi
          terminationMessagePolicy: FallbackToLogsOnError
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
