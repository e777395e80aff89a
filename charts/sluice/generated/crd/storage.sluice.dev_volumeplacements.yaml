---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    controller-gen.kubebuilder.io/version: v0.23.0
  name: volumeplacements.storage.sluice.dev
spec:
  group: storage.sluice.dev
  names:
    categories:
    - sluice
    kind: VolumePlacement
    listKind: VolumePlacementList
    plural: volumeplacements
    shortNames:
    - vp
    singular: volumeplacement
  scope: Cluster
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.claim.namespace
      name: Namespace
      type: string
    - jsonPath: .spec.claim.name
      name: Claim
      type: string
    - jsonPath: .spec.size
      name: Size
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Replicated")].status
      name: Replicated
      type: string
    - jsonPath: .status.holder.node
      name: Holder
      type: string
    - jsonPath: .status.epoch
      name: Epoch
      type: integer
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: |-
          VolumePlacement records where a volume's data is and who may write it. It is
          to a QoSVolume what a PersistentVolume is to a claim, and is written by
          Sluice alone. Its name is the CSI volume ID.
        properties:
          apiVersion:
            description: |-
              APIVersion defines the versioned schema of this representation of an object.
              Servers should convert recognized schemas to the latest internal value, and
              may reject unrecognized values.
              More info: https://git.k8s.io/community/contributors/devel/sig-architecture/api-conventions.md#resources
            type: string
          kind:
            description: |-
              Kind is a string value representing the REST resource this object represents.
              Servers may infer this from the endpoint the client submits requests to.
              Cannot be updated.
              In CamelCase.
              More info: https://git.k8s.io/community/contributors/devel/sig-architecture/api-conventions.md#types-kinds
            type: string
          metadata:
            type: object
          spec:
            description: Spec is the controller's decision.
            properties:
              abandonedAttempts:
                description: |-
                  AbandonedAttempts counts the times that reservations were taken and not
                  used. Raising it ends the generation to which they belong, so that they can
                  be given back safely.
                format: int64
                type: integer
              claim:
                description: Claim is the PersistentVolumeClaim for which the volume
                  was made.
                properties:
                  name:
                    type: string
                  namespace:
                    type: string
                  uid:
                    description: |-
                      UID is a type that holds unique ID values, including UUIDs.  Because we
                      don't ONLY use UUIDs, this is an alias to string.  Being a type captures
                      intent and helps make sure that UIDs and names do not get conflated.
                    type: string
                required:
                - name
                - namespace
                type: object
              contract:
                description: Contract is the contract in force, or before admission
                  the one asked for.
                properties:
                  admission:
                    default: Firm
                    description: |-
                      Admission is Firm, for floors that are set aside or refused, or Soft, for
                      floors that are admitted even where there is no room for them and are
                      served after all Firm ones. The size must fit either way.
                    enum:
                    - Firm
                    - Soft
                    type: string
                  availability:
                    description: |-
                      Availability is the percentage of the time, such as 99.99, for which some
                      replica must be at hand. Sluice adds replicas, up to replicas.max, to reach it.
                    exclusiveMaximum: true
                    exclusiveMinimum: true
                    maximum: 100
                    minimum: 0
                    type: number
                  backendSelector:
                    description: |-
                      BackendSelector chooses, by their labels, the StorageBackends on which
                      replicas may be placed. If it is left out, any disk will do. A bucket must be
                      asked for by a label that it has, unless it has anyVolume set. A disk backend
                      counts as having the label node.storage.sluice.dev/NODE, with an empty value.
                    properties:
                      matchExpressions:
                        description: matchExpressions is a list of label selector
                          requirements. The requirements are ANDed.
                        items:
                          description: |-
                            A label selector requirement is a selector that contains values, a key, and an operator that
                            relates the key and values.
                          properties:
                            key:
                              description: key is the label key that the selector
                                applies to.
                              type: string
                            operator:
                              description: |-
                                operator represents a key's relationship to a set of values.
                                Valid operators are In, NotIn, Exists and DoesNotExist.
                              type: string
                            values:
                              description: |-
                                values is an array of string values. If the operator is In or NotIn,
                                the values array must be non-empty. If the operator is Exists or DoesNotExist,
                                the values array must be empty. This array is replaced during a strategic
                                merge patch.
                              items:
                                type: string
                              type: array
                              x-kubernetes-list-type: atomic
                          required:
                          - key
                          - operator
                          type: object
                        type: array
                        x-kubernetes-list-type: atomic
                      matchLabels:
                        additionalProperties:
                          type: string
                        description: |-
                          matchLabels is a map of {key,value} pairs. A single {key,value} in the matchLabels
                          map is equivalent to an element of matchExpressions, whose key field is "key", the
                          operator is "In", and the values array contains only "value". The requirements are ANDed.
                        type: object
                    type: object
                    x-kubernetes-map-type: atomic
                  bandwidth:
                    description: Bandwidth is in bytes a second, reads and writes
                      together.
                    properties:
                      limit:
                        anyOf:
                        - type: integer
                        - type: string
                        description: Limit is the ceiling, such as 50Mi. If it is
                          left out there is none.
                        pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                        x-kubernetes-int-or-string: true
                        x-kubernetes-validations:
                        - message: must be from 4Ki to 1Ti bytes a second, such as
                            50Mi or 50M; a bare number is bytes, and a small m a thousandth.
                            Leave it out for no ceiling
                          rule: isQuantity(string(self)) && quantity(string(self)).compareTo(quantity('4Ki'))
                            >= 0 && quantity(string(self)).compareTo(quantity('1Ti'))
                            <= 0
                      reserved:
                        anyOf:
                        - type: integer
                        - type: string
                        description: |-
                          Reserved is the floor, such as 20Mi. The volume is admitted only where
                          this much can be set aside for it.
                        pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                        x-kubernetes-int-or-string: true
                        x-kubernetes-validations:
                        - message: must be from 0 to 1Ti bytes a second, such as 20Mi
                            or 20M; a small m is a thousandth, and megabytes are M
                            or Mi
                          rule: isQuantity(string(self)) && (sign(quantity(string(self)))
                            == 0 || quantity(string(self)).compareTo(quantity('1'))
                            >= 0) && quantity(string(self)).compareTo(quantity('1Ti'))
                            <= 0
                    type: object
                    x-kubernetes-validations:
                    - fieldPath: .reserved
                      message: bandwidth.reserved must not be above bandwidth.limit
                      rule: '!has(self.reserved) || !has(self.limit) || quantity(string(self.reserved)).compareTo(quantity(string(self.limit)))
                        <= 0'
                  iops:
                    description: IOPS is in requests a second, reads and writes together.
                    properties:
                      limit:
                        description: Limit is the ceiling. If it is left out there
                          is none.
                        format: int64
                        maximum: 1000000000
                        minimum: 1
                        type: integer
                      reserved:
                        description: |-
                          Reserved is the floor. The volume is admitted only where this many can be
                          set aside for it.
                        format: int64
                        maximum: 1000000000
                        minimum: 0
                        type: integer
                    type: object
                    x-kubernetes-validations:
                    - fieldPath: .reserved
                      message: iops.reserved must not be above iops.limit
                      rule: '!has(self.reserved) || !has(self.limit) || self.reserved
                        <= self.limit'
                  latency:
                    description: |-
                      Latency is a target, such as 99 percent within 10ms. Sluice chooses the
                      cheapest backends, and the cheapest way to read from them, that keep it.
                    properties:
                      percentile:
                        description: Percentile is a percentage of requests, such
                          as 99 or 99.9.
                        exclusiveMinimum: true
                        maximum: 100
                        minimum: 0
                        type: number
                      within:
                        description: Within is a time, such as 10ms or 1.5s.
                        maxLength: 32
                        x-kubernetes-int-or-string: true
                        x-kubernetes-validations:
                        - message: 'must be a time from 1us to 1h, with its unit:
                            for 5 milliseconds, write 5ms'
                          rule: type(self) in [string] && (self.endsWith('s') || self.endsWith('m')
                            || self.endsWith('h')) && duration(self) >= duration('1us')
                            && duration(self) <= duration('1h')
                    required:
                    - percentile
                    - within
                    type: object
                  readPercent:
                    description: |-
                      ReadPercent is the part of the volume's I/O that is reads. A write costs every
                      replica and a read only one, so stating it reserves less on each backend.
                      If it is left out, each backend reserves the whole floor.
                    format: int32
                    maximum: 100
                    minimum: 0
                    type: integer
                  replicas:
                    default: {}
                    description: Replicas is how many copies are kept, each on a different
                      node.
                    properties:
                      max:
                        description: |-
                          Max is the most that availability, latency and a ReadOnlyMany volume's readers
                          may call for, and is 8 when left out. A replica that is moved or replaced
                          is kept beyond that until its successor is in sync.
                        format: int32
                        maximum: 8
                        minimum: 1
                        type: integer
                      min:
                        default: 2
                        description: Min is the least number of replicas that is kept
                          in sync.
                        format: int32
                        maximum: 8
                        minimum: 1
                        type: integer
                    type: object
                    x-kubernetes-validations:
                    - fieldPath: .min
                      message: replicas.min must not be above replicas.max; it is
                        2 when left out
                      rule: '!has(self.max) || self.min <= self.max'
                  weight:
                    default: 100
                    description: |-
                      Weight is the volume's part, against other volumes' weights, of what a
                      backend has left once floors are served.
                    format: int32
                    maximum: 10000
                    minimum: 1
                    type: integer
                type: object
              copies:
                description: |-
                  Copies is the number of replicas to keep in sync, where the contract calls
                  for more than its replicas.min.
                format: int32
                type: integer
              cuts:
                description: Cuts are the copies of this volume that are not yet whole.
                items:
                  description: CutRequest asks the holder of a volume's epoch for
                    a cut, and its replicas to keep it.
                  properties:
                    for:
                      description: For is the name of the VolumePlacement that is
                        to be filled.
                      type: string
                    uid:
                      description: UID is that placement's.
                      type: string
                  required:
                  - for
                  - uid
                  type: object
                maxItems: 8
                type: array
                x-kubernetes-list-map-keys:
                - uid
                x-kubernetes-list-type: map
              erase:
                description: |-
                  Erase lets the images of a deleted placement be removed. It is set once its
                  claim or snapshot has been deleted under the policy Delete, or someone has deleted
                  this very object and nothing names it. Deleting a CRD never sets it.
                type: boolean
              fsType:
                description: FSType is the filesystem to make and to mount. A Block
                  volume has none.
                enum:
                - ext4
                - xfs
                type: string
              grants:
                description: Grants answers status.requests.
                items:
                  description: |-
                    Grant is the controller's answer to a Request. It is about the floor alone, and
                    does not keep a writer and readers apart.
                  properties:
                    access:
                      description: Access is what a node wants of a ReadOnlyMany volume.
                      enum:
                      - Read
                      - Write
                      type: string
                    backend:
                      description: |-
                        Backend carries a reader's floor, and is the one to read from. It may
                        change, and is empty while a reader whose replica has gone fits on no other.
                        A writer's floor is on every replica, so its grant names none.
                      type: string
                    id:
                      type: string
                    node:
                      description: Node, ID, Access and Since are the request's.
                      type: string
                    reason:
                      description: Reason is the refusal's, as the Admitted condition
                        would give it.
                      type: string
                    refusal:
                      description: Refusal is present while the floor cannot be reserved,
                        and says why.
                      type: string
                    since:
                      format: date-time
                      type: string
                  required:
                  - access
                  - id
                  - node
                  - since
                  type: object
                maxItems: 256
                type: array
                x-kubernetes-list-map-keys:
                - node
                x-kubernetes-list-type: map
              history:
                description: History is what is remembered of earlier moves.
                properties:
                  changedAt:
                    description: ChangedAt is when load last moved it, or it last
                      lost a cold replica.
                    format: date-time
                    type: string
                  coldSince:
                    description: ColdSince is since when the volume has had a replica
                      to spare.
                    format: date-time
                    type: string
                  failures:
                    description: Failures are the latest copies that were given up.
                    items:
                      description: FailedCopy is a destination that died or filled
                        up.
                      properties:
                        backend:
                          type: string
                        retryAt:
                          description: RetryAt is when the backend may be tried again.
                          format: date-time
                          type: string
                        why:
                          description: Why follows the backend's name.
                          type: string
                      required:
                      - backend
                      - retryAt
                      - why
                      type: object
                    maxItems: 8
                    type: array
                    x-kubernetes-list-map-keys:
                    - backend
                    x-kubernetes-list-type: map
                  patienceSeconds:
                    description: PatienceSeconds is how long it has learned to wait
                      before either.
                    format: int64
                    type: integer
                type: object
              holdSeconds:
                description: HoldSeconds is how long a reader usually keeps the volume.
                  Bids weigh it.
                format: int64
                type: integer
              lastEdit:
                description: LastEdit is the latest version of the QoSVolume that
                  has been taken in.
                properties:
                  generation:
                    format: int64
                    type: integer
                  uid:
                    description: |-
                      UID is a type that holds unique ID values, including UUIDs.  Because we
                      don't ONLY use UUIDs, this is an alias to string.  Being a type captures
                      intent and helps make sure that UIDs and names do not get conflated.
                    type: string
                required:
                - generation
                - uid
                type: object
              move:
                description: Move is the copy that is under way, for a drain or to
                  shed load.
                properties:
                  cause:
                    description: Cause is Drain or Load.
                    enum:
                    - Drain
                    - Load
                    type: string
                  from:
                    description: From is the backend that is to be relieved.
                    type: string
                  keepSource:
                    description: KeepSource leaves the replica at From in place, so
                      that the volume gains replicas.
                    type: boolean
                  to:
                    description: To are the backends that get a copy. There is none
                      if the other replicas will do.
                    items:
                      type: string
                    maxItems: 8
                    type: array
                    x-kubernetes-list-type: atomic
                  why:
                    description: Why gives the figures that led to it.
                    type: string
                required:
                - cause
                - from
                - why
                type: object
              placedFor:
                description: |-
                  PlacedFor is the UID that this object had when it was admitted. One with
                  another UID has been restored from a copy, and its images are not new.
                type: string
              preferredNode:
                description: PreferredNode gets a replica at admission, if the contract
                  is kept as well with it.
                type: string
              readOnlyMany:
                description: |-
                  ReadOnlyMany is set for a volume that either one node writes or many read.
                  Its floors are reserved for each attach, as Grants says.
                type: boolean
              recovery:
                description: |-
                  Recovery is a copy of the claim, the PersistentVolume or the snapshot, and of the
                  backends. It is kept beside each replica, for `sluice recover`.
                type: object
                x-kubernetes-preserve-unknown-fields: true
              replicas:
                description: |-
                  Replicas are the backends that are to hold the data. It is empty until
                  the volume is admitted.
                items:
                  description: ReplicaLocation says where one replica is kept.
                  properties:
                    address:
                      description: Address is the host and port at which that node's
                        agent serves replicas.
                      type: string
                    backend:
                      description: Backend is the name of a StorageBackend.
                      type: string
                    cost:
                      description: Cost is the backend's prices.
                      properties:
                        read:
                          description: Read is the price of a million read requests.
                          maximum: 1000000000
                          minimum: 0
                          type: number
                        storage:
                          description: Storage is the price of a GiB for a month of
                            730 hours.
                          maximum: 1000000000
                          minimum: 0
                          type: number
                        write:
                          description: Write is the price of a million write requests.
                          maximum: 1000000000
                          minimum: 0
                          type: number
                      type: object
                    extra:
                      description: |-
                        Extra marks a replica beyond those that keep the contract: a move's copy, or
                        one that was added for readers. Engines treat it like any other.
                      type: boolean
                    floor:
                      description: Floor is what is reserved for the replica on its
                        backend.
                      properties:
                        bytesPerSecond:
                          format: int64
                          type: integer
                        iops:
                          format: int64
                          type: integer
                      type: object
                    forsaken:
                      description: |-
                        Forsaken marks an extra replica that was given up while its disk was away. It has no
                        reservation, and is listed only until its agent has removed the image.
                      type: boolean
                    latency:
                      description: Latency is the backend's table, if the volume has
                        a latency target.
                      items:
                        description: |-
                          Latency says that a percentile of requests is answered within a time. The time
                          is for a request of up to 128 KiB, and n times as long for one n times that size.
                        properties:
                          percentile:
                            description: Percentile is a percentage of requests, such
                              as 99 or 99.9.
                            exclusiveMinimum: true
                            maximum: 100
                            minimum: 0
                            type: number
                          within:
                            description: Within is a time, such as 10ms or 1.5s.
                            maxLength: 32
                            x-kubernetes-int-or-string: true
                            x-kubernetes-validations:
                            - message: 'must be a time from 1us to 1h, with its unit:
                                for 5 milliseconds, write 5ms'
                              rule: type(self) in [string] && (self.endsWith('s')
                                || self.endsWith('m') || self.endsWith('h')) && duration(self)
                                >= duration('1us') && duration(self) <= duration('1h')
                        required:
                        - percentile
                        - within
                        type: object
                      maxItems: 16
                      type: array
                      x-kubernetes-list-type: atomic
                    node:
                      description: Node is the backend's node. An S3 backend has none.
                      type: string
                    retiring:
                      description: |-
                        Retiring asks the epoch's holder to take the replica out of the in-sync
                        set and to stop using it. Its image is removed once it is out.
                      type: boolean
                    s3:
                      description: S3 is set for a replica in a bucket. The controller
                        makes and removes its image.
                      properties:
                        bucket:
                          description: Name is the bucket's. It must exist, and honour
                            conditional writes.
                          maxLength: 63
                          pattern: ^[a-z0-9][a-z0-9.-]+[a-z0-9]$
                          type: string
                        caBundle:
                          description: |-
                            CABundle is certificates in PEM, not in base64. The server's, and an https proxy's,
                            must lead to one of them. If it is left out, the public CAs are trusted.
                          maxLength: 8192
                          type: string
                          x-kubernetes-validations:
                          - message: must be certificates in PEM, not in base64, and
                              with no private key
                            rule: self.contains('-----BEGIN CERTIFICATE-----') &&
                              !self.contains('PRIVATE KEY')
                        endpoint:
                          description: |-
                            Endpoint is the server's URL, addressed path-style. If it is left out, it is
                            that of AWS in the region.
                          maxLength: 1024
                          type: string
                          x-kubernetes-validations:
                          - message: must be an http or https URL, with no user, password
                              or query
                            rule: self.matches('^https?://[^/@?# ]+(/[^@?# ]*)?$')
                        prefix:
                          description: |-
                            Prefix begins the key of every object, and the backend's name comes next.
                            Give each cluster that uses a bucket its own.
                          maxLength: 512
                          type: string
                        proxy:
                          description: |-
                            Proxy is the URL of an HTTP proxy, through which every request to the bucket goes.
                            If it is left out there is none, whatever the environment says.
                          maxLength: 256
                          type: string
                          x-kubernetes-validations:
                          - message: must be an http or https URL, with no user, password,
                              path or query
                            rule: self.matches('^https?://[^/@?# ]+/?$')
                        rates:
                          description: Rates are the backend's, to which the engine
                            paces its requests. Zero means none.
                          properties:
                            bytesPerSecond:
                              format: int64
                              type: integer
                            iops:
                              format: int64
                              type: integer
                          type: object
                        region:
                          description: Region is us-east-1 if it is left out.
                          maxLength: 64
                          type: string
                      required:
                      - bucket
                      type: object
                    superseded:
                      description: |-
                        Superseded marks a sound replica that a better set leaves out. It serves as
                        before, and is retired once that set is in sync.
                      type: boolean
                  required:
                  - backend
                  type: object
                maxItems: 16
                type: array
                x-kubernetes-list-map-keys:
                - backend
                x-kubernetes-list-type: map
              requested:
                description: |-
                  Requested is the QoSVolume's contract, while that is not the one in force.
                  It stands until it is admitted or edited again.
                properties:
                  admission:
                    default: Firm
                    description: |-
                      Admission is Firm, for floors that are set aside or refused, or Soft, for
                      floors that are admitted even where there is no room for them and are
                      served after all Firm ones. The size must fit either way.
                    enum:
                    - Firm
                    - Soft
                    type: string
                  availability:
                    description: |-
                      Availability is the percentage of the time, such as 99.99, for which some
                      replica must be at hand. Sluice adds replicas, up to replicas.max, to reach it.
                    exclusiveMaximum: true
                    exclusiveMinimum: true
                    maximum: 100
                    minimum: 0
                    type: number
                  backendSelector:
                    description: |-
                      BackendSelector chooses, by their labels, the StorageBackends on which
                      replicas may be placed. If it is left out, any disk will do. A bucket must be
                      asked for by a label that it has, unless it has anyVolume set. A disk backend
                      counts as having the label node.storage.sluice.dev/NODE, with an empty value.
                    properties:
                      matchExpressions:
                        description: matchExpressions is a list of label selector
                          requirements. The requirements are ANDed.
                        items:
                          description: |-
                            A label selector requirement is a selector that contains values, a key, and an operator that
                            relates the key and values.
                          properties:
                            key:
                              description: key is the label key that the selector
                                applies to.
                              type: string
                            operator:
                              description: |-
                                operator represents a key's relationship to a set of values.
                                Valid operators are In, NotIn, Exists and DoesNotExist.
                              type: string
                            values:
                              description: |-
                                values is an array of string values. If the operator is In or NotIn,
                                the values array must be non-empty. If the operator is Exists or DoesNotExist,
                                the values array must be empty. This array is replaced during a strategic
                                merge patch.
                              items:
                                type: string
                              type: array
                              x-kubernetes-list-type: atomic
                          required:
                          - key
                          - operator
                          type: object
                        type: array
                        x-kubernetes-list-type: atomic
                      matchLabels:
                        additionalProperties:
                          type: string
                        description: |-
                          matchLabels is a map of {key,value} pairs. A single {key,value} in the matchLabels
                          map is equivalent to an element of matchExpressions, whose key field is "key", the
                          operator is "In", and the values array contains only "value". The requirements are ANDed.
                        type: object
                    type: object
                    x-kubernetes-map-type: atomic
                  bandwidth:
                    description: Bandwidth is in bytes a second, reads and writes
                      together.
                    properties:
                      limit:
                        anyOf:
                        - type: integer
                        - type: string
                        description: Limit is the ceiling, such as 50Mi. If it is
                          left out there is none.
                        pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                        x-kubernetes-int-or-string: true
                        x-kubernetes-validations:
                        - message: must be from 4Ki to 1Ti bytes a second, such as
                            50Mi or 50M; a bare number is bytes, and a small m a thousandth.
                            Leave it out for no ceiling
                          rule: isQuantity(string(self)) && quantity(string(self)).compareTo(quantity('4Ki'))
                            >= 0 && quantity(string(self)).compareTo(quantity('1Ti'))
                            <= 0
                      reserved:
                        anyOf:
                        - type: integer
                        - type: string
                        description: |-
                          Reserved is the floor, such as 20Mi. The volume is admitted only where
                          this much can be set aside for it.
                        pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                        x-kubernetes-int-or-string: true
                        x-kubernetes-validations:
                        - message: must be from 0 to 1Ti bytes a second, such as 20Mi
                            or 20M; a small m is a thousandth, and megabytes are M
                            or Mi
                          rule: isQuantity(string(self)) && (sign(quantity(string(self)))
                            == 0 || quantity(string(self)).compareTo(quantity('1'))
                            >= 0) && quantity(string(self)).compareTo(quantity('1Ti'))
                            <= 0
                    type: object
                    x-kubernetes-validations:
                    - fieldPath: .reserved
                      message: bandwidth.reserved must not be above bandwidth.limit
                      rule: '!has(self.reserved) || !has(self.limit) || quantity(string(self.reserved)).compareTo(quantity(string(self.limit)))
                        <= 0'
                  iops:
                    description: IOPS is in requests a second, reads and writes together.
                    properties:
                      limit:
                        description: Limit is the ceiling. If it is left out there
                          is none.
                        format: int64
                        maximum: 1000000000
                        minimum: 1
                        type: integer
                      reserved:
                        description: |-
                          Reserved is the floor. The volume is admitted only where this many can be
                          set aside for it.
                        format: int64
                        maximum: 1000000000
                        minimum: 0
                        type: integer
                    type: object
                    x-kubernetes-validations:
                    - fieldPath: .reserved
                      message: iops.reserved must not be above iops.limit
                      rule: '!has(self.reserved) || !has(self.limit) || self.reserved
                        <= self.limit'
                  latency:
                    description: |-
                      Latency is a target, such as 99 percent within 10ms. Sluice chooses the
                      cheapest backends, and the cheapest way to read from them, that keep it.
                    properties:
                      percentile:
                        description: Percentile is a percentage of requests, such
                          as 99 or 99.9.
                        exclusiveMinimum: true
                        maximum: 100
                        minimum: 0
                        type: number
                      within:
                        description: Within is a time, such as 10ms or 1.5s.
                        maxLength: 32
                        x-kubernetes-int-or-string: true
                        x-kubernetes-validations:
                        - message: 'must be a time from 1us to 1h, with its unit:
                            for 5 milliseconds, write 5ms'
                          rule: type(self) in [string] && (self.endsWith('s') || self.endsWith('m')
                            || self.endsWith('h')) && duration(self) >= duration('1us')
                            && duration(self) <= duration('1h')
                    required:
                    - percentile
                    - within
                    type: object
                  readPercent:
                    description: |-
                      ReadPercent is the part of the volume's I/O that is reads. A write costs every
                      replica and a read only one, so stating it reserves less on each backend.
                      If it is left out, each backend reserves the whole floor.
                    format: int32
                    maximum: 100
                    minimum: 0
                    type: integer
                  replicas:
                    default: {}
                    description: Replicas is how many copies are kept, each on a different
                      node.
                    properties:
                      max:
                        description: |-
                          Max is the most that availability, latency and a ReadOnlyMany volume's readers
                          may call for, and is 8 when left out. A replica that is moved or replaced
                          is kept beyond that until its successor is in sync.
                        format: int32
                        maximum: 8
                        minimum: 1
                        type: integer
                      min:
                        default: 2
                        description: Min is the least number of replicas that is kept
                          in sync.
                        format: int32
                        maximum: 8
                        minimum: 1
                        type: integer
                    type: object
                    x-kubernetes-validations:
                    - fieldPath: .min
                      message: replicas.min must not be above replicas.max; it is
                        2 when left out
                      rule: '!has(self.max) || self.min <= self.max'
                  weight:
                    default: 100
                    description: |-
                      Weight is the volume's part, against other volumes' weights, of what a
                      backend has left once floors are served.
                    format: int32
                    maximum: 10000
                    minimum: 1
                    type: integer
                type: object
              requestedByClass:
                description: |-
                  RequestedByClass is the contract that a VolumeAttributesClass asks for, while
                  the call that asks waits for its answer. It goes before Requested.
                properties:
                  admission:
                    default: Firm
                    description: |-
                      Admission is Firm, for floors that are set aside or refused, or Soft, for
                      floors that are admitted even where there is no room for them and are
                      served after all Firm ones. The size must fit either way.
                    enum:
                    - Firm
                    - Soft
                    type: string
                  availability:
                    description: |-
                      Availability is the percentage of the time, such as 99.99, for which some
                      replica must be at hand. Sluice adds replicas, up to replicas.max, to reach it.
                    exclusiveMaximum: true
                    exclusiveMinimum: true
                    maximum: 100
                    minimum: 0
                    type: number
                  backendSelector:
                    description: |-
                      BackendSelector chooses, by their labels, the StorageBackends on which
                      replicas may be placed. If it is left out, any disk will do. A bucket must be
                      asked for by a label that it has, unless it has anyVolume set. A disk backend
                      counts as having the label node.storage.sluice.dev/NODE, with an empty value.
                    properties:
                      matchExpressions:
                        description: matchExpressions is a list of label selector
                          requirements. The requirements are ANDed.
                        items:
                          description: |-
                            A label selector requirement is a selector that contains values, a key, and an operator that
                            relates the key and values.
                          properties:
                            key:
                              description: key is the label key that the selector
                                applies to.
                              type: string
                            operator:
                              description: |-
                                operator represents a key's relationship to a set of values.
                                Valid operators are In, NotIn, Exists and DoesNotExist.
                              type: string
                            values:
                              description: |-
                                values is an array of string values. If the operator is In or NotIn,
                                the values array must be non-empty. If the operator is Exists or DoesNotExist,
                                the values array must be empty. This array is replaced during a strategic
                                merge patch.
                              items:
                                type: string
                              type: array
                              x-kubernetes-list-type: atomic
                          required:
                          - key
                          - operator
                          type: object
                        type: array
                        x-kubernetes-list-type: atomic
                      matchLabels:
                        additionalProperties:
                          type: string
                        description: |-
                          matchLabels is a map of {key,value} pairs. A single {key,value} in the matchLabels
                          map is equivalent to an element of matchExpressions, whose key field is "key", the
                          operator is "In", and the values array contains only "value". The requirements are ANDed.
                        type: object
                    type: object
                    x-kubernetes-map-type: atomic
                  bandwidth:
                    description: Bandwidth is in bytes a second, reads and writes
                      together.
                    properties:
                      limit:
                        anyOf:
                        - type: integer
                        - type: string
                        description: Limit is the ceiling, such as 50Mi. If it is
                          left out there is none.
                        pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                        x-kubernetes-int-or-string: true
                        x-kubernetes-validations:
                        - message: must be from 4Ki to 1Ti bytes a second, such as
                            50Mi or 50M; a bare number is bytes, and a small m a thousandth.
                            Leave it out for no ceiling
                          rule: isQuantity(string(self)) && quantity(string(self)).compareTo(quantity('4Ki'))
                            >= 0 && quantity(string(self)).compareTo(quantity('1Ti'))
                            <= 0
                      reserved:
                        anyOf:
                        - type: integer
                        - type: string
                        description: |-
                          Reserved is the floor, such as 20Mi. The volume is admitted only where
                          this much can be set aside for it.
                        pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                        x-kubernetes-int-or-string: true
                        x-kubernetes-validations:
                        - message: must be from 0 to 1Ti bytes a second, such as 20Mi
                            or 20M; a small m is a thousandth, and megabytes are M
                            or Mi
                          rule: isQuantity(string(self)) && (sign(quantity(string(self)))
                            == 0 || quantity(string(self)).compareTo(quantity('1'))
                            >= 0) && quantity(string(self)).compareTo(quantity('1Ti'))
                            <= 0
                    type: object
                    x-kubernetes-validations:
                    - fieldPath: .reserved
                      message: bandwidth.reserved must not be above bandwidth.limit
                      rule: '!has(self.reserved) || !has(self.limit) || quantity(string(self.reserved)).compareTo(quantity(string(self.limit)))
                        <= 0'
                  iops:
                    description: IOPS is in requests a second, reads and writes together.
                    properties:
                      limit:
                        description: Limit is the ceiling. If it is left out there
                          is none.
                        format: int64
                        maximum: 1000000000
                        minimum: 1
                        type: integer
                      reserved:
                        description: |-
                          Reserved is the floor. The volume is admitted only where this many can be
                          set aside for it.
                        format: int64
                        maximum: 1000000000
                        minimum: 0
                        type: integer
                    type: object
                    x-kubernetes-validations:
                    - fieldPath: .reserved
                      message: iops.reserved must not be above iops.limit
                      rule: '!has(self.reserved) || !has(self.limit) || self.reserved
                        <= self.limit'
                  latency:
                    description: |-
                      Latency is a target, such as 99 percent within 10ms. Sluice chooses the
                      cheapest backends, and the cheapest way to read from them, that keep it.
                    properties:
                      percentile:
                        description: Percentile is a percentage of requests, such
                          as 99 or 99.9.
                        exclusiveMinimum: true
                        maximum: 100
                        minimum: 0
                        type: number
                      within:
                        description: Within is a time, such as 10ms or 1.5s.
                        maxLength: 32
                        x-kubernetes-int-or-string: true
                        x-kubernetes-validations:
                        - message: 'must be a time from 1us to 1h, with its unit:
                            for 5 milliseconds, write 5ms'
                          rule: type(self) in [string] && (self.endsWith('s') || self.endsWith('m')
                            || self.endsWith('h')) && duration(self) >= duration('1us')
                            && duration(self) <= duration('1h')
                    required:
                    - percentile
                    - within
                    type: object
                  readPercent:
                    description: |-
                      ReadPercent is the part of the volume's I/O that is reads. A write costs every
                      replica and a read only one, so stating it reserves less on each backend.
                      If it is left out, each backend reserves the whole floor.
                    format: int32
                    maximum: 100
                    minimum: 0
                    type: integer
                  replicas:
                    default: {}
                    description: Replicas is how many copies are kept, each on a different
                      node.
                    properties:
                      max:
                        description: |-
                          Max is the most that availability, latency and a ReadOnlyMany volume's readers
                          may call for, and is 8 when left out. A replica that is moved or replaced
                          is kept beyond that until its successor is in sync.
                        format: int32
                        maximum: 8
                        minimum: 1
                        type: integer
                      min:
                        default: 2
                        description: Min is the least number of replicas that is kept
                          in sync.
                        format: int32
                        maximum: 8
                        minimum: 1
                        type: integer
                    type: object
                    x-kubernetes-validations:
                    - fieldPath: .min
                      message: replicas.min must not be above replicas.max; it is
                        2 when left out
                      rule: '!has(self.max) || self.min <= self.max'
                  weight:
                    default: 100
                    description: |-
                      Weight is the volume's part, against other volumes' weights, of what a
                      backend has left once floors are served.
                    format: int32
                    maximum: 10000
                    minimum: 1
                    type: integer
                type: object
              requestedSize:
                anyOf:
                - type: integer
                - type: string
                description: RequestedSize is the size to which the volume is asked
                  to grow, while the call that asks waits for its answer.
                pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                x-kubernetes-int-or-string: true
              size:
                anyOf:
                - type: integer
                - type: string
                description: |-
                  Size is the size of the block device, a whole number of MiB. It rises only
                  once the backends have the room booked.
                pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                x-kubernetes-int-or-string: true
                x-kubernetes-validations:
                - message: a volume cannot shrink
                  rule: '!quantity(string(self)).isLessThan(quantity(string(oldSelf)))'
              snapshot:
                description: Snapshot is set for a volume that is a snapshot.
                properties:
                  name:
                    type: string
                  namespace:
                    description: Namespace and Name are the VolumeSnapshot's, if it
                      is known.
                    type: string
                type: object
              source:
                description: Source is set for a volume that starts as a copy of another.
                properties:
                  awaited:
                    description: |-
                      Awaited is set until CreateVolume has returned the copy. Until then nobody can
                      have used it, whatever its contents, so it is deleted if its claim goes.
                    type: boolean
                  cut:
                    description: Cut is the source's cut for this volume. The controller
                      sets it once that is taken.
                    properties:
                      contents:
                        description: Contents is the volume's at that time.
                        enum:
                        - Blank
                        - Filling
                        - InUse
                        type: string
                      id:
                        description: ID tells it from other attempts to answer that
                          request.
                        maxLength: 128
                        type: string
                      members:
                        description: Members are the disk replicas that keep it. It
                          is the same on each.
                        items:
                          description: Member is one replica in the in-sync set.
                          properties:
                            backend:
                              type: string
                            id:
                              description: |-
                                ID is made with the image and stored in it, so an image that is made again
                                is never taken for the one that it replaces.
                              type: string
                          required:
                          - backend
                          - id
                          type: object
                        maxItems: 16
                        type: array
                        x-kubernetes-list-map-keys:
                        - backend
                        x-kubernetes-list-type: map
                      size:
                        description: Size is the volume's at that time, in bytes.
                        format: int64
                        type: integer
                      time:
                        description: Time is when it was taken.
                        format: date-time
                        type: string
                      uid:
                        description: UID is that of the request which it answers.
                        type: string
                    required:
                    - contents
                    - id
                    - members
                    - size
                    - time
                    - uid
                    type: object
                  replicas:
                    description: Replicas say where the cut's members are. They are
                      cleared once the copy is whole.
                    items:
                      description: CutLocation says where one replica of a cut is
                        served.
                      properties:
                        address:
                          type: string
                        backend:
                          type: string
                        node:
                          type: string
                      required:
                      - address
                      - backend
                      - node
                      type: object
                    maxItems: 16
                    type: array
                    x-kubernetes-list-map-keys:
                    - backend
                    x-kubernetes-list-type: map
                  volume:
                    description: Volume is the name of a VolumePlacement, which may
                      be a snapshot's.
                    maxLength: 253
                    type: string
                required:
                - volume
                type: object
              volumeMode:
                default: Filesystem
                description: VolumeMode is Filesystem, or Block for a raw device.
                enum:
                - Filesystem
                - Block
                type: string
            required:
            - contract
            - size
            type: object
          status:
            description: Status is the record of who has the data.
            properties:
              attach:
                description: Attach is a random ID of the attach that owns the epoch.
                  After a restore, two may be given one number.
                maxLength: 32
                type: string
              conditions:
                description: Conditions are Admitted, Ready, Replicated, ContractApplied,
                  Resized, ContractMet, SpaceAvailable, DataIntact and HistoryIntact.
                items:
                  description: Condition contains details for one aspect of the current
                    state of this API Resource.
                  properties:
                    lastTransitionTime:
                      description: |-
                        lastTransitionTime is the last time the condition transitioned from one status to another.
                        This should be when the underlying condition changed.  If that is not known, then using the time when the API field changed is acceptable.
                      format: date-time
                      type: string
                    message:
                      description: |-
                        message is a human readable message indicating details about the transition.
                        This may be an empty string.
                      maxLength: 32768
                      type: string
                    observedGeneration:
                      description: |-
                        observedGeneration represents the .metadata.generation that the condition was set based upon.
                        For instance, if .metadata.generation is currently 12, but the .status.conditions[x].observedGeneration is 9, the condition is out of date
                        with respect to the current state of the instance.
                      format: int64
                      minimum: 0
                      type: integer
                    reason:
                      description: |-
                        reason contains a programmatic identifier indicating the reason for the condition's last transition.
                        Producers of specific condition types may define expected values and meanings for this field,
                        and whether the values are considered a guaranteed API.
                        The value should be a CamelCase string.
                        This field may not be empty.
                      maxLength: 1024
                      minLength: 1
                      pattern: ^[A-Za-z]([A-Za-z0-9_,:]*[A-Za-z0-9_])?$
                      type: string
                    status:
                      description: status of the condition, one of True, False, Unknown.
                      enum:
                      - "True"
                      - "False"
                      - Unknown
                      type: string
                    type:
                      description: type of condition in CamelCase or in foo.example.com/CamelCase.
                      maxLength: 316
                      pattern: ^([a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*/)?(([A-Za-z0-9][-A-Za-z0-9_.]*)?[A-Za-z0-9])$
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              contents:
                description: Contents says whether the volume may be formatted.
                enum:
                - Blank
                - Filling
                - InUse
                type: string
              cuts:
                description: Cuts answers spec.cuts. Only the epoch's holder adds
                  one.
                items:
                  description: Cut is a volume as it was at one moment.
                  properties:
                    contents:
                      description: Contents is the volume's at that time.
                      enum:
                      - Blank
                      - Filling
                      - InUse
                      type: string
                    id:
                      description: ID tells it from other attempts to answer that
                        request.
                      maxLength: 128
                      type: string
                    members:
                      description: Members are the disk replicas that keep it. It
                        is the same on each.
                      items:
                        description: Member is one replica in the in-sync set.
                        properties:
                          backend:
                            type: string
                          id:
                            description: |-
                              ID is made with the image and stored in it, so an image that is made again
                              is never taken for the one that it replaces.
                            type: string
                        required:
                        - backend
                        - id
                        type: object
                      maxItems: 16
                      type: array
                      x-kubernetes-list-map-keys:
                      - backend
                      x-kubernetes-list-type: map
                    size:
                      description: Size is the volume's at that time, in bytes.
                      format: int64
                      type: integer
                    time:
                      description: Time is when it was taken.
                      format: date-time
                      type: string
                    uid:
                      description: UID is that of the request which it answers.
                      type: string
                  required:
                  - contents
                  - id
                  - members
                  - size
                  - time
                  - uid
                  type: object
                maxItems: 8
                type: array
                x-kubernetes-list-map-keys:
                - uid
                x-kubernetes-list-type: map
              epoch:
                description: Epoch rises at each attach. Replicas refuse lower epochs.
                format: int64
                type: integer
              fill:
                description: Fill is set while the contents are Filling.
                properties:
                  lost:
                    description: Lost is set once the copy can never be finished.
                      Obstacle says why.
                    type: boolean
                  obstacle:
                    description: Obstacle says why the copy is not going on.
                    type: string
                  offset:
                    description: Offset is how many bytes are durable on every member.
                    format: int64
                    type: integer
                type: object
              holder:
                description: Holder is the node that holds the epoch. It is absent
                  while the volume is detached.
                properties:
                  node:
                    type: string
                  purpose:
                    description: Purpose says what the engine runs for.
                    enum:
                    - Workload
                    - Maintenance
                    type: string
                  since:
                    description: Since is when the epoch was taken.
                    format: date-time
                    type: string
                required:
                - node
                - purpose
                - since
                type: object
              images:
                description: Images is what the backends' agents have on disk.
                items:
                  description: |-
                    Image is an agent's report of one replica's files. The agent adds the entry
                    before it makes the files, and takes it away after it has removed them.
                  properties:
                    backend:
                      type: string
                    fault:
                      description: Fault says why the image cannot be used.
                      type: string
                    fork:
                      description: Fork says where the backend keeps an image that
                        holds another history of the volume.
                      type: string
                    id:
                      description: ID is empty until the image is made, and while
                        it cannot be opened.
                      type: string
                    missing:
                      description: Missing is set if the fault is that the disk is
                        there and the image is not.
                      type: boolean
                    usedBytes:
                      description: |-
                        UsedBytes is what its files take of the disk. It is measured once a minute, and
                        written when it has changed by a fiftieth and by a MiB.
                      format: int64
                      type: integer
                  required:
                  - backend
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - backend
                x-kubernetes-list-type: map
              inDoubt:
                description: |-
                  InDoubt is set from when this record is found to have gone back in time until
                  an engine has heard from every member. Meanwhile none is given up, since one
                  that is away may have the newest data.
                type: boolean
              inSync:
                description: |-
                  InSync is the set of replicas that hold every flushed write. The controller
                  sets it once, at epoch 0. After that only the epoch's holder changes it, or a
                  replica that remembers a later one.
                items:
                  description: Member is one replica in the in-sync set.
                  properties:
                    backend:
                      type: string
                    id:
                      description: |-
                        ID is made with the image and stored in it, so an image that is made again
                        is never taken for the one that it replaces.
                      type: string
                  required:
                  - backend
                  - id
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - backend
                x-kubernetes-list-type: map
              joining:
                description: |-
                  Joining names the backends whose replicas a member remembers as catching up, while the
                  record is in doubt. One may have joined just before the member failed, so it is asked too.
                items:
                  type: string
                type: array
                x-kubernetes-list-type: set
              lineage:
                description: Lineage has the latest attaches that changed InSync,
                  oldest first.
                items:
                  description: SetChange stands for all that one attach did to the
                    in-sync set.
                  properties:
                    attach:
                      maxLength: 32
                      type: string
                    epoch:
                      format: int64
                      type: integer
                    revision:
                      description: Revision is that of its last proposal.
                      format: int64
                      type: integer
                  required:
                  - epoch
                  - revision
                  type: object
                maxItems: 32
                type: array
                x-kubernetes-list-type: atomic
              noSpaceOn:
                description: NoSpaceOn names the backend on which the holder has lately
                  had a write fail for lack of space.
                type: string
              outages:
                description: |-
                  Outages is the controller's note of the replicas that are unavailable or
                  faulty. One whose outage lasts is replaced.
                items:
                  description: Outage is a replica that is out of service.
                  properties:
                    backend:
                      type: string
                    since:
                      description: Since is when the controller first saw it so.
                      format: date-time
                      type: string
                  required:
                  - backend
                  - since
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - backend
                x-kubernetes-list-type: map
              podNodes:
                description: |-
                  PodNodes is the controller's note of the nodes that have a pod which uses the volume's claim.
                  Beside those with a replica, only they may attach it.
                items:
                  type: string
                type: array
                x-kubernetes-list-type: set
              requests:
                description: Requests are the nodes that have a ReadOnlyMany volume,
                  or wait for it.
                items:
                  description: |-
                    Request is one node's attach of a ReadOnlyMany volume, made or waiting. Its
                    agent adds it before the attach, and takes it away after the detach.
                  properties:
                    access:
                      description: Access is Read or Write.
                      enum:
                      - Read
                      - Write
                      type: string
                    id:
                      description: ID is new for each request, so that an old grant
                        is never taken for its answer.
                      maxLength: 64
                      minLength: 1
                      type: string
                    missed:
                      description: Missed is present while a reader does not get its
                        floor or its latency.
                      properties:
                        message:
                          maxLength: 1024
                          type: string
                        reason:
                          maxLength: 64
                          pattern: ^[A-Za-z]+$
                          type: string
                      required:
                      - message
                      - reason
                      type: object
                    node:
                      maxLength: 253
                      type: string
                    since:
                      description: Since is when it was made. Older requests are answered
                        first.
                      format: date-time
                      type: string
                  required:
                  - access
                  - id
                  - node
                  - since
                  type: object
                maxItems: 256
                type: array
                x-kubernetes-list-map-keys:
                - node
                x-kubernetes-list-type: map
              restores:
                description: Restores is how many restores of etcd this record has
                  been checked after, or was made after.
                format: int32
                type: integer
              revision:
                description: |-
                  Revision counts the holder's proposals for InSync, so that a delayed one
                  cannot undo a later one. It starts again from zero in each epoch.
                format: int64
                type: integer
              scrub:
                description: Scrub is how far the background check of all replicas
                  has come.
                properties:
                  completed:
                    description: Completed is when the last whole pass ended.
                    format: date-time
                    type: string
                  offset:
                    description: Offset is where the pass under way has come to, in
                      bytes.
                    format: int64
                    type: integer
                type: object
              sealedEpoch:
                description: |-
                  SealedEpoch is set to WriteEpoch once that writer has unmounted cleanly and
                  all members are flushed and equal. Readers attach only while the two are equal.
                format: int64
                type: integer
              silentNodes:
                description: |-
                  SilentNodes is the controller's note of the nodes whose pods have the volume, and
                  whose agents it does not hear from. Their I/O hangs.
                items:
                  type: string
                type: array
                x-kubernetes-list-type: set
              storage:
                description: Storage counts the space that is booked for it and that
                  it uses, and its cost.
                properties:
                  at:
                    description: At is the time of the checkpoint.
                    format: date-time
                    type: string
                  bytes:
                    description: |-
                      Bytes is what is booked and charged for since: the size for each disk replica,
                      and what is in the bucket for each S3 replica.
                    format: int64
                    type: integer
                  cost:
                    description: Cost is what that cost.
                    type: number
                  costPerMonth:
                    description: CostPerMonth is what that costs for 730 hours.
                    type: number
                  gibMonths:
                    description: GiBMonths is the storage used until then, on all
                      backends.
                    type: number
                  usedBytes:
                    description: |-
                      UsedBytes is what all the replicas take of their disks and buckets. It is
                      absent while one has not been measured.
                    format: int64
                    type: integer
                required:
                - at
                - bytes
                - cost
                - costPerMonth
                - gibMonths
                type: object
              storedSize:
                anyOf:
                - type: integer
                - type: string
                description: StoredSize is the size of a replica that was found larger
                  than spec.size, which then follows it.
                pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                x-kubernetes-int-or-string: true
              unreachable:
                description: |-
                  Unreachable lists the replicas that the last holder could not use, such as
                  one that is cut off or whose disk is full. It outlasts a detach.
                items:
                  description: Unreachable is a replica that an engine could not use.
                  properties:
                    backend:
                      type: string
                    reason:
                      description: Reason is the engine's last error.
                      type: string
                  required:
                  - backend
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - backend
                x-kubernetes-list-type: map
              usage:
                description: Usage counts the volume's requests, their cost, and its
                  time out of contract.
                properties:
                  outOfContractSeconds:
                    description: OutOfContractSeconds is the time for which a floor
                      or the latency target was missed.
                    type: number
                  reads:
                    description: Reads and Writes count the requests sent to all backends.
                    format: int64
                    type: integer
                  replicas:
                    description: Replicas has the counts of the present replicas.
                    items:
                      description: ReplicaUsage is one replica's part of a Usage.
                      properties:
                        backend:
                          type: string
                        reads:
                          format: int64
                          type: integer
                        storedBytes:
                          description: StoredBytes is what an S3 replica has in its
                            bucket.
                          format: int64
                          type: integer
                        writes:
                          format: int64
                          type: integer
                      required:
                      - backend
                      - reads
                      - writes
                      type: object
                    type: array
                    x-kubernetes-list-map-keys:
                    - backend
                    x-kubernetes-list-type: map
                  requestCost:
                    description: RequestCost is what they cost, at the prices of their
                      time.
                    type: number
                  writes:
                    format: int64
                    type: integer
                required:
                - outOfContractSeconds
                - reads
                - requestCost
                - writes
                type: object
              workload:
                description: Workload is what the volume does while it is busy.
                properties:
                  at:
                    description: At is about when the volume was that busy.
                    format: date-time
                    type: string
                  bytesPerSecond:
                    description: BytesPerSecond is the bytes of the median second.
                    format: int64
                    type: integer
                  flushesPerSecond:
                    description: FlushesPerSecond is the flushes of the median second.
                    format: int64
                    type: integer
                  iops:
                    description: IOPS is the reads and writes of the median second.
                      Flushes are not among them.
                    format: int64
                    type: integer
                  p99:
                    description: P99 has the times within which 99% ended.
                    properties:
                      flush:
                        description: Flush is for the whole of a flush.
                        type: string
                      read:
                        description: Read is for each 128 KiB, as a latency target
                          counts.
                        type: string
                      scaledFlush:
                        description: ScaledFlush is for each 128 KiB that a flush
                          covers, as a latency target counts.
                        type: string
                      write:
                        description: Write is for each 128 KiB too.
                        type: string
                    type: object
                  readPercent:
                    description: ReadPercent is the part of the requests that were
                      reads.
                    format: int32
                    type: integer
                  seconds:
                    description: Seconds is how many busy seconds the figures rest
                      on.
                    format: int32
                    type: integer
                required:
                - at
                - bytesPerSecond
                - flushesPerSecond
                - iops
                - readPercent
                - seconds
                type: object
              writeEpoch:
                description: WriteEpoch is the epoch of a ReadOnlyMany volume's last
                  attach for writing.
                format: int64
                type: integer
            type: object
        required:
        - spec
        type: object
        x-kubernetes-validations:
        - fieldPath: .status.epoch
          message: the epoch never falls
          rule: self.?status.?epoch.orValue(0) >= oldSelf.?status.?epoch.orValue(0)
        - fieldPath: .status.inSync
          message: the in-sync set never becomes empty
          rule: size(self.?status.?inSync.orValue([])) > 0 || size(oldSelf.?status.?inSync.orValue([]))
            == 0
        - fieldPath: .status.contents
          message: a volume that has been used stays InUse, so that it is never formatted
            again
          rule: self.?status.?contents.orValue('Blank') == 'InUse' || oldSelf.?status.?contents.orValue('Blank')
            != 'InUse'
        - fieldPath: .spec.snapshot
          message: a volume cannot become a snapshot, nor a snapshot a volume
          rule: has(self.spec.snapshot) == has(oldSelf.spec.snapshot)
        - fieldPath: .spec.source
          message: the source cannot be changed
          rule: has(self.spec.source) == has(oldSelf.spec.source) && (!has(self.spec.source)
            || self.spec.source.volume == oldSelf.spec.source.volume)
        - fieldPath: .spec.source.cut
          message: a copy keeps its cut, so that it is of one moment
          rule: '!oldSelf.spec.?source.?cut.hasValue() || self.spec.?source.?cut.hasValue()
            && self.spec.source.cut.id == oldSelf.spec.source.cut.id'
        - fieldPath: .status.contents
          message: a copy starts as Filling, so that it is never formatted in place
            of being filled
          rule: '!has(self.spec.source) || oldSelf.?status.?contents.hasValue() ||
            self.?status.?contents.orValue(''Filling'') != ''Blank'''
        - fieldPath: .spec.readOnlyMany
          message: the access mode cannot be changed
          rule: self.spec.?readOnlyMany.orValue(false) == oldSelf.spec.?readOnlyMany.orValue(false)
        - fieldPath: .status.writeEpoch
          message: the write epoch only ever rises to the epoch
          rule: self.?status.?writeEpoch.orValue(0) == oldSelf.?status.?writeEpoch.orValue(0)
            || self.?status.?writeEpoch.orValue(0) == self.?status.?epoch.orValue(0)
            || oldSelf.?status.?epoch.orValue(0) == 0
        - fieldPath: .status.sealedEpoch
          message: the sealed epoch only ever rises to the write epoch
          rule: self.?status.?sealedEpoch.orValue(0) == oldSelf.?status.?sealedEpoch.orValue(0)
            || self.?status.?sealedEpoch.orValue(0) == self.?status.?writeEpoch.orValue(0)
            || oldSelf.?status.?epoch.orValue(0) == 0
        - fieldPath: .status.writeEpoch
          message: the sealed epoch is never above the write epoch, nor that above
            the epoch
          rule: self.?status.?sealedEpoch.orValue(0) <= self.?status.?writeEpoch.orValue(0)
            && self.?status.?writeEpoch.orValue(0) <= self.?status.?epoch.orValue(0)
    selectableFields:
    - jsonPath: .spec.claim.namespace
    served: true
    storage: true
    subresources:
      status: {}
