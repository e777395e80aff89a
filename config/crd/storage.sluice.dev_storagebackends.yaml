---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    controller-gen.kubebuilder.io/version: v0.23.0
  name: storagebackends.storage.sluice.dev
spec:
  group: storage.sluice.dev
  names:
    categories:
    - sluice
    kind: StorageBackend
    listKind: StorageBackendList
    plural: storagebackends
    shortNames:
    - sb
    singular: storagebackend
  scope: Cluster
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.disk.node
      name: Node
      type: string
    - jsonPath: .spec.disk.path
      name: Path
      priority: 1
      type: string
    - jsonPath: .spec.s3.bucket
      name: Bucket
      priority: 1
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Reason
      type: string
    - jsonPath: .status.replicas
      name: Replicas
      type: integer
    - jsonPath: .status.conditions[?(@.type=="Drained")].reason
      name: Drain
      type: string
    - jsonPath: .status.reserved.size
      name: Reserved
      type: string
    - jsonPath: .status.free.size
      name: Free
      type: string
    - jsonPath: .status.conditions[?(@.type=="SpaceAvailable")].reason
      name: Space
      priority: 1
      type: string
    - jsonPath: .status.free.bandwidth
      name: Free-Bandwidth
      type: string
    - jsonPath: .status.free.iops
      name: Free-IOPS
      type: integer
    - jsonPath: .status.firmPercent
      name: Firm%
      priority: 1
      type: integer
    - jsonPath: .status.overAllocatedPercent
      name: Over-Allocated%
      priority: 1
      type: integer
    - jsonPath: .status.load.realTimeShare
      name: Real-Time-Share%
      priority: 1
      type: integer
    - jsonPath: .status.availability
      name: Availability
      priority: 1
      type: number
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: |-
          StorageBackend is a place that holds replicas: a folder on one node's disk, or
          a prefix in an S3 bucket.
          A deleted backend stays until it holds no replica, unless its disk is gone.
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
            description: Spec says where the backend is and what it can deliver.
            properties:
              anyVolume:
                description: |-
                  AnyVolume lets a bucket take volumes that have not asked for it. Otherwise it
                  takes only those whose backendSelector requires one of its labels.
                type: boolean
              availability:
                default: 99.9
                description: |-
                  Availability is the percentage of the time for which the backend is expected
                  to be Ready. Probes then move the figure, in status.availability.
                exclusiveMaximum: true
                exclusiveMinimum: true
                maximum: 100
                minimum: 0
                type: number
              bandwidth:
                anyOf:
                - type: integer
                - type: string
                description: |-
                  Bandwidth caps the backend's bytes a second, such as 200Mi. Floors are admitted
                  against it, or against what is measured if that is less.
                pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                x-kubernetes-int-or-string: true
                x-kubernetes-validations:
                - message: must be from 1 to 1Pi bytes a second, such as 200Mi; a
                    small m is a thousandth, and megabytes are M or Mi
                  rule: isQuantity(string(self)) && quantity(string(self)).compareTo(quantity('1'))
                    >= 0 && quantity(string(self)).compareTo(quantity('1Pi')) <= 0
              capacity:
                anyOf:
                - type: integer
                - type: string
                description: |-
                  Capacity is the most that the sizes of its replicas may add up to, even if the
                  filesystem has less. Their checksums and logs come on top: see status.footprint.
                  If it is left out, their footprints must fit the free space, or their sizes 1Pi in a bucket.
                pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                x-kubernetes-int-or-string: true
                x-kubernetes-validations:
                - message: must be from 1 byte to 1Ei, such as 500Gi; a small m is
                    a thousandth, and megabytes are M or Mi
                  rule: isQuantity(string(self)) && quantity(string(self)).compareTo(quantity('1'))
                    >= 0 && quantity(string(self)).compareTo(quantity('1Ei')) <= 0
              cost:
                description: Cost is the backend's prices. Whatever is left out is
                  free.
                properties:
                  read:
                    description: Read is the price of a million read requests.
                    maximum: 1000000000
                    minimum: 0
                    type: number
                  storage:
                    description: Storage is the price of a GiB for a month of 730
                      hours.
                    maximum: 1000000000
                    minimum: 0
                    type: number
                  write:
                    description: Write is the price of a million write requests.
                    maximum: 1000000000
                    minimum: 0
                    type: number
                type: object
              disk:
                description: Disk is the folder that holds the replicas. It cannot
                  be changed.
                properties:
                  node:
                    description: Node is the name of a Kubernetes node.
                    maxLength: 253
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                    type: string
                  path:
                    description: |-
                      Path is a folder on that node. It must exist and be writable, and no other
                      backend may use it.
                    maxLength: 1024
                    type: string
                    x-kubernetes-validations:
                    - message: must be an absolute path below /, with no . or .. in
                        it
                      rule: self.matches('^/+[^/]') && !self.matches('/[.][.]?(/|$)')
                required:
                - node
                - path
                type: object
                x-kubernetes-validations:
                - message: a backend cannot move; make a new one
                  rule: self == oldSelf
              drain:
                description: |-
                  Drain moves every replica elsewhere while its volume stays in use, and admits
                  no new one. status.drain shows the progress. Unset it to call the drain off.
                type: boolean
              iops:
                description: IOPS caps its requests a second, likewise.
                format: int64
                maximum: 1000000000000
                minimum: 1
                type: integer
              keepFreePercent:
                description: |-
                  KeepFreePercent is the part of a disk's filesystem that is never given out. If it
                  is left out, it is the chart's on one that the node uses, for the kubelet, and otherwise 1.
                format: int32
                maximum: 99
                minimum: 0
                type: integer
              latency:
                description: |-
                  Latency is how fast the backend answers, as a rising table that is never
                  interpolated. Latency targets are admitted against it, unless the disk is measured
                  to be clearly slower. A disk that states none goes by what is measured.
                items:
                  description: |-
                    Latency says that a percentile of requests is answered within a time. The time
                    is for a request of up to 128 KiB, and n times as long for one n times that size.
                  properties:
                    percentile:
                      description: Percentile is a percentage of requests, such as
                        99 or 99.9.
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
                maxItems: 16
                type: array
                x-kubernetes-list-type: atomic
                x-kubernetes-validations:
                - message: percentile and within must both rise from each row to the
                    next
                  rule: self.map(s, s.percentile).isSorted() && self.map(s, duration(s.within)).isSorted()
                    && self.all(a, self.exists_one(b, a.percentile == b.percentile
                    || duration(a.within) == duration(b.within)))
              pool:
                description: |-
                  Pool names a group of backends that keep one real-time share between them,
                  worked out from the load on them all.
                maxLength: 63
                type: string
              realTimeShare:
                default: {}
                description: |-
                  RealTimeShare bounds the part of the backend's time that goes to volumes
                  with floors.
                properties:
                  max:
                    default: 90
                    description: Max is the most that it rises to, and the percentage
                      that Firm floors may fill.
                    format: int32
                    maximum: 100
                    minimum: 0
                    type: integer
                  min:
                    default: 10
                    description: Min is the least percentage that the share falls
                      to.
                    format: int32
                    maximum: 100
                    minimum: 0
                    type: integer
                type: object
                x-kubernetes-validations:
                - fieldPath: .min
                  message: realTimeShare.min must not be above realTimeShare.max;
                    they are 10 and 90 when left out
                  rule: '!has(self.min) || !has(self.max) || self.min <= self.max'
              s3:
                description: S3 is the bucket that holds the replicas. Its endpoint,
                  bucket and prefix cannot be changed.
                properties:
                  bucket:
                    description: Name is the bucket's. It must exist, and honour conditional
                      writes.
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
                    - message: must be certificates in PEM, not in base64, and with
                        no private key
                      rule: self.contains('-----BEGIN CERTIFICATE-----') && !self.contains('PRIVATE
                        KEY')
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
                  region:
                    description: Region is us-east-1 if it is left out.
                    maxLength: 64
                    type: string
                  secretRef:
                    description: |-
                      SecretRef names a Secret in Sluice's namespace with the keys
                      AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, and AWS_SESSION_TOKEN if one is
                      needed. No credentials are ever used but those that this or webIdentity names.
                    properties:
                      name:
                        maxLength: 253
                        pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                        type: string
                    required:
                    - name
                    type: object
                  webIdentity:
                    description: |-
                      WebIdentity takes the place of secretRef. The controller exchanges a token of its
                      service account for keys, at the STS that the chart's webIdentity names.
                    properties:
                      roleARN:
                        description: RoleARN is such as arn:aws:iam::111122223333:role/sluice.
                        maxLength: 2048
                        pattern: ^arn:[!-~]+$
                        type: string
                    required:
                    - roleARN
                    type: object
                required:
                - bucket
                type: object
                x-kubernetes-validations:
                - message: a backend cannot move; make a new one
                  rule: 'self.bucket == oldSelf.bucket && (has(self.endpoint) ? self.endpoint
                    : ''/'') == (has(oldSelf.endpoint) ? oldSelf.endpoint : ''/'')
                    && (has(self.prefix) ? self.prefix : ''/'') == (has(oldSelf.prefix)
                    ? oldSelf.prefix : ''/'')'
                - fieldPath: .prefix
                  message: may have at most 256 characters
                  rule: '!has(self.prefix) || size(self.prefix) <= 256'
                - fieldPath: .secretRef
                  message: give either secretRef or webIdentity
                  rule: has(self.secretRef) != has(self.webIdentity)
            type: object
            x-kubernetes-validations:
            - fieldPath: .disk
              message: give either disk or s3
              rule: has(self.disk) != has(self.s3)
            - fieldPath: .disk
              message: a backend cannot move; make a new one
              rule: has(self.disk) == has(oldSelf.disk)
            - fieldPath: .anyVolume
              message: is for a bucket; a disk takes any volume as it is
              rule: has(self.s3) || !has(self.anyVolume) || !self.anyVolume
            - fieldPath: .keepFreePercent
              message: is for a disk; bound a bucket by its capacity
              rule: has(self.disk) || !has(self.keepFreePercent)
          status:
            description: Status says whether it works and what is reserved on it.
            properties:
              address:
                description: Address is the host and port at which the node's agent
                  serves replicas.
                type: string
              availability:
                description: |-
                  Availability is the percentage that probes have measured, starting from the
                  stated one.
                type: number
              bandwidth:
                anyOf:
                - type: integer
                - type: string
                description: Bandwidth is the measured one that holds for any mix
                  of reads and writes.
                pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                x-kubernetes-int-or-string: true
              caches:
                description: 'Caches is the rest of the ledger: one entry for each
                  share of a cache volume.'
                items:
                  description: CacheReservation is the space that one cache has set
                    aside on a backend.
                  properties:
                    cache:
                      description: Cache is the name of a CachePlacement, and UID
                        is its UID.
                      type: string
                    size:
                      anyOf:
                      - type: integer
                      - type: string
                      description: Size is that of its share.
                      pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                      x-kubernetes-int-or-string: true
                    uid:
                      description: |-
                        UID is a type that holds unique ID values, including UUIDs.  Because we
                        don't ONLY use UUIDs, this is an alias to string.  Being a type captures
                        intent and helps make sure that UIDs and names do not get conflated.
                      type: string
                  required:
                  - cache
                  - size
                  - uid
                  type: object
                type: array
                x-kubernetes-list-type: atomic
              capacity:
                anyOf:
                - type: integer
                - type: string
                description: |-
                  Capacity is what the replicas take of the filesystem and what is free there, less what
                  is kept free and what other backends' replicas have yet to write. spec.capacity overrides it.
                pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                x-kubernetes-int-or-string: true
              conditions:
                description: Conditions are Ready, Usable, SpaceAvailable, ReservationsCovered,
                  AsStated, Drained, NodeDraining and DeletionBlocked.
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
              deliveredPercent:
                description: |-
                  DeliveredPercent is present while the agent finds the disk slower than its
                  rates, and is the part of them that it gives. Floors are admitted within it.
                format: int32
                type: integer
              device:
                description: |-
                  Device names the disk that holds the folder, until its machine restarts.
                  Backends on one device share its time.
                type: string
              drain:
                description: Drain is present while spec.drain is set.
                properties:
                  blocked:
                    description: Blocked is how many of them cannot move now.
                    format: int32
                    type: integer
                  moving:
                    description: Moving is how many of them are being copied or removed.
                    format: int32
                    type: integer
                  obstacles:
                    description: Obstacles names the first of those, and says why.
                    items:
                      description: Obstacle is a replica that cannot leave a draining
                        backend.
                      properties:
                        claim:
                          description: Claim is the namespace and name of its claim.
                          type: string
                        message:
                          description: Message gives the cause and the way out.
                          type: string
                        volume:
                          description: Volume is the name of a VolumePlacement.
                          type: string
                      required:
                      - message
                      - volume
                      type: object
                    type: array
                    x-kubernetes-list-map-keys:
                    - volume
                    x-kubernetes-list-type: map
                  remaining:
                    description: Remaining is how many it still holds.
                    format: int32
                    type: integer
                  total:
                    description: Total is the most replicas that the backend has held
                      since the drain began.
                    format: int32
                    type: integer
                required:
                - blocked
                - moving
                - remaining
                - total
                type: object
              firmPercent:
                description: FirmPercent is the part of the backend's time that Firm
                  floors take.
                format: int32
                type: integer
              flushes:
                description: Flushes take time from the device that later floors cannot
                  have.
                items:
                  description: VolumeFlushes is how often a volume with a Firm floor
                    has lately flushed a backend, at its busiest.
                  properties:
                    perSecond:
                      description: PerSecond counts the flushes that go with requests
                        within the floor.
                      format: int64
                      type: integer
                    volume:
                      description: Volume is the name of a VolumePlacement.
                      type: string
                  required:
                  - perSecond
                  - volume
                  type: object
                type: array
                x-kubernetes-list-type: atomic
              footprint:
                anyOf:
                - type: integer
                - type: string
                description: |-
                  Footprint is what is booked of a disk: the most that the replicas can take with
                  their checksums and logs, and the caches and space.unnamed.
                pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                x-kubernetes-int-or-string: true
              formerID:
                description: FormerID is that of the disk that the backend had before
                  this one.
                type: string
              free:
                description: |-
                  Free is the most that one more Firm replica could reserve, for any mix. Its size is
                  the volume's, and leaves maxFileSize aside.
                properties:
                  bandwidth:
                    anyOf:
                    - type: integer
                    - type: string
                    description: Bandwidth is in bytes a second.
                    pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                    x-kubernetes-int-or-string: true
                  iops:
                    description: IOPS is in requests a second.
                    format: int64
                    type: integer
                  size:
                    anyOf:
                    - type: integer
                    - type: string
                    description: Size is in bytes.
                    pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                    x-kubernetes-int-or-string: true
                required:
                - bandwidth
                - iops
                - size
                type: object
              id:
                description: |-
                  ID is stored in the folder, so that the empty mount point of an absent disk
                  is never taken for the disk.
                type: string
              iops:
                description: IOPS is the measured one that holds for any mix.
                format: int64
                type: integer
              load:
                description: Load is the agent's report of the class shares and of
                  how busy the backend is.
                properties:
                  background:
                    description: Background is what repair and scrub are using.
                    format: int32
                    type: integer
                  bestEffort:
                    description: BestEffort is what the other volumes are using.
                    format: int32
                    type: integer
                  bestEffortNeed:
                    description: BestEffortNeed is what the other volumes are estimated
                      to need.
                    format: int32
                    type: integer
                  busiest:
                    description: Busiest are the volumes that use the most, in falling
                      order. Idle ones are left out.
                    items:
                      description: VolumeLoad is one volume's use of a backend.
                      properties:
                        percent:
                          description: Percent is the part of the backend's time that
                            its pods' requests take.
                          format: int32
                          type: integer
                        volume:
                          description: Volume is the name of a VolumePlacement.
                          type: string
                      required:
                      - percent
                      - volume
                      type: object
                    maxItems: 8
                    type: array
                    x-kubernetes-list-type: atomic
                  realTime:
                    description: RealTime is what volumes with floors are using.
                    format: int32
                    type: integer
                  realTimeNeed:
                    description: RealTimeNeed is what volumes with floors are estimated
                      to need.
                    format: int32
                    type: integer
                  realTimeShare:
                    description: RealTimeShare is the share of volumes with floors.
                      The others have the rest.
                    format: int32
                    type: integer
                  trend:
                    description: |-
                      Trend is the term of a bid that compares the present use with that of the last
                      closed window. It is negative while the load falls.
                    format: int32
                    type: integer
                required:
                - background
                - bestEffort
                - bestEffortNeed
                - realTime
                - realTimeNeed
                - realTimeShare
                type: object
              maxFileSize:
                anyOf:
                - type: integer
                - type: string
                description: |-
                  MaxFileSize is the largest file that a disk's filesystem can hold. No larger volume
                  gets a replica here. While it is absent, it is taken to be ext4's, just short of 16Ti.
                pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                x-kubernetes-int-or-string: true
              measured:
                description: Measured is what the agent's probes have found of the
                  device.
                properties:
                  flush:
                    description: Flush is the device's time that a flush takes.
                    type: string
                  latency:
                    description: Latency is that of small requests, sent one at a
                      time.
                    items:
                      description: MeasuredLatency is the times within which a percentile
                        of requests is answered.
                      properties:
                        flush:
                          description: Flush is the time for flushes.
                          type: string
                        percentile:
                          description: Percentile is a percentage of requests.
                          type: number
                        read:
                          description: Read is the time for reads.
                          type: string
                        write:
                          description: Write is the time for writes.
                          type: string
                      required:
                      - flush
                      - percentile
                      - read
                      - write
                      type: object
                    maxItems: 16
                    type: array
                    x-kubernetes-list-type: atomic
                  parallelWrite:
                    description: ParallelWrite is the total of three replicas' writes,
                      made at once. It bounds the floors of all the device's backends
                      together.
                    properties:
                      bandwidth:
                        anyOf:
                        - type: integer
                        - type: string
                        description: Bandwidth is in bytes a second, for requests
                          of 1 MiB.
                        pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                        x-kubernetes-int-or-string: true
                      iops:
                        description: IOPS is for random requests of 4 KiB.
                        format: int64
                        type: integer
                    required:
                    - bandwidth
                    - iops
                    type: object
                  profile:
                    description: Profile is the latency in each of the last half-days,
                      oldest first.
                    items:
                      description: HalfDay is what the probes of twelve hours have
                        found.
                      properties:
                        latency:
                          description: Latency is their mean.
                          items:
                            description: MeasuredLatency is the times within which
                              a percentile of requests is answered.
                            properties:
                              flush:
                                description: Flush is the time for flushes.
                                type: string
                              percentile:
                                description: Percentile is a percentage of requests.
                                type: number
                              read:
                                description: Read is the time for reads.
                                type: string
                              write:
                                description: Write is the time for writes.
                                type: string
                            required:
                            - flush
                            - percentile
                            - read
                            - write
                            type: object
                          maxItems: 16
                          type: array
                          x-kubernetes-list-type: atomic
                        probes:
                          description: Probes is their number.
                          format: int32
                          type: integer
                        start:
                          description: Start is midnight or noon, UTC.
                          format: date-time
                          type: string
                      required:
                      - latency
                      - probes
                      - start
                      type: object
                    maxItems: 3
                    type: array
                    x-kubernetes-list-type: atomic
                  read:
                    description: Read is the rates of reads.
                    properties:
                      bandwidth:
                        anyOf:
                        - type: integer
                        - type: string
                        description: Bandwidth is in bytes a second, for requests
                          of 1 MiB.
                        pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                        x-kubernetes-int-or-string: true
                      iops:
                        description: IOPS is for random requests of 4 KiB.
                        format: int64
                        type: integer
                    required:
                    - bandwidth
                    - iops
                    type: object
                  settled:
                    description: |-
                      Settled is set once enough probes have been made while the device was idle.
                      Until then the figures may be too low, and do not overrule stated rates.
                    type: boolean
                  wire:
                    description: Wire is the rates at which an engine exchanges requests
                      with another node's replica, the disk and the network apart.
                    properties:
                      bandwidth:
                        anyOf:
                        - type: integer
                        - type: string
                        description: Bandwidth is in bytes a second, for requests
                          of 1 MiB.
                        pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                        x-kubernetes-int-or-string: true
                      iops:
                        description: IOPS is for random requests of 4 KiB.
                        format: int64
                        type: integer
                    required:
                    - bandwidth
                    - iops
                    type: object
                  write:
                    description: Write is the rates of one replica's writes.
                    properties:
                      bandwidth:
                        anyOf:
                        - type: integer
                        - type: string
                        description: Bandwidth is in bytes a second, for requests
                          of 1 MiB.
                        pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                        x-kubernetes-int-or-string: true
                      iops:
                        description: IOPS is for random requests of 4 KiB.
                        format: int64
                        type: integer
                    required:
                    - bandwidth
                    - iops
                    type: object
                required:
                - flush
                - latency
                - parallelWrite
                - read
                - wire
                - write
                type: object
              mount:
                description: Mount is the filesystem on which the folder was last
                  found.
                properties:
                  born:
                    description: Born is when Root was made, in nanoseconds since
                      1970, if the filesystem keeps that.
                    format: int64
                    type: integer
                  device:
                    description: Device is its major and minor number, which a reboot
                      may change.
                    type: string
                  fsid:
                    description: FSID is the ID that statfs gives it.
                    type: string
                  point:
                    description: Point is where it is mounted on the node.
                    type: string
                  root:
                    description: Root is the folder of the filesystem that is seen
                      there.
                    type: string
                  type:
                    description: Type is the kind of filesystem, such as ext4.
                    type: string
                  uuid:
                    description: UUID is its name in /dev/disk/by-uuid, if it has
                      one.
                    type: string
                required:
                - device
                - fsid
                - point
                - root
                - type
                type: object
              overAllocatedPercent:
                description: |-
                  OverAllocatedPercent is the part of all floors, Soft ones included, that
                  lies beyond what floors may fill.
                format: int32
                type: integer
              pooledSharePercent:
                description: |-
                  PooledSharePercent is the real-time share that the controller has worked
                  out for the backend's pool.
                format: int32
                type: integer
              quotaNamespaces:
                description: QuotaNamespaces have Firm floors here under a QoSQuota.
                  All of their flushes count against later floors.
                items:
                  type: string
                type: array
                x-kubernetes-list-type: atomic
              replicas:
                description: Replicas is the number of reservations.
                format: int32
                type: integer
              reservations:
                description: |-
                  Reservations is the ledger: one entry for each replica that is, or is about
                  to be, on this backend.
                items:
                  description: Reservation is what one volume has set aside on a backend,
                    or of a quota.
                  properties:
                    bandwidth:
                      anyOf:
                      - type: integer
                      - type: string
                      description: Bandwidth is in bytes a second.
                      pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                      x-kubernetes-int-or-string: true
                    generation:
                      description: |-
                        Generation is the placement's generation when the reservation was last
                        taken. Only the change that ends that generation can make use of it.
                      format: int64
                      type: integer
                    iops:
                      description: IOPS is in requests a second.
                      format: int64
                      type: integer
                    namespace:
                      description: Namespace is that of the volume's claim, if there
                        are floors here.
                      type: string
                    readPercent:
                      description: ReadPercent is the part of the floors here that
                        is sure to be reads.
                      format: int32
                      type: integer
                    size:
                      anyOf:
                      - type: integer
                      - type: string
                      description: Size is in bytes.
                      pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                      x-kubernetes-int-or-string: true
                    soft:
                      description: Soft marks floors that take no room from Firm ones.
                      type: boolean
                    uid:
                      description: UID is that placement's UID.
                      type: string
                    volume:
                      description: Volume is the name of a VolumePlacement.
                      type: string
                  required:
                  - bandwidth
                  - generation
                  - iops
                  - size
                  - uid
                  - volume
                  type: object
                type: array
                x-kubernetes-list-type: atomic
              reserved:
                description: |-
                  Reserved is the sum of the reservations, and of space.unnamed. On a disk that
                  states no capacity, its size is the footprint.
                properties:
                  bandwidth:
                    anyOf:
                    - type: integer
                    - type: string
                    description: Bandwidth is in bytes a second.
                    pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                    x-kubernetes-int-or-string: true
                  iops:
                    description: IOPS is in requests a second.
                    format: int64
                    type: integer
                  size:
                    anyOf:
                    - type: integer
                    - type: string
                    description: Size is in bytes.
                    pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                    x-kubernetes-int-or-string: true
                required:
                - bandwidth
                - iops
                - size
                type: object
              shedding:
                description: Shedding is what the controller remembers in order to
                  move load.
                properties:
                  copying:
                    description: Copying is set while it is the source or the destination
                      of a move.
                    type: boolean
                  crowdedSince:
                    description: CrowdedSince is present while the backend is short
                      of bandwidth.
                    format: date-time
                    type: string
                  lastCopy:
                    description: LastCopy is when it last ceased to be.
                    format: date-time
                    type: string
                type: object
              space:
                description: Space is what takes room beside the reservations.
                properties:
                  reservedByOthers:
                    anyOf:
                    - type: integer
                    - type: string
                    description: ReservedByOthers is what those had reserved when
                      status.capacity was worked out.
                    pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                    x-kubernetes-int-or-string: true
                  sharedWith:
                    description: |-
                      SharedWith names the node's other backends on the same filesystem. It is
                      empty while spec.capacity is stated.
                    items:
                      type: string
                    type: array
                    x-kubernetes-list-type: atomic
                  unnamed:
                    anyOf:
                    - type: integer
                    - type: string
                    description: |-
                      Unnamed is the size of the replicas in its folder or bucket that have no reservation,
                      and the space that has been set aside there. It counts as reserved.
                    pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                    x-kubernetes-int-or-string: true
                type: object
              uptime:
                description: Uptime is the record from which it is worked out.
                properties:
                  changed:
                    description: Changed is when it last went down or came back.
                    format: date-time
                    type: string
                  downtime:
                    description: |-
                      Downtime is the part of the time before that for which it was down, with
                      older time counting for less.
                    type: number
                  since:
                    description: Since is when the backend was first Ready.
                    format: date-time
                    type: string
                  up:
                    description: Up says which.
                    type: boolean
                required:
                - changed
                - downtime
                - since
                - up
                type: object
            type: object
        required:
        - spec
        type: object
    selectableFields:
    - jsonPath: .spec.disk.node
    - jsonPath: .status.device
    served: true
    storage: true
    subresources:
      status: {}
