# A master and a replica, which the operator fails over. The Service sessions leads to the master, and sessions-ro to
# the replica.
apiVersion: redoubt.dev/v1alpha1
kind: Redoubt
metadata:
  name: sessions
spec:
  mode: Replication
  resources:
    limits:
      memory: 256Mi
