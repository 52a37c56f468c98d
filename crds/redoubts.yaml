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
    - jsonPath: .status.shards
      name: Shards
      type: integer
    - jsonPath: .status.cluster.slotsToMove
      name: To move
      type: integer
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
            default:
              mode: Standalone
            description: The desired state. An empty spec is a working, password-protected server.
            properties:
              auth:
                description: "Passwords and users. Omitted: one generated password. Changes restart nothing."
                nullable: true
                properties:
                  enabled:
                    description: "Whether the default user needs a password. Omitted: true."
                    nullable: true
                    type: boolean
                  overlap:
                    description: |-
                      How long clients have to follow a change, such as `90s` or `1h`: a replaced password or CA is accepted for that
                      long, and so are plain connections once TLS is turned on. Omitted: `5m`.
                    maxLength: 8
                    type: string
                    x-kubernetes-validations:
                    - message: write a whole number and one unit, such as 90s, 5m or 1h
                      rule: self.matches('^[0-9]{1,6}(s|m|h)$')
                  passwordSecret:
                    description: "The default user's password. Omitted: generated."
                    nullable: true
                    properties:
                      key:
                        description: "Omitted: `password`."
                        maxLength: 253
                        type: string
                      name:
                        description: A Secret in the same namespace.
                        maxLength: 253
                        minLength: 1
                        type: string
                    required:
                    - name
                    type: object
                  rules:
                    description: |-
                      All that the default user may do, as `ACL SETUSER` takes it, such as `~* &* +@all -flushall`, or `-@all` for
                      nothing. Omitted: anything but administration.
                    maxLength: 4096
                    nullable: true
                    type: string
                  users:
                    description: More users, up to 64.
                    items:
                      properties:
                        name:
                          description: >-
                            Letters, digits and `-_.@:`. `default` and names that start with `redoubt-` are
                            taken.
                          maxLength: 64
                          minLength: 1
                          pattern: ^[-_.@:A-Za-z0-9]+$
                          type: string
                        passwordSecret:
                          description: The user's password.
                          properties:
                            key:
                              description: "Omitted: `password`."
                              maxLength: 253
                              type: string
                            name:
                              description: A Secret in the same namespace.
                              maxLength: 253
                              minLength: 1
                              type: string
                          required:
                          - name
                          type: object
                        rules:
                          description: >-
                            What the user may do, as `ACL SETUSER` takes it, such as `~app:* +@all
                            -@dangerous`. It holds no password.
                          maxLength: 4096
                          type: string
                      required:
                      - name
                      - passwordSecret
                      - rules
                      type: object
                    maxItems: 64
                    type: array
                    x-kubernetes-list-map-keys:
                    - name
                    x-kubernetes-list-type: map
                type: object
              backup:
                description: Where backups go, and when they are taken.
                nullable: true
                properties:
                  destination:
                    description: Where backups go.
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
                  enabled:
                    description: "`false` is the same as leaving out `backup`. Omitted: true."
                    nullable: true
                    type: boolean
                  keep:
                    description: "How many scheduled backups stay, from 1 to 1,000. Omitted: 7."
                    format: int32
                    maximum: 1000.0
                    minimum: 1.0
                    nullable: true
                    type: integer
                  schedule:
                    description: "Five cron fields, as a CronJob's, or a form such as `@daily`. Omitted: only a `RedoubtBackup` takes one."
                    maxLength: 256
                    type: string
                  suspend:
                    default: false
                    description: Start no scheduled backup.
                    type: boolean
                  timeZone:
                    description: "The schedule's time zone, such as `Europe/Paris`. Omitted: UTC."
                    maxLength: 64
                    type: string
                type: object
                x-kubernetes-validations:
                - message: "backups need a destination: give one, or set enabled: false"
                  rule: has(self.destination) || (has(self.enabled) && !self.enabled)
              bootstrap:
                description: >-
                  Where a new instance's data comes from. It is read once, and never over data
                  that is there.
                nullable: true
                properties:
                  backup:
                    description: A backup to restore.
                    nullable: true
                    properties:
                      acceptFall:
                        description: Take the latest backup even if over half of the keys had gone before it.
                        type: boolean
                      destination:
                        description: The store to read, in place of `name`.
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
                      file:
                        description: The path of a plain RDB file under the destination, such as `dump.rdb`.
                        maxLength: 512
                        minLength: 1
                        type: string
                      id:
                        description: "A backup's id. Omitted: `latest`."
                        maxLength: 64
                        pattern: ^[a-zA-Z0-9][-a-zA-Z0-9]*$
                        type: string
                      instance:
                        description: "The name of the instance that was backed up. Omitted: this one's."
                        maxLength: 40
                        pattern: ^[a-z][-a-z0-9]*$
                        type: string
                      name:
                        description: A `RedoubtBackup` in the same namespace.
                        maxLength: 253
                        minLength: 1
                        pattern: ^[a-z0-9][-a-z0-9.]*$
                        type: string
                      namespace:
                        description: "The namespace of the instance that was backed up. Omitted: this one's. An `id` is found in any namespace."
                        maxLength: 63
                        pattern: ^[a-z0-9][-a-z0-9]*$
                        type: string
                      optional:
                        default: false
                        description: Start empty if the store answers, and has no backup of the instance.
                        type: boolean
                    type: object
                    x-kubernetes-validations:
                    - message: give either name or destination
                      rule: has(self.name) != has(self.destination)
                    - message: "name and file each say which backup: leave out instance and id"
                      rule: "!(has(self.name) || has(self.file)) || !(has(self.instance) || has(self.id))"
                    - message: "name and file each say which backup: leave out namespace, or give a destination and no file"
                      rule: "!(has(self.name) || has(self.file)) || !has(self.__namespace__)"
                    - message: file is looked for in a destination
                      rule: "!(has(self.name) && has(self.file))"
                    - message: "only `id: latest` can be optional"
                      rule: "!self.optional || !(has(self.name) || has(self.file) || has(self.id) && self.id != 'latest')"
                  import:
                    description: A running Redis or Valkey master to copy. Not for `Cluster`.
                    nullable: true
                    properties:
                      follow:
                        default: false
                        description: >-
                          Keep applying the source's writes, and serve only reads. Turn it off to cut
                          over.
                        type: boolean
                      host:
                        description: The source's DNS name or IP address.
                        maxLength: 253
                        minLength: 1
                        pattern: ^[-a-zA-Z0-9._:]+$
                        type: string
                      passwordSecret:
                        description: Its password.
                        nullable: true
                        properties:
                          key:
                            description: "Omitted: `password`."
                            maxLength: 253
                            type: string
                          name:
                            description: A Secret in the same namespace.
                            maxLength: 253
                            minLength: 1
                            type: string
                        required:
                        - name
                        type: object
                      port:
                        description: "Omitted: 6379."
                        format: int32
                        maximum: 65535.0
                        minimum: 1.0
                        nullable: true
                        type: integer
                      user:
                        description: "An ACL user that may run PSYNC, REPLCONF and INFO. Omitted: the default user."
                        maxLength: 256
                        type: string
                    required:
                    - host
                    type: object
                    x-kubernetes-validations:
                    - message: a user needs its passwordSecret
                      rule: "!has(self.user) || has(self.passwordSecret)"
                type: object
                x-kubernetes-validations:
                - message: give either backup or import
                  rule: has(self.backup) != has(self.__import__)
              config:
                additionalProperties:
                  x-kubernetes-preserve-unknown-fields: true
                description: |-
                  Settings under their redis.conf names. A value is a string, a number or a boolean; a list of those repeats the
                  directive. Settings that the operator owns, such as `port` and `requirepass`, are refused. Most changes
                  restart nothing.
                maxProperties: 256
                type: object
              failover:
                description: When a master is replaced. Not for `Standalone`.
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
              jobs:
                description: >-
                  The Jobs that back up, restore and import. They take labels and placement from
                  `podTemplate`.
                nullable: true
                properties:
                  resources:
                    description: "Omitted: 100m to 1 CPU, and 64Mi of memory plus 32Mi for each shard, fitted to the namespace's limits."
                    nullable: true
                    properties:
                      limits:
                        additionalProperties:
                          maxLength: 32
                          pattern: ^[^eE]*([eE][^0-9]*[0-9]{0,2}[^0-9]*)?$
                          x-kubernetes-int-or-string: true
                          x-kubernetes-validations:
                          - message: write memory as 512Mi or 1Gi, with no B and no space, and CPU as 500m or 2
                            rule: "type(self) == int ? self >= 0 : self >= '.' && self < ':' && isQuantity(self)"
                        description: "The most that the container may use, such as `memory: 1Gi`."
                        maxProperties: 16
                        type: object
                      requests:
                        additionalProperties:
                          maxLength: 32
                          pattern: ^[^eE]*([eE][^0-9]*[0-9]{0,2}[^0-9]*)?$
                          x-kubernetes-int-or-string: true
                          x-kubernetes-validations:
                          - message: write memory as 512Mi or 1Gi, with no B and no space, and CPU as 500m or 2
                            rule: "type(self) == int ? self >= 0 : self >= '.' && self < ':' && isQuantity(self)"
                        description: "What the scheduler reserves, such as `cpu: 500m`. An omitted request equals its limit."
                        maxProperties: 16
                        type: object
                    type: object
                type: object
              mode:
                default: Standalone
                description: |-
                  How the pods are arranged. `Standalone` is one pod. `Replication` is a master and its replicas, which the
                  operator fails over. In `Sentinel`, sentinels do. Those three can change into one another. `Cluster` spreads the
                  keys over `shards` masters, each with its replicas.
                enum:
                - Standalone
                - Replication
                - Sentinel
                - Cluster
                type: string
              podTemplate:
                description: |-
                  A partial pod template, merged over the operator's: labels, annotations, affinity, tolerations, priority, pull
                  secrets, more containers. The engine's container is named `redoubt`.
                type: object
                x-kubernetes-preserve-unknown-fields: true
              proxy:
                description: |-
                  Proxies that look like one server in any mode, for clients that know neither Cluster nor Sentinel, or cannot
                  reach the pods. `{enabled: true}` is enough.
                nullable: true
                properties:
                  enabled:
                    default: true
                    description: "`false` is the same as leaving out `proxy`."
                    nullable: true
                    type: boolean
                  replicas:
                    default: 2
                    description: How many proxies run, from 0 to 9.
                    format: int32
                    maximum: 9.0
                    minimum: 0.0
                    nullable: true
                    type: integer
                  resources:
                    description: |-
                      CPU and memory for each proxy, which uses one core at most. Its buffers get half of a memory limit. Omitted:
                      requests of 100m and 64Mi, and no limit.
                    nullable: true
                    properties:
                      limits:
                        additionalProperties:
                          maxLength: 32
                          pattern: ^[^eE]*([eE][^0-9]*[0-9]{0,2}[^0-9]*)?$
                          x-kubernetes-int-or-string: true
                          x-kubernetes-validations:
                          - message: write memory as 512Mi or 1Gi, with no B and no space, and CPU as 500m or 2
                            rule: "type(self) == int ? self >= 0 : self >= '.' && self < ':' && isQuantity(self)"
                        description: "The most that the container may use, such as `memory: 1Gi`."
                        maxProperties: 16
                        type: object
                      requests:
                        additionalProperties:
                          maxLength: 32
                          pattern: ^[^eE]*([eE][^0-9]*[0-9]{0,2}[^0-9]*)?$
                          x-kubernetes-int-or-string: true
                          x-kubernetes-validations:
                          - message: write memory as 512Mi or 1Gi, with no B and no space, and CPU as 500m or 2
                            rule: "type(self) == int ? self >= 0 : self >= '.' && self < ':' && isQuantity(self)"
                        description: "What the scheduler reserves, such as `cpu: 500m`. An omitted request equals its limit."
                        maxProperties: 16
                        type: object
                    type: object
                  service:
                    description: The Service `NAME-proxy`.
                    nullable: true
                    properties:
                      allowAnonymous:
                        description: >-
                          Permits another type than `ClusterIP` while `auth.enabled` is false, which lets
                          anyone in who can reach it.
                        type: boolean
                      annotations:
                        additionalProperties:
                          type: string
                        description: Its annotations, such as those that a load balancer reads.
                        type: object
                      type:
                        default: ClusterIP
                        description: The Service's type.
                        enum:
                        - ClusterIP
                        - NodePort
                        - LoadBalancer
                        type: string
                    type: object
                type: object
              replicasPerMaster:
                description: "How many replicas each master has, from 0 to 9. Omitted: 1. Not for `Standalone`."
                format: int32
                maximum: 9.0
                minimum: 0.0
                nullable: true
                type: integer
              resources:
                description: |-
                  CPU and memory for the engine's container. Unless `config` sets `maxmemory`, that is 75% of the memory limit,
                  and a smaller share of a limit under 192Mi.
                nullable: true
                properties:
                  limits:
                    additionalProperties:
                      maxLength: 32
                      pattern: ^[^eE]*([eE][^0-9]*[0-9]{0,2}[^0-9]*)?$
                      x-kubernetes-int-or-string: true
                      x-kubernetes-validations:
                      - message: write memory as 512Mi or 1Gi, with no B and no space, and CPU as 500m or 2
                        rule: "type(self) == int ? self >= 0 : self >= '.' && self < ':' && isQuantity(self)"
                    description: "The most that the container may use, such as `memory: 1Gi`."
                    maxProperties: 16
                    type: object
                  requests:
                    additionalProperties:
                      maxLength: 32
                      pattern: ^[^eE]*([eE][^0-9]*[0-9]{0,2}[^0-9]*)?$
                      x-kubernetes-int-or-string: true
                      x-kubernetes-validations:
                      - message: write memory as 512Mi or 1Gi, with no B and no space, and CPU as 500m or 2
                        rule: "type(self) == int ? self >= 0 : self >= '.' && self < ':' && isQuantity(self)"
                    description: "What the scheduler reserves, such as `cpu: 500m`. An omitted request equals its limit."
                    maxProperties: 16
                    type: object
                type: object
              sentinel:
                description: The sentinels. Only for `Sentinel`.
                nullable: true
                properties:
                  enabled:
                    description: If given, it must say whether `mode` is `Sentinel`, which is what starts them.
                    nullable: true
                    type: boolean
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
                          pattern: ^[^eE]*([eE][^0-9]*[0-9]{0,2}[^0-9]*)?$
                          x-kubernetes-int-or-string: true
                          x-kubernetes-validations:
                          - message: write memory as 512Mi or 1Gi, with no B and no space, and CPU as 500m or 2
                            rule: "type(self) == int ? self >= 0 : self >= '.' && self < ':' && isQuantity(self)"
                        description: "The most that the container may use, such as `memory: 1Gi`."
                        maxProperties: 16
                        type: object
                      requests:
                        additionalProperties:
                          maxLength: 32
                          pattern: ^[^eE]*([eE][^0-9]*[0-9]{0,2}[^0-9]*)?$
                          x-kubernetes-int-or-string: true
                          x-kubernetes-validations:
                          - message: write memory as 512Mi or 1Gi, with no B and no space, and CPU as 500m or 2
                            rule: "type(self) == int ? self >= 0 : self >= '.' && self < ':' && isQuantity(self)"
                        description: "What the scheduler reserves, such as `cpu: 500m`. An omitted request equals its limit."
                        maxProperties: 16
                        type: object
                    type: object
                type: object
                x-kubernetes-validations:
                - message: "quorum is more than the number of sentinels: lower it, or raise sentinel.replicas"
                  rule: "!has(self.quorum) || self.quorum <= (has(self.replicas) ? self.replicas : 3)"
              service:
                description: The Service that has the instance's name.
                nullable: true
                properties:
                  allowAnonymous:
                    description: >-
                      Permits another type than `ClusterIP` while `auth.enabled` is false, which lets
                      anyone in who can reach it.
                    type: boolean
                  annotations:
                    additionalProperties:
                      type: string
                    description: Its annotations, such as those that a load balancer reads.
                    type: object
                  type:
                    default: ClusterIP
                    description: The Service's type.
                    enum:
                    - ClusterIP
                    - NodePort
                    - LoadBalancer
                    type: string
                type: object
              shards:
                description: |-
                  How many masters share the slots, from 1 to 100. Required in `Cluster`, and refused in other modes.
                  `kubectl scale` sets it.
                format: int32
                maximum: 100.0
                minimum: 1.0
                nullable: true
                type: integer
              storage:
                description: |-
                  A volume for each pod, with the AOF on. Omitted: a new instance gets volumes, and one that runs keeps what it
                  has. Every change keeps the data.
                nullable: true
                properties:
                  enabled:
                    default: true
                    description: With `false` there are no volumes, and the data goes with the last pod.
                    type: boolean
                  size:
                    description: |-
                      The size of each volume, such as `5Gi`. Omitted: four times the memory limit in whole GiB, or 8Gi without a
                      limit. A larger size grows the volumes, and a smaller one moves the data to new ones.
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - message: write a size as 500Mi or 5Gi, with no B and no space
                      rule: >-
                        self.matches(r'^([0-9]+(\.[0-9]*)?|\.[0-9]+)([KMGTPE]i|[numkMGTPE]|[eE][-+]?[0-9]{1,2})?$')
                    - message: "size is less than 1Mi: give it with its unit, such as 5Gi"
                      rule: "!self.matches(r'^([0-9]+(\\.[0-9]*)?|\\.[0-9]+)([KMGTPE]i|[numkMGTPE]|[eE][-+]?[0-9]{1,2})?$') || !quantity(self).isLessThan(quantity('1Mi'))"
                  storageClassName:
                    description: |-
                      Another class moves the data to new volumes. Omitted: new volumes get the cluster's default class, and those
                      that exist stay.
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
                type: object
              tls:
                description: "Encrypts every connection; `{enabled: true}` is enough. Adding it, removing it and renewals restart nothing."
                nullable: true
                properties:
                  clientCertificates:
                    default: false
                    description: Whether each client must show a certificate from the same CA.
                    nullable: true
                    type: boolean
                  enabled:
                    default: true
                    description: "`false` is the same as leaving out `tls`."
                    nullable: true
                    type: boolean
                  secretName:
                    description: |-
                      A Secret with `tls.crt`, `tls.key` and `ca.crt`, as cert-manager makes them. Omitted: the operator makes a CA and
                      certificates, and renews them.
                    maxLength: 253
                    type: string
                type: object
            type: object
            x-kubernetes-validations:
            - message: "mode Standalone, the default, has no replicas: set mode to Replication, or remove replicasPerMaster"
              optionalOldSelf: true
              rule: "!(self.mode == 'Standalone' && has(self.replicasPerMaster) && self.replicasPerMaster > 0) || (oldSelf.hasValue() && has(oldSelf.value().replicasPerMaster) && oldSelf.value().replicasPerMaster > 0)"
            - message: "mode Standalone, the default, never fails over: set mode to Replication, or remove failover"
              optionalOldSelf: true
              rule: "!(self.mode == 'Standalone' && has(self.failover)) || (oldSelf.hasValue() && has(oldSelf.value().failover))"
            - message: "only mode Sentinel has sentinels: set mode to Sentinel, or remove sentinel"
              optionalOldSelf: true
              rule: "!(self.mode != 'Sentinel' && has(self.sentinel) && (!has(self.sentinel.enabled) || self.sentinel.enabled)) || (oldSelf.hasValue() && has(oldSelf.value().sentinel) && (!has(oldSelf.value().sentinel.enabled) || oldSelf.value().sentinel.enabled))"
            - message: "mode Sentinel always has sentinels: set mode to Replication, or remove sentinel.enabled"
              rule: >-
                self.mode != 'Sentinel' || !has(self.sentinel) || !has(self.sentinel.enabled)
                || self.sentinel.enabled
            - message: "with auth.enabled false, anyone who reaches this service from outside the cluster has all the data: remove auth.enabled, use type ClusterIP, or set service.allowAnonymous to true"
              optionalOldSelf: true
              rule: "!(has(self.auth) && has(self.auth.enabled) && !self.auth.enabled && has(self.service) && self.service.type != 'ClusterIP' && !(has(self.service.allowAnonymous) && self.service.allowAnonymous)) || (oldSelf.hasValue() && has(oldSelf.value().auth) && has(oldSelf.value().auth.enabled) && !oldSelf.value().auth.enabled && has(oldSelf.value().service) && oldSelf.value().service.type != 'ClusterIP' && !(has(oldSelf.value().service.allowAnonymous) && oldSelf.value().service.allowAnonymous) && oldSelf.value().service.type == self.service.type)"
            - message: "with auth.enabled false, anyone who reaches this proxy.service from outside the cluster has all the data: remove auth.enabled, use type ClusterIP, or set proxy.service.allowAnonymous to true"
              optionalOldSelf: true
              rule: "!(has(self.auth) && has(self.auth.enabled) && !self.auth.enabled && has(self.proxy) && (!has(self.proxy.enabled) || self.proxy.enabled) && has(self.proxy.service) && self.proxy.service.type != 'ClusterIP' && !(has(self.proxy.service.allowAnonymous) && self.proxy.service.allowAnonymous)) || (oldSelf.hasValue() && has(oldSelf.value().auth) && has(oldSelf.value().auth.enabled) && !oldSelf.value().auth.enabled && has(oldSelf.value().proxy) && (!has(oldSelf.value().proxy.enabled) || oldSelf.value().proxy.enabled) && has(oldSelf.value().proxy.service) && oldSelf.value().proxy.service.type != 'ClusterIP' && !(has(oldSelf.value().proxy.service.allowAnonymous) && oldSelf.value().proxy.service.allowAnonymous) && oldSelf.value().proxy.service.type == self.proxy.service.type)"
            - message: "mode Cluster needs shards: say how many, such as 3"
              rule: self.mode != 'Cluster' || has(self.shards)
            - message: "only mode Cluster has shards: remove them, or make a new instance in that mode"
              rule: self.mode == 'Cluster' || !has(self.shards)
            - message: "mode cannot change to or from Cluster: copy the data to a new instance of another name"
              rule: (self.mode == 'Cluster') == (oldSelf.mode == 'Cluster')
            - message: "a Cluster cannot import: import into another mode, back that up, and restore the backup here"
              rule: >-
                self.mode != 'Cluster' || !has(self.bootstrap) ||
                !has(self.bootstrap.__import__)
          status:
            default:
              observedGeneration: -1
            description: The state that the operator last saw.
            nullable: true
            properties:
              awaitsData:
                description: The servers keep writers out, because a restore or an import has yet to finish.
                type: boolean
              backup:
                description: How its backups stand.
                nullable: true
                properties:
                  failure:
                    description: Why a later one failed.
                    type: string
                  lastScheduleTime:
                    description: The last time in the schedule for which a backup was started.
                    format: date-time
                    nullable: true
                    type: string
                  lastSuccess:
                    description: The last `RedoubtBackup` that succeeded.
                    type: string
                  lastSuccessTime:
                    description: When that ended.
                    format: date-time
                    nullable: true
                    type: string
                  oldestKept:
                    description: >-
                      The id of the oldest scheduled backup that counted towards `keep` when
                      retention last succeeded.
                    type: string
                  retentionFailure:
                    description: Why retention has failed since.
                    type: string
                  running:
                    description: The `RedoubtBackup` that is being taken.
                    type: string
                type: object
              bootstrap:
                description: How `spec.bootstrap` stands.
                nullable: true
                properties:
                  lagBytes:
                    description: "While it is `Following`: how many bytes of the source's stream it lacks."
                    format: int64
                    nullable: true
                    type: integer
                  message:
                    description: What is happening, or what was done.
                    type: string
                  phase:
                    default: Copying
                    description: "`Complete` is final, and also what an instance that had data already gets."
                    enum:
                    - Copying
                    - Following
                    - Failing
                    - Opening
                    - Complete
                    type: string
                type: object
              cluster:
                description: Only in `Cluster`.
                nullable: true
                properties:
                  authority:
                    description: >-
                      Who decides failover. While it is `Returning`, the nodes are being told that
                      the operator does.
                    enum:
                    - Operator
                    - Cluster
                    - Returning
                    type: string
                  generation:
                    description: The version of the list of members that the nodes are given.
                    format: int64
                    type: integer
                  slotsToMove:
                    description: How many slots must still move before the shards have even shares.
                    format: int32
                    type: integer
                required:
                - authority
                - generation
                - slotsToMove
                type: object
              clusterDomain:
                description: The DNS domain of its names, unless that is `cluster.local`.
                nullable: true
                type: string
              conditions:
                description: "`Ready`, `Reconciling`, `Stalled`, `Degraded` and `Durable`; with replicas, `Spread`; once a backup has ended, `BackupSucceeded`."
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
              hasVolumes:
                description: Whether it has volumes, which is what it keeps while `spec.storage` is omitted.
                nullable: true
                type: boolean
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
                    absent:
                      description: >-
                        Its pods that have no vote until they answer again, so that the rest of the
                        cluster has a majority.
                      items:
                        type: string
                      type: array
                    enrolled:
                      description: How many of its pods have joined the cluster.
                      format: int32
                      type: integer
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
                    slots:
                      description: How many slots it owns, in `Cluster`.
                      format: int32
                      type: integer
                    term:
                      description: The highest term that an election was begun for.
                      format: int64
                      type: integer
                  type: object
                type: array
              shards:
                description: >-
                  How many shards a `Cluster` has now, with those that are still being filled or
                  drained.
                format: int32
                type: integer
              switchover:
                description: The latest request by the annotation `redoubt.dev/switchover`.
                nullable: true
                properties:
                  epochs:
                    description: >-
                      Each shard's epoch when it was seen, or nothing if it had no replica. A shard
                      in another epoch has switched.
                    items:
                      type: string
                    type: array
                  request:
                    description: The annotation's value.
                    type: string
                required:
                - epochs
                - request
                type: object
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
      scale:
        specReplicasPath: .spec.shards
        statusReplicasPath: .status.shards
      status: {}
