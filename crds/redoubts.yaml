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
    - jsonPath: .status.conditions[?(@.type=="Ready")].message
      name: Message
      priority: 1
      type: string
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: A Redis-compatible server, with its Services and its connection Secret.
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
              image:
                description: "The engine's image. Empty or omitted: the operator's own."
                maxLength: 512
                pattern: ^\S*$
                type: string
              mode:
                default: Standalone
                description: How the pods are arranged. `Standalone` is one pod.
                enum:
                - Standalone
                type: string
              podTemplate:
                description: |-
                  A partial pod template, merged over the operator's: labels, annotations, affinity, tolerations, priority, pull
                  secrets, more containers. The engine's container is named `redoubt`.
                type: object
                x-kubernetes-preserve-unknown-fields: true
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
