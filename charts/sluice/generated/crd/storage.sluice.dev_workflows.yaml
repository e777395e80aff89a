---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    controller-gen.kubebuilder.io/version: v0.23.0
  name: workflows.storage.sluice.dev
spec:
  group: storage.sluice.dev
  names:
    categories:
    - sluice
    kind: Workflow
    listKind: WorkflowList
    plural: workflows
    singular: workflow
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.conditions[?(@.type=="Complete")].reason
      name: State
      type: string
    - jsonPath: .spec.pipelines
      name: Pipelines
      type: integer
    - jsonPath: .status.pipelines.succeeded
      name: Done
      type: integer
    - jsonPath: .status.pipelines.failed
      name: Failed
      type: integer
    - jsonPath: .status.progress
      name: Jobs
      type: string
    - jsonPath: .status.reruns
      name: Reruns
      type: integer
    - jsonPath: .status.read.home
      name: From-Home
      type: string
    - jsonPath: .status.read.peers
      name: From-Peers
      type: string
    - jsonPath: .status.read.local
      name: From-Local
      type: string
    - jsonPath: .status.copies
      name: Copies
      priority: 1
      type: integer
    - jsonPath: .status.conditions[?(@.type=="Complete")].message
      name: Message
      priority: 1
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: |-
          Workflow runs many copies of a pipeline of Jobs, and keeps their data on the
          cluster's disks. Only what is read for the first time, and the files to extract,
          cross the link to the home server.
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
            description: Spec is the jobs and their volumes. It cannot be changed.
            properties:
              extract:
                description: Extract lists the files that each pipeline sends home.
                items:
                  description: Extraction is a file that is sent home once all jobs
                    that mount its volume have succeeded.
                  properties:
                    file:
                      description: |-
                        File is the path of a regular file within that volume. $(PIPELINE) stands for
                        the pipeline's number.
                      maxLength: 512
                      type: string
                    home:
                      description: Home is the name of a HomeServer.
                      maxLength: 63
                      pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                      type: string
                    path:
                      description: |-
                        Path is where the file goes, below the HomeServer's prefix. It replaces what
                        is there. With more than one pipeline it must have $(PIPELINE) in it.
                      maxLength: 512
                      type: string
                    volume:
                      description: Volume is the name of a scratch volume.
                      maxLength: 63
                      type: string
                  required:
                  - file
                  - home
                  - path
                  - volume
                  type: object
                maxItems: 64
                type: array
                x-kubernetes-list-type: atomic
              jobs:
                description: Jobs are the steps of one pipeline.
                items:
                  description: WorkflowJob is one step of a pipeline.
                  properties:
                    mounts:
                      additionalProperties:
                        type: string
                      description: Mounts gives, by the name of a volume, the path
                        at which every container sees it.
                      maxProperties: 64
                      type: object
                    name:
                      description: Name is what parents call it.
                      maxLength: 63
                      pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                      type: string
                    parents:
                      description: Parents are the jobs of the same pipeline that
                        must succeed first.
                      items:
                        maxLength: 63
                        type: string
                      maxItems: 1000
                      type: array
                      x-kubernetes-list-type: set
                    template:
                      description: |-
                        Template is a pod template, as in a Job. It is checked before any job runs.
                        A pod is never restarted: a job that fails runs again on new volumes.
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                  required:
                  - name
                  - template
                  type: object
                maxItems: 1000
                minItems: 1
                type: array
                x-kubernetes-list-type: atomic
              pipelines:
                default: 1
                description: |-
                  Pipelines is the number of copies of the jobs. Each container sees its
                  copy's number, from 0, in $PIPELINE.
                format: int32
                minimum: 1
                type: integer
              volumes:
                description: Volumes are what the jobs may mount.
                items:
                  description: WorkflowVolume is either a cache volume or a scratch
                    volume.
                  properties:
                    cache:
                      description: Cache makes it a read-only view of a folder at
                        home, shared by all pipelines.
                      properties:
                        home:
                          description: Home is the name of a HomeServer.
                          maxLength: 63
                          pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                          type: string
                        path:
                          description: |-
                            Path is the folder, below the HomeServer's prefix. It must exist. If it is
                            left out, the volume shows all that is there.
                          maxLength: 512
                          type: string
                      required:
                      - home
                      type: object
                    name:
                      description: Name is what mounts and extract call it.
                      maxLength: 63
                      pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                      type: string
                    scratch:
                      description: Scratch gives each pipeline an empty volume of
                        its own. Write it as {}.
                      type: object
                    size:
                      allOf:
                      - pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                      - pattern: ^[0-9]{1,15}([.][0-9]{1,6})?([KMGTPE]i|[kMGTPE])?$
                      anyOf:
                      - type: integer
                      - type: string
                      description: |-
                        Size is that of each pipeline's scratch volume, filesystem included, or the
                        most that a cache volume keeps on the cluster's disks. It is at most 16Ti.
                      x-kubernetes-int-or-string: true
                  required:
                  - name
                  - size
                  type: object
                  x-kubernetes-validations:
                  - messageExpression: '''volume '' + self.name + '' needs either
                      cache or scratch'''
                    rule: has(self.cache) != has(self.scratch)
                maxItems: 64
                type: array
                x-kubernetes-list-type: atomic
            required:
            - jobs
            type: object
            x-kubernetes-validations:
            - message: a Workflow cannot be changed; delete it and make another
              rule: self == oldSelf
            - fieldPath: .pipelines
              messageExpression: '''%d pipelines of %d jobs are more than the 100000
                jobs that a Workflow may have; split it''.format([self.pipelines,
                size(self.jobs)])'
              rule: self.pipelines * size(self.jobs) <= 100000
          status:
            description: Status says how far it has come.
            properties:
              active:
                description: Active lists the Jobs that have been let run and have
                  not ended.
                items:
                  description: ActiveJob names a Kubernetes Job. No other object of
                    that name is ever let run.
                  properties:
                    name:
                      type: string
                    uid:
                      description: |-
                        UID is a type that holds unique ID values, including UUIDs.  Because we
                        don't ONLY use UUIDs, this is an alias to string.  Being a type captures
                        intent and helps make sure that UIDs and names do not get conflated.
                      type: string
                  required:
                  - name
                  - uid
                  type: object
                type: array
                x-kubernetes-list-type: atomic
              bytes:
                description: Bytes counts what was read through the cache volumes,
                  by where it came from.
                properties:
                  fromHome:
                    description: FromHome is the file data that has been fetched from
                      home.
                    format: int64
                    type: integer
                  fromLocal:
                    description: FromLocal is what pods have read that their node
                      already had.
                    format: int64
                    type: integer
                  fromPeers:
                    description: FromPeers is the file data that nodes have copied
                      from each other.
                    format: int64
                    type: integer
                type: object
              caches:
                description: Caches lists the cache volumes that are open.
                items:
                  description: OpenCache is a CachePlacement of a Workflow.
                  properties:
                    counted:
                      description: Counted is how much of its bytes is in the Workflow's.
                      properties:
                        fromHome:
                          description: FromHome is the file data that has been fetched
                            from home.
                          format: int64
                          type: integer
                        fromLocal:
                          description: FromLocal is what pods have read that their
                            node already had.
                          format: int64
                          type: integer
                        fromPeers:
                          description: FromPeers is the file data that nodes have
                            copied from each other.
                          format: int64
                          type: integer
                      type: object
                    idle:
                      description: Idle is since when no job needs it. It stays until
                        its last bytes are counted.
                      format: date-time
                      type: string
                    name:
                      description: Name is the CachePlacement's.
                      type: string
                  required:
                  - counted
                  - name
                  type: object
                type: array
                x-kubernetes-list-type: atomic
              conditions:
                description: Conditions are Complete and Failed.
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
              copies:
                description: Copies counts the copies that were made of scratch volumes.
                format: int32
                type: integer
              extracted:
                description: |-
                  Extracted counts the files that have reached home. It falls when one must be
                  sent again, because a job that went into it runs again.
                format: int32
                type: integer
              failures:
                description: |-
                  Failures are the first 10 pipelines that failed. Their pods are kept, for
                  their logs, until the Workflow is deleted.
                items:
                  description: PipelineFailure is the last attempt of the job that
                    failed a pipeline.
                  properties:
                    job:
                      description: Job is the name of the Kubernetes Job.
                      type: string
                    message:
                      description: Message says how it ended.
                      type: string
                    pipeline:
                      description: Pipeline is the pipeline's number.
                      format: int32
                      type: integer
                    pod:
                      description: Pod is the name of its pod.
                      type: string
                  required:
                  - job
                  - message
                  - pipeline
                  type: object
                type: array
                x-kubernetes-list-type: atomic
              pipelines:
                description: Pipelines counts those that have ended.
                properties:
                  failed:
                    format: int32
                    type: integer
                  succeeded:
                    format: int32
                    type: integer
                type: object
              progress:
                description: Progress is the jobs that have succeeded and all jobs,
                  such as 17/96.
                type: string
              promised:
                additionalProperties:
                  format: int64
                  type: integer
                description: |-
                  Promised is, by node, the bytes that pipelines under way have yet to take.
                  Other Workflows leave them free.
                type: object
              read:
                description: Read is Bytes in round figures.
                properties:
                  home:
                    anyOf:
                    - type: integer
                    - type: string
                    description: Home crossed the link to a home server.
                    pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                    x-kubernetes-int-or-string: true
                  local:
                    anyOf:
                    - type: integer
                    - type: string
                    description: Local came from the cache of the reader's own node.
                    pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                    x-kubernetes-int-or-string: true
                  peers:
                    anyOf:
                    - type: integer
                    - type: string
                    description: Peers came from other nodes' caches.
                    pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                    x-kubernetes-int-or-string: true
                type: object
              record:
                description: |-
                  Record is the scheduler's state, from which a controller carries on. Its
                  format is Sluice's own.
                format: byte
                type: string
              reruns:
                description: Reruns counts the times that a job was started again,
                  after a failure or a loss.
                format: int32
                type: integer
            type: object
        required:
        - spec
        type: object
        x-kubernetes-validations:
        - message: the name may have at most 63 characters, as it labels the Jobs
          rule: size(self.metadata.name) <= 63
    served: true
    storage: true
    subresources:
      status: {}
