# A Cluster for clients that know only a single Redis. They connect to the Service `proxied-proxy`.
apiVersion: redoubt.dev/v1alpha1
kind: Redoubt
metadata:
  name: proxied
spec:
  mode: Cluster
  shards: 3
  proxy:
    replicas: 2
    service: {type: NodePort}
