# One password-protected server, with a volume. Clients find host, port, password and uri in the Secret cache-app.
apiVersion: redoubt.dev/v1alpha1
kind: Redoubt
metadata:
  name: cache
spec: {}
