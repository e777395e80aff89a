---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    controller-gen.kubebuilder.io/version: v0.23.0
  name: qosvolumes.storage.sluice.dev
spec:
  group: storage.sluice.dev
  names:
    categories:
    - sluice
    kind: QoSVolume
    listKind: QoSVolumeList
    plural: qosvolumes
    shortNames:
    - qv
    singular: qosvolume
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.size
      name: Size
      type: string
    - jsonPath: .status.used
      name: Used
      type: string
    - jsonPath: .status.contract.bandwidth.reserved
      name: Floor
      type: string
    - jsonPath: .status.contract.bandwidth.limit
      name: Ceiling
      type: string
    - jsonPath: .status.contract.iops.reserved
      name: IOPS-Floor
      type: integer
    - jsonPath: .status.contract.iops.limit
      name: IOPS-Ceiling
      priority: 1
      type: integer
    - jsonPath: .status.conditions[?(@.type=="Admitted")].status
      name: Admitted
      type: string
    - jsonPath: .status.conditions[?(@.type=="ContractApplied")].status
      name: Applied
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Replicated")].status
      name: Replicated
      type: string
    - jsonPath: .status.conditions[?(@.type=="ContractMet")].status
      name: Met
      type: string
    - jsonPath: .status.conditions[?(@.status=="False")].reason
      name: Reason
      type: string
    - jsonPath: .status.node
      name: Node
      type: string
    - jsonPath: .status.placement
      name: Placement
      priority: 1
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: |-
          QoSVolume is a replicated volume with a contract. Pods use it through the
          PersistentVolumeClaim of the same name. Either may be made first, and Sluice
          makes the other. The contract can be edited at any time, and a change that does
          not fit leaves the old one in force.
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
            description: Spec is the volume's size, form and contract. Only size is
              required.
            properties:
              accessMode:
                default: ReadWriteOnce
                description: |-
                  AccessMode is ReadWriteOnce, for the pods of one node at a time,
                  ReadWriteOncePod, for one pod at a time, or ReadOnlyMany, for either one
                  writer or readers on many nodes. Each node that reads gets the floors.
                enum:
                - ReadWriteOnce
                - ReadWriteOncePod
                - ReadOnlyMany
                type: string
                x-kubernetes-validations:
                - message: the access mode cannot be changed
                  rule: self == oldSelf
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
                    description: matchExpressions is a list of label selector requirements.
                      The requirements are ANDed.
                    items:
                      description: |-
                        A label selector requirement is a selector that contains values, a key, and an operator that
                        relates the key and values.
                      properties:
                        key:
                          description: key is the label key that the selector applies
                            to.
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
                description: Bandwidth is in bytes a second, reads and writes together.
                properties:
                  limit:
                    anyOf:
                    - type: integer
                    - type: string
                    description: Limit is the ceiling, such as 50Mi. If it is left
                      out there is none.
                    pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: must be from 4Ki to 1Ti bytes a second, such as 50Mi
                        or 50M; a bare number is bytes, and a small m a thousandth.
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
                        or 20M; a small m is a thousandth, and megabytes are M or
                        Mi
                      rule: isQuantity(string(self)) && (sign(quantity(string(self)))
                        == 0 || quantity(string(self)).compareTo(quantity('1')) >=
                        0) && quantity(string(self)).compareTo(quantity('1Ti')) <=
                        0
                type: object
                x-kubernetes-validations:
                - fieldPath: .reserved
                  message: bandwidth.reserved must not be above bandwidth.limit
                  rule: '!has(self.reserved) || !has(self.limit) || quantity(string(self.reserved)).compareTo(quantity(string(self.limit)))
                    <= 0'
              dataSource:
                description: |-
                  DataSource is what the volume starts as a copy of. The copy has its source's
                  volumeMode and at least its size, and may have any contract and access mode.
                properties:
                  kind:
                    description: Kind is VolumeSnapshot or PersistentVolumeClaim.
                      A QoSVolume's claim has its name.
                    enum:
                    - VolumeSnapshot
                    - PersistentVolumeClaim
                    type: string
                  name:
                    description: Name is the snapshot's or the claim's.
                    maxLength: 253
                    minLength: 1
                    type: string
                required:
                - kind
                - name
                type: object
                x-kubernetes-validations:
                - message: the data source cannot be changed
                  rule: self.kind == oldSelf.kind && self.name == oldSelf.name
              fsType:
                default: ext4
                description: |-
                  FSType is the filesystem, ext4 or xfs, that is made at the first mount. It
                  has no bearing on a Block volume, nor on one with a dataSource, which keeps
                  its source's filesystem.
                enum:
                - ext4
                - xfs
                type: string
                x-kubernetes-validations:
                - message: the filesystem cannot be changed; make a new volume and
                    copy the data
                  rule: self == oldSelf
              iops:
                description: IOPS is in requests a second, reads and writes together.
                properties:
                  limit:
                    description: Limit is the ceiling. If it is left out there is
                      none.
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
                    description: Percentile is a percentage of requests, such as 99
                      or 99.9.
                    exclusiveMinimum: true
                    maximum: 100
                    minimum: 0
                    type: number
                  within:
                    description: Within is a time, such as 10ms or 1.5s.
                    maxLength: 32
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: 'must be a time from 1us to 1h, with its unit: for
                        5 milliseconds, write 5ms'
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
                  message: replicas.min must not be above replicas.max; it is 2 when
                    left out
                  rule: '!has(self.max) || self.min <= self.max'
              size:
                anyOf:
                - type: integer
                - type: string
                description: |-
                  Size is the volume's size, such as 10Gi or 500M. It is rounded up to a whole
                  MiB, and to the least that its filesystem needs. It can be raised while the
                  volume is in use, here or in the claim.
                pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                x-kubernetes-int-or-string: true
                x-kubernetes-validations:
                - message: must be from 1 byte to 16Ti, such as 10Gi or 500M; a small
                    m is a thousandth, and megabytes are M or Mi
                  rule: isQuantity(string(self)) && quantity(string(self)).compareTo(quantity('1'))
                    >= 0 && quantity(string(self)).compareTo(quantity('16Ti')) <=
                    0
              volumeMode:
                default: Filesystem
                description: VolumeMode is Filesystem, or Block for a raw device.
                enum:
                - Filesystem
                - Block
                type: string
                x-kubernetes-validations:
                - message: the volume mode cannot be changed
                  rule: self == oldSelf
              weight:
                default: 100
                description: |-
                  Weight is the volume's part, against other volumes' weights, of what a
                  backend has left once floors are served.
                format: int32
                maximum: 10000
                minimum: 1
                type: integer
            required:
            - size
            type: object
            x-kubernetes-validations:
            - fieldPath: .fsType
              message: a Block volume has no filesystem; leave fsType out
              rule: self.volumeMode != 'Block' || self.fsType == 'ext4'
            - fieldPath: .dataSource
              message: the data source cannot be changed
              rule: has(self.dataSource) == has(oldSelf.dataSource)
          status:
            description: Status says whether the volume was admitted, and where its
              replicas are.
            properties:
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
              contract:
                description: Contract is the one in force.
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
              node:
                description: Node is where the volume is attached for pods.
                type: string
              offer:
                description: |-
                  Offer is near the most that the volume could be given now. It is kept while a
                  pod uses the volume, and from when it has a Workload.
                properties:
                  bandwidth:
                    anyOf:
                    - type: integer
                    - type: string
                    description: Bandwidth is the highest Firm bandwidth.reserved.
                    pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                    x-kubernetes-int-or-string: true
                  iops:
                    description: IOPS is the highest Firm iops.reserved.
                    format: int64
                    type: integer
                  latency:
                    description: Latency is the tightest target for 99%. It is absent
                      if none would be admitted.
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
                required:
                - bandwidth
                - iops
                type: object
              placement:
                description: Placement names the VolumePlacement, once the claim is
                  bound to it.
                type: string
              readers:
                description: Readers are the nodes that read a ReadOnlyMany volume,
                  or wait to.
                items:
                  description: Reader is a node that reads a ReadOnlyMany volume.
                  properties:
                    backend:
                      description: Backend carries its floor, and serves its reads.
                      type: string
                    node:
                      description: Node is the node's name.
                      type: string
                    refusal:
                      description: Refusal says why it has to wait for its floor.
                      type: string
                  required:
                  - node
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - node
                x-kubernetes-list-type: map
              replicas:
                description: Replicas says where the copies are, and how each stands.
                items:
                  description: ReplicaStatus is how one replica stands.
                  properties:
                    backend:
                      description: Backend is the name of a StorageBackend.
                      type: string
                    node:
                      description: Node is the backend's node. An S3 backend has none.
                      type: string
                    state:
                      description: State is InSync, Syncing, Unavailable, Faulty or
                        Retiring.
                      type: string
                  required:
                  - backend
                  - state
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - backend
                x-kubernetes-list-type: map
              size:
                anyOf:
                - type: integer
                - type: string
                description: |-
                  Size is the size that the volume has. A spec.size that was refused can be
                  lowered as far as this.
                pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                x-kubernetes-int-or-string: true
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
              used:
                anyOf:
                - type: integer
                - type: string
                description: |-
                  Used is what its largest replica takes of a disk or a bucket, rounded up to
                  a MiB. It follows the writes within about a minute.
                pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                x-kubernetes-int-or-string: true
              workload:
                description: |-
                  Workload is what the volume does while it is busy. From that and from Offer,
                  `sluice explain` suggests a contract.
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
            type: object
        required:
        - spec
        type: object
        x-kubernetes-validations:
        - fieldPath: .spec.size
          message: a volume cannot shrink; make a smaller one and copy the data
          rule: '!quantity(string(self.spec.size)).isLessThan(quantity(string(oldSelf.spec.size)))
            || has(oldSelf.status) && has(oldSelf.status.size) && !quantity(string(self.spec.size)).isLessThan(quantity(string(oldSelf.status.size)))'
    served: true
    storage: true
    subresources:
      status: {}
