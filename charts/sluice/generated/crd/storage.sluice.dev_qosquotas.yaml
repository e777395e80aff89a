---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    controller-gen.kubebuilder.io/version: v0.23.0
  name: qosquotas.storage.sluice.dev
spec:
  group: storage.sluice.dev
  names:
    categories:
    - sluice
    kind: QoSQuota
    listKind: QoSQuotaList
    plural: qosquotas
    singular: qosquota
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.bandwidth
      name: Bandwidth
      type: string
    - jsonPath: .status.used.bandwidth
      name: Bandwidth-Used
      type: string
    - jsonPath: .spec.iops
      name: IOPS
      type: integer
    - jsonPath: .status.used.iops
      name: IOPS-Used
      type: integer
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: |-
          QoSQuota bounds the sum of the floors, Firm and Soft, of a namespace's
          volumes. It is the administrator's: tenants may only read it. Where a
          namespace has several, a volume must fit in each. For each kind of floor that
          it bounds, it replaces the default: half of what each backend can reserve.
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
            description: Spec is the bounds. Lowering them takes nothing from volumes
              already admitted.
            properties:
              bandwidth:
                anyOf:
                - type: integer
                - type: string
                description: |-
                  Bandwidth bounds the sum of bandwidth.reserved, such as 200Mi. If it is
                  left out, such floors keep to the default.
                pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                x-kubernetes-int-or-string: true
                x-kubernetes-validations:
                - message: must be from 0 to 1Pi bytes a second, such as 200Mi; a
                    small m is a thousandth, and megabytes are M or Mi
                  rule: isQuantity(string(self)) && (sign(quantity(string(self)))
                    == 0 || quantity(string(self)).compareTo(quantity('1')) >= 0)
                    && quantity(string(self)).compareTo(quantity('1Pi')) <= 0
              iops:
                description: IOPS bounds the sum of iops.reserved. If it is left out,
                  such floors keep to the default.
                format: int64
                minimum: 0
                type: integer
            type: object
            x-kubernetes-validations:
            - message: give bandwidth, iops or both
              rule: has(self.bandwidth) || has(self.iops)
          status:
            description: Status is what the namespace's volumes have taken.
            properties:
              reservations:
                description: Reservations has an entry for each volume with a floor.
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
              used:
                description: Used is their sum. It is absent until the namespace's
                  volumes have been counted.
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
                required:
                - bandwidth
                - iops
                type: object
            type: object
        required:
        - spec
        type: object
    served: true
    storage: true
    subresources:
      status: {}
