# Generated from operator/src/api by `make generate`. Do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    helm.sh/resource-policy: keep
  name: redoubts.redoubt.dev
spec:
  group: redoubt.dev
  names:
    kind: Redoubt
    plural: redoubts
    singular: redoubt
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.mode
      name: Mode
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Status
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    - jsonPath: .status.shardStatuses[0].master
      name: Master
      priority: 1
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].message
      name: Message
      priority: 1
      type: string
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: >-
          A Redis-compatible server, with its replicas, its Services and its connection
          Secret.
        properties:
          spec:
            description: The desired state. An empty spec is a working, password-protected server.
            properties:
              config:
                additionalProperties:
                  x-kubernetes-preserve-unknown-fields: true
                description: |-
                  Settings under their redis.conf names. A value is a string, a number or a boolean; a list of those repeats the
                  directive. Settings that the operator owns, such as `port` and `requirepass`, are refused.
                maxProperties: 256
                type: object
              failover:
                description: When a master is replaced. `Standalone` ignores it.
                nullable: true
                properties:
                  downAfter:
                    description: "How long a master may be silent before it is replaced, such as `1500ms`, `10s` or `1m`. Omitted: `3s`."
                    maxLength: 8
                    nullable: true
                    pattern: ^[0-9]{1,6}(ms|s|m)$
                    type: string
                type: object
                x-kubernetes-validations:
                - message: "downAfter is out of range: give from 1s to 5m"
                  rule: "!has(self.downAfter) || !self.downAfter.matches('^[0-9]{1,6}(ms|s|m)$') || (duration(self.downAfter) >= duration('1s') && duration(self.downAfter) <= duration('5m'))"
              image:
                description: "The engine's image. Empty or omitted: the operator's own."
                maxLength: 512
                pattern: ^\S*$
                type: string
              mode:
                default: Standalone
                description: |-
                  How the pods are arranged. `Standalone` is one pod. `Replication` is a master and its replicas, which the
                  operator fails over. In `Sentinel`, sentinels do. It can change in place.
                enum:
                - Standalone
                - Replication
                - Sentinel
                type: string
              podTemplate:
                description: |-
                  A partial pod template, merged over the operator's: labels, annotations, affinity, tolerations, priority, pull
                  secrets, more containers. The engine's container is named `redoubt`.
                type: object
                x-kubernetes-preserve-unknown-fields: true
              replicasPerMaster:
                description: "How many replicas the master has, from 0 to 9. Omitted: 1. `Standalone` ignores it."
                format: int32
                maximum: 9.0
                minimum: 0.0
                nullable: true
                type: integer
              resources:
                description: |-
                  CPU and memory for the engine's container. Unless `config` sets `maxmemory`, that is 75% of the memory limit,
                  and a smaller share of a limit under 256Mi.
                nullable: true
                properties:
                  limits:
                    additionalProperties:
                      maxLength: 32
                      pattern: ^([0-9]+(\.[0-9]*)?|\.[0-9]+)([KMGTPE]i|[numkMGTPE]|[eE][-+]?[0-9]{1,2})?$
                      x-kubernetes-int-or-string: true
                    description: "The most that the container may use, such as `memory: 1Gi`."
                    maxProperties: 16
                    type: object
                  requests:
                    additionalProperties:
                      maxLength: 32
                      pattern: ^([0-9]+(\.[0-9]*)?|\.[0-9]+)([KMGTPE]i|[numkMGTPE]|[eE][-+]?[0-9]{1,2})?$
                      x-kubernetes-int-or-string: true
                    description: "What the scheduler reserves, such as `cpu: 500m`. An omitted request equals its limit."
                    maxProperties: 16
                    type: object
                type: object
              sentinel:
                description: The sentinels. Other modes than `Sentinel` ignore it.
                nullable: true
                properties:
                  quorum:
                    description: "How many sentinels must find the master down. Omitted: more than half."
                    format: int32
                    maximum: 9.0
                    minimum: 1.0
                    nullable: true
                    type: integer
                  replicas:
                    description: "How many sentinels run, from 1 to 9. Omitted: 3. A failover needs more than half of them."
                    format: int32
                    maximum: 9.0
                    minimum: 1.0
                    nullable: true
                    type: integer
                  resources:
                    description: "CPU and memory for each sentinel. Omitted: requests of 10m and 32Mi, and no limit."
                    nullable: true
                    properties:
                      limits:
                        additionalProperties:
                          maxLength: 32
                          pattern: ^([0-9]+(\.[0-9]*)?|\.[0-9]+)([KMGTPE]i|[numkMGTPE]|[eE][-+]?[0-9]{1,2})?$
                          x-kubernetes-int-or-string: true
                        description: "The most that the container may use, such as `memory: 1Gi`."
                        maxProperties: 16
                        type: object
                      requests:
                        additionalProperties:
                          maxLength: 32
                          pattern: ^([0-9]+(\.[0-9]*)?|\.[0-9]+)([KMGTPE]i|[numkMGTPE]|[eE][-+]?[0-9]{1,2})?$
                          x-kubernetes-int-or-string: true
                        description: "What the scheduler reserves, such as `cpu: 500m`. An omitted request equals its limit."
                        maxProperties: 16
                        type: object
                    type: object
                type: object
                x-kubernetes-validations:
                - message: "quorum is more than the number of sentinels: lower it, or raise sentinel.replicas"
                  rule: "!has(self.quorum) || self.quorum <= (has(self.replicas) ? self.replicas : 3)"
              storage:
                description: "A volume for each pod, with the AOF on. Omitted: the data goes with the pod. It cannot be added or removed."
                nullable: true
                properties:
                  size:
                    description: >-
                      The size of each volume, such as `5Gi`. It can grow, if the storage class
                      allows that, and cannot shrink.
                    maxLength: 32
                    pattern: ^([0-9]+(\.[0-9]*)?|\.[0-9]+)([KMGTPE]i|[numkMGTPE]|[eE][-+]?[0-9]{1,2})?$
                    type: string
                  storageClassName:
                    description: "Omitted: the cluster's default class. It cannot change."
                    maxLength: 253
                    nullable: true
                    pattern: ^([a-z0-9]([-.a-z0-9]*[a-z0-9])?)?$
                    type: string
                  whenDeleted:
                    default: Retain
                    description: |-
                      What becomes of the volumes and the generated Secrets when the resource is deleted. After `Retain`, an instance
                      of the same name has the same data and password.
                    enum:
                    - Retain
                    - Delete
                    type: string
                required:
                - size
                type: object
                x-kubernetes-validations:
                - message: "size is less than 1Mi: give it with its unit, such as 5Gi"
                  rule: "!isQuantity(self.size) || !quantity(self.size).isLessThan(quantity('1Mi'))"
                - message: "a volume cannot shrink: keep the size, or copy the data to a new instance with a smaller one"
                  rule: "!quantity(self.size).isLessThan(quantity(oldSelf.size))"
                - message: "a volume cannot change its class: keep it, or copy the data to a new instance of the other class"
                  rule: >-
                    has(self.storageClassName) == has(oldSelf.storageClassName) &&
                    (!has(self.storageClassName) || self.storageClassName == oldSelf.storageClassName)
            type: object
            x-kubernetes-validations:
            - message: "storage cannot be added: copy the data to a new instance, or delete this one to start empty"
              rule: has(oldSelf.storage) || !has(self.storage)
            - message: "storage cannot be removed: keep it, or delete this instance and apply it again without storage"
              rule: has(self.storage) || !has(oldSelf.storage)
          status:
            default:
              observedGeneration: -1
            description: The state that the operator last saw.
            nullable: true
            properties:
              conditions:
                description: "`Ready`, `Reconciling`, `Stalled`, `Degraded` and `Durable`."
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
              observedGeneration:
                default: -1
                description: >-
                  The `metadata.generation` that this status describes. Until the operator has
                  seen the resource it is -1.
                format: int64
                type: integer
              shardStatuses:
                description: >-
                  Who leads each shard. The operator keeps its record of failovers here.
                  `Standalone` has none.
                items:
                  properties:
                    epoch:
                      description: >-
                        The master's `TERM.TURN`. An election starts a term, and a switchover adds a
                        turn.
                      type: string
                    inSync:
                      description: The replicas that are in sync with it.
                      items:
                        type: string
                      type: array
                    leaseMillis:
                      description: The longest lease that the master may hold, which an election waits out.
                      format: int64
                      type: integer
                    master:
                      description: The pod that is the master, or was last.
                      type: string
                    members:
                      description: How many pods the shard has now.
                      format: int32
                      type: integer
                    promotable:
                      description: The replicas that the operator may promote without hearing from the master.
                      items:
                        type: string
                      type: array
                    sentinels:
                      description: How many sentinels decide its failover. Absent while the operator does.
                      format: int32
                      type: integer
                    term:
                      description: The highest term that an election was begun for.
                      format: int64
                      type: integer
                  type: object
                type: array
            type: object
        required:
        - spec
        title: Redoubt
        type: object
        x-kubernetes-validations:
        - message: "the name is part of pod and Service names: choose one of at most 40 characters"
          rule: size(self.metadata.name) <= 40
        - message: "the name becomes a Service's: start it with a letter, and use only a-z, 0-9 and '-'"
          rule: self.metadata.name.matches('^[a-z]([-a-z0-9]*[a-z0-9])?$')
    served: true
    storage: true
    subresources:
      status: {}
