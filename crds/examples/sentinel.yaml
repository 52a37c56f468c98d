# Three sentinels fail this over, even with the operator down. Clients find them through the Secret queue-app.
apiVersion: redoubt.dev/v1alpha1
kind: Redoubt
metadata:
  name: queue
spec:
  mode: Sentinel
  replicasPerMaster: 2
  sentinel:
    replicas: 3
  failover:
    downAfter: 5s
  resources:
    limits:
      memory: 256Mi
  storage:
    size: 1Gi
