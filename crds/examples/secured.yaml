# TLS with certificates that the operator makes and renews, and a user who may touch only its own keys.
apiVersion: v1
kind: Secret
metadata:
  name: shop-password
stringData:
  password: replace-me
---
apiVersion: redoubt.dev/v1alpha1
kind: Redoubt
metadata:
  name: secured
spec:
  tls: {enabled: true}
  auth:
    users:
      - name: shop
        rules: "~shop:* +@all -@dangerous"
        passwordSecret: {name: shop-password}
