# A server with a size, settings of its own, and a say in where its pod runs.
apiVersion: redoubt.dev/v1alpha1
kind: Redoubt
metadata:
  name: carts
spec:
  resources:
    requests:
      cpu: 100m
    limits:
      memory: 256Mi
  storage:
    enabled: false # a cache that may start empty after a crash
  config:
    maxmemory-policy: allkeys-lfu
    maxclients: 2000
    timeout: 300
  podTemplate:
    metadata:
      labels:
        team: checkout
    spec:
      nodeSelector:
        kubernetes.io/os: linux
      tolerations:
        - key: dedicated
          value: cache
          effect: NoSchedule
