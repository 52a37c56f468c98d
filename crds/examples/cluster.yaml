# Three masters share the keys, each with a replica. `kubectl scale redoubt sharded --replicas 5` makes it five.
apiVersion: redoubt.dev/v1alpha1
kind: Redoubt
metadata:
  name: sharded
spec:
  mode: Cluster
  shards: 3
  resources:
    limits:
      memory: 256Mi
