# A cache that stays warm across restarts, and whose volume and password go when it is deleted.
apiVersion: redoubt.dev/v1alpha1
kind: Redoubt
metadata:
  name: pages
spec:
  resources:
    limits:
      memory: 256Mi
  storage:
    size: 1Gi
    whenDeleted: Delete
  config:
    maxmemory-policy: allkeys-lru
