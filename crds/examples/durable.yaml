# A server whose data outlives its pod, and the resource too: applying this again brings back the data and the password.
apiVersion: redoubt.dev/v1alpha1
kind: Redoubt
metadata:
  name: orders
spec:
  resources:
    limits:
      memory: 1Gi # maxmemory is 75% of this
  storage:
    size: 5Gi
  config:
    appendfsync: always # no reply before the write is on the disk; the default is everysec
