# The image holds the operator and the engine. Instances that set no spec.image run it too.
image:
  repository: localhost/redoubt
  # Empty: the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent

# For the operator's pod. An instance names its own in spec.podTemplate.
imagePullSecrets: []

# One leads, and the others stand by.
replicas: 2

# The namespaces to serve, each of which must exist. Empty: all. The operator gets permissions in these alone.
namespaces: []

crds:
  # The CRD is upgraded with the release, and stays when the release is uninstalled.
  install: true

rbac:
  # Lets holders of the built-in admin and edit roles manage Redoubts, and holders of view read them.
  aggregateToDefaultRoles: true
  # Lets the operator read Nodes and PersistentVolumes, which takes a ClusterRole even with namespaces. Without that, a
  # lone pod with no volume blocks a drain until you restart it, and a change may be tried outside a volume's zone.
  readNodesAndVolumes: true

# The cluster's DNS domain, for the names of Services and pods. Empty: the operator finds it out.
clusterDomain: ""

# One of error, warn, info and debug.
logLevel: info
# text or json.
logFormat: text

# The first two need the Prometheus Operator's CRDs.
monitoring:
  # Scrapes the operator, and every instance's pods.
  podMonitors: false
  # A PrometheusRule with files/alerts.yaml.
  alerts: false
  # A ConfigMap with files/dashboard.json, labelled for Grafana's sidecar.
  dashboard: false
  # For all of those, such as the label by which your Prometheus selects them.
  labels: {}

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
