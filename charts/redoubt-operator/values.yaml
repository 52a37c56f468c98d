# The image holds the operator and the engine. Instances that set no spec.image run it too.
image:
  repository: localhost/redoubt
  # Empty: the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent

# For the operator's pod. An instance names its own in spec.podTemplate.
imagePullSecrets: []

crds:
  # The CRD is upgraded with the release, and stays when the release is uninstalled.
  install: true

rbac:
  # Lets holders of the built-in admin and edit roles manage Redoubts, and holders of view read them.
  aggregateToDefaultRoles: true

# The cluster's DNS domain, for the names of Services and pods.
clusterDomain: cluster.local

# One of error, warn, info and debug.
logLevel: info

resources:
  requests:
    cpu: 10m
    memory: 32Mi
  limits:
    memory: 256Mi

podLabels: {}
podAnnotations: {}
priorityClassName: ""
nodeSelector: {}
tolerations: []
affinity: {}
