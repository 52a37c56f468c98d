# A backup every night, of which the last seven stay. This one goes to a claim that you make; a bucket is safer.
apiVersion: redoubt.dev/v1alpha1
kind: Redoubt
metadata:
  name: ledger
spec:
  backup:
    schedule: "0 3 * * *"
    timeZone: Europe/Paris
    keep: 7
    destination:
      claimName: backups # or url: s3://bucket/prefix, with credentialsSecret: {name: s3}
