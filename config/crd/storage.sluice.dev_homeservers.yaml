---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    controller-gen.kubebuilder.io/version: v0.23.0
  name: homeservers.storage.sluice.dev
spec:
  group: storage.sluice.dev
  names:
    categories:
    - sluice
    kind: HomeServer
    listKind: HomeServerList
    plural: homeservers
    singular: homeserver
  scope: Cluster
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.s3.endpoint
      name: Endpoint
      priority: 1
      type: string
    - jsonPath: .spec.s3.bucket
      name: Bucket
      type: string
    - jsonPath: .spec.s3.prefix
      name: Prefix
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Reason
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: |-
          HomeServer is where workflows' data lives: a prefix in an S3 bucket, usually
          across a slow link. Cache volumes read from it, and outputs are extracted to it.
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
            description: Spec says where the data is and who may use it.
            properties:
              namespaceSelector:
                description: |-
                  NamespaceSelector chooses the namespaces that may read below the prefix,
                  through cache volumes. If it is left out none may, and if it is {} all may.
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
              s3:
                description: |-
                  S3 is the bucket. Every path is taken below its prefix, to which nothing is
                  added. The bucket and the prefix cannot be changed.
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
                - message: the bucket and the prefix cannot be changed; make a new
                    HomeServer
                  rule: 'self.bucket == oldSelf.bucket && (has(self.prefix) ? self.prefix
                    : ''/'') == (has(oldSelf.prefix) ? oldSelf.prefix : ''/'')'
                - fieldPath: .prefix
                  message: may have at most 256 characters
                  rule: '!has(self.prefix) || size(self.prefix) <= 256'
                - fieldPath: .secretRef
                  message: give either secretRef or webIdentity
                  rule: has(self.secretRef) != has(self.webIdentity)
              writeNamespaceSelector:
                description: |-
                  WriteNamespaceSelector chooses the namespaces that may extract files to any path
                  below the prefix, replacing what is there. It gives no right to read. If it is
                  left out none may, and if it is {} all may.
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
            required:
            - s3
            type: object
          status:
            description: Status says whether it answers.
            properties:
              conditions:
                description: Conditions has Ready, the outcome of the controller's
                  last listing.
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
            type: object
        required:
        - spec
        type: object
        x-kubernetes-validations:
        - message: the name may have at most 63 characters
          rule: size(self.metadata.name) <= 63
    served: true
    storage: true
    subresources:
      status: {}
