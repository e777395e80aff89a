---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    controller-gen.kubebuilder.io/version: v0.23.0
  name: nodeidentities.storage.sluice.dev
spec:
  group: storage.sluice.dev
  names:
    categories:
    - sluice
    kind: NodeIdentity
    listKind: NodeIdentityList
    plural: nodeidentities
    singular: nodeidentity
  scope: Cluster
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.expires
      name: Expires
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: |-
          NodeIdentity is how a node's agent gets its certificate and the keys of buckets. It has the node's name, and holds nothing that
          another node could use. Sluice makes these objects. If one is deleted, the agent makes a new key and asks again.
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
            description: Spec is written by the node's agent, and by no other.
            properties:
              publicKey:
                description: PublicKey is the one to certify, in PKIX form.
                format: byte
                maxLength: 1024
                type: string
              sealingKey:
                description: SealingKey is the X25519 key for which the keys of buckets
                  are encrypted.
                format: byte
                maxLength: 64
                type: string
            required:
            - publicKey
            - sealingKey
            type: object
          status:
            description: Status is the controller's answer.
            properties:
              authorities:
                description: Authorities are those whose certificates the agent is
                  to accept, in PEM.
                type: string
              bucketKeys:
                description: BucketKeys is present while the node needs any.
                properties:
                  names:
                    description: Names are the backends', and the HomeServers' with
                      home_ in front.
                    items:
                      type: string
                    type: array
                    x-kubernetes-list-type: set
                  sealed:
                    description: Sealed can be read only by the node.
                    format: byte
                    type: string
                  version:
                    description: Version changes with the keys, and with the spec.
                    type: string
                required:
                - names
                - sealed
                - version
                type: object
              caches:
                description: Caches are the UIDs of the CachePlacements whose blocks
                  its peers may give it.
                items:
                  description: |-
                    UID is a type that holds unique ID values, including UUIDs.  Because we
                    don't ONLY use UUIDs, this is an alias to string.  Being a type captures
                    intent and helps make sure that UIDs and names do not get conflated.
                  type: string
                type: array
                x-kubernetes-list-type: set
              certificate:
                description: Certificate names the node, and is in PEM.
                type: string
              expires:
                description: Expires is when it ends.
                format: date-time
                type: string
              renew:
                description: Renew asks the agent for a new key. A key is certified
                  only once, so one that has leaked is not carried on.
                type: boolean
            type: object
        required:
        - spec
        type: object
    served: true
    storage: true
    subresources:
      status: {}
