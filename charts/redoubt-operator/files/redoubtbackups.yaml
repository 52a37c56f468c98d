# Generated from operator/src/api by `make generate`. Do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    helm.sh/resource-policy: keep
  name: redoubtbackups.redoubt.dev
spec:
  group: redoubt.dev
  names:
    kind: RedoubtBackup
    plural: redoubtbackups
    singular: redoubtbackup
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.instance
      name: Instance
      type: string
    - jsonPath: .status.phase
      name: Phase
      type: string
    - jsonPath: .status.keys
      name: Keys
      type: integer
    - jsonPath: .status.bytes
      name: Bytes
      type: integer
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    - jsonPath: .status.conditions[?(@.type=="Ready")].message
      name: Message
      priority: 1
      type: string
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: One backup of a Redoubt. Deleting it leaves the stored files.
        properties:
          spec:
            description: What to back up. It cannot change.
            properties:
              acceptFall:
                description: |-
                  Says that an earlier fall in keys was meant. Retention then lets the backup from before it go, and `latest`
                  restores this one and later ones.
                type: boolean
              destination:
                description: "Where it goes. Omitted: the instance's `backup.destination`."
                nullable: true
                properties:
                  claimName:
                    description: A PersistentVolumeClaim, in place of a bucket.
                    maxLength: 253
                    minLength: 1
                    type: string
                  credentialsSecret:
                    description: |-
                      The store's credentials and settings, under the names of their usual environment variables. With
                      `serviceAccountName` it may hold settings alone. Omitted: the pod's identity.
                    nullable: true
                    properties:
                      name:
                        description: A Secret in the same namespace.
                        maxLength: 253
                        minLength: 1
                        type: string
                    required:
                    - name
                    type: object
                  endpoint:
                    description: "The address of a compatible store, such as `https://minio.example.com`. Empty or omitted: the cloud's own."
                    maxLength: 512
                    pattern: ^(https?://[^@\s]+)?$
                    type: string
                  region:
                    description: "An S3 bucket's region. Omitted: `AWS_REGION` from the credentials, or else `us-east-1`."
                    maxLength: 64
                    pattern: ^[-a-zA-Z0-9_]*$
                    type: string
                  serviceAccountName:
                    description: The ServiceAccount whose workload identity opens the store.
                    maxLength: 253
                    type: string
                  url:
                    description: "`s3://BUCKET/PREFIX`, `gs://BUCKET/PREFIX` or `az://CONTAINER@ACCOUNT/PREFIX`. The prefix may be left out."
                    maxLength: 512
                    pattern: ^(s3|gs|az)://[^/\s]+(/.*)?$
                    type: string
                type: object
                x-kubernetes-validations:
                - message: give either url or claimName
                  rule: has(self.url) != has(self.claimName)
                - message: "a claim has no endpoint and no credentialsSecret: remove them"
                  rule: "!has(self.claimName) || !(has(self.endpoint) || has(self.credentialsSecret))"
                - message: "only an s3:// url has a region: remove it"
                  rule: "!has(self.region) || (has(self.url) && self.url.startsWith('s3:'))"
              instance:
                description: The name of a Redoubt in the same namespace.
                maxLength: 40
                pattern: ^[a-z]([-a-z0-9]*[a-z0-9])?$
                type: string
            required:
            - instance
            type: object
            x-kubernetes-validations:
            - message: "a backup cannot change: create another"
              rule: self == oldSelf
          status:
            default:
              observedGeneration: -1
            description: How the backup stands.
            nullable: true
            properties:
              bytes:
                description: The size of its RDB files.
                format: int64
                nullable: true
                type: integer
              completionTime:
                description: When it succeeded or failed.
                format: date-time
                nullable: true
                type: string
              conditions:
                description: "`Ready` once it is stored whole, `Reconciling` until then, and `Stalled` if it has failed."
                items:
                  properties:
                    lastTransitionTime:
                      description: When `status` last changed.
                      format: date-time
                      type: string
                    message:
                      description: The cause, for people.
                      type: string
                    observedGeneration:
                      description: The `metadata.generation` that this condition describes.
                      format: int64
                      type: integer
                    reason:
                      description: The cause, as one word for programs.
                      type: string
                    status:
                      description: Whether it holds.
                      enum:
                      - "True"
                      - "False"
                      - Unknown
                      type: string
                    type:
                      description: Which condition this is.
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - observedGeneration
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              destination:
                description: The destination that it went to.
                nullable: true
                properties:
                  claimName:
                    description: A PersistentVolumeClaim, in place of a bucket.
                    maxLength: 253
                    minLength: 1
                    type: string
                  credentialsSecret:
                    description: |-
                      The store's credentials and settings, under the names of their usual environment variables. With
                      `serviceAccountName` it may hold settings alone. Omitted: the pod's identity.
                    nullable: true
                    properties:
                      name:
                        description: A Secret in the same namespace.
                        maxLength: 253
                        minLength: 1
                        type: string
                    required:
                    - name
                    type: object
                  endpoint:
                    description: "The address of a compatible store, such as `https://minio.example.com`. Empty or omitted: the cloud's own."
                    maxLength: 512
                    pattern: ^(https?://[^@\s]+)?$
                    type: string
                  region:
                    description: "An S3 bucket's region. Omitted: `AWS_REGION` from the credentials, or else `us-east-1`."
                    maxLength: 64
                    pattern: ^[-a-zA-Z0-9_]*$
                    type: string
                  serviceAccountName:
                    description: The ServiceAccount whose workload identity opens the store.
                    maxLength: 253
                    type: string
                  url:
                    description: "`s3://BUCKET/PREFIX`, `gs://BUCKET/PREFIX` or `az://CONTAINER@ACCOUNT/PREFIX`. The prefix may be left out."
                    maxLength: 512
                    pattern: ^(s3|gs|az)://[^/\s]+(/.*)?$
                    type: string
                type: object
                x-kubernetes-validations:
                - message: give either url or claimName
                  rule: has(self.url) != has(self.claimName)
                - message: "a claim has no endpoint and no credentialsSecret: remove them"
                  rule: "!has(self.claimName) || !(has(self.endpoint) || has(self.credentialsSecret))"
                - message: "only an s3:// url has a region: remove it"
                  rule: "!has(self.region) || (has(self.url) && self.url.startsWith('s3:'))"
              id:
                description: Its id in the store, for `bootstrap.backup.id`.
                type: string
              keptBeforeFall:
                description: "Of a scheduled backup: the ids of those that retention keeps because the keys fell after them."
                items:
                  type: string
                type: array
              keys:
                description: How many keys it has.
                format: int64
                nullable: true
                type: integer
              location:
                description: The folder of its files.
                type: string
              observedGeneration:
                default: -1
                description: >-
                  The `metadata.generation` that this status describes. Until the operator has
                  seen the resource it is -1.
                format: int64
                type: integer
              oldestKept:
                description: "Of a scheduled backup: the id of the oldest that retention counted towards `keep`."
                type: string
              phase:
                default: Pending
                description: "`Succeeded` and `Failed` are final."
                enum:
                - Pending
                - Running
                - Succeeded
                - Failed
                type: string
              retentionFailure:
                description: "Of a scheduled backup: why older ones could not be removed."
                type: string
              startTime:
                description: When its Job was first started.
                format: date-time
                nullable: true
                type: string
            type: object
        required:
        - spec
        title: RedoubtBackup
        type: object
    served: true
    storage: true
    subresources:
      status: {}
