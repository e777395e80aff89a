---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: sluice-controller
rules:
- apiGroups:
  - ""
  resources:
  - namespaces
  - nodes
  - persistentvolumes
  verbs:
  - get
  - list
  - watch
- apiGroups:
  - ""
  resources:
  - persistentvolumeclaims
  verbs:
  - create
  - delete
  - get
  - list
  - patch
  - watch
- apiGroups:
  - ""
  resources:
  - pods
  - resourcequotas
  verbs:
  - list
  - watch
- apiGroups:
  - ""
  - events.k8s.io
  resources:
  - events
  verbs:
  - create
  - patch
- apiGroups:
  - apiextensions.k8s.io
  resources:
  - customresourcedefinitions
  verbs:
  - get
- apiGroups:
  - apiextensions.k8s.io
  resourceNames:
  - cacheplacements.storage.sluice.dev
  - homeservers.storage.sluice.dev
  - nodeidentities.storage.sluice.dev
  - orphanedimages.storage.sluice.dev
  - qosquotas.storage.sluice.dev
  - qosvolumes.storage.sluice.dev
  - storagebackends.storage.sluice.dev
  - volumeplacements.storage.sluice.dev
  - workflows.storage.sluice.dev
  resources:
  - customresourcedefinitions
  verbs:
  - create
  - patch
- apiGroups:
  - apiextensions.k8s.io
  resourceNames:
  - volumesnapshots.snapshot.storage.k8s.io
  resources:
  - customresourcedefinitions
  verbs:
  - get
- apiGroups:
  - apps
  resources:
  - controllerrevisions
  verbs:
  - create
  - delete
  - get
- apiGroups:
  - authentication.k8s.io
  resources:
  - tokenreviews
  verbs:
  - create
- apiGroups:
  - authorization.k8s.io
  resources:
  - subjectaccessreviews
  verbs:
  - create
- apiGroups:
  - batch
  resources:
  - jobs
  verbs:
  - get
  - list
  - watch
- apiGroups:
  - snapshot.storage.k8s.io
  resources:
  - volumesnapshotcontents
  - volumesnapshots
  verbs:
  - get
  - list
  - watch
- apiGroups:
  - storage.k8s.io
  resourceNames:
  - csi.sluice.dev
  resources:
  - csidrivers
  verbs:
  - get
- apiGroups:
  - storage.sluice.dev
  resources:
  - cacheplacements
  - qosvolumes
  - storagebackends
  verbs:
  - create
  - delete
  - get
  - list
  - patch
  - watch
- apiGroups:
  - storage.sluice.dev
  resources:
  - cacheplacements/status
  - homeservers/status
  - nodeidentities/status
  - qosquotas/status
  - qosvolumes/status
  - storagebackends/status
  - volumeplacements/status
  - workflows/status
  verbs:
  - update
- apiGroups:
  - storage.sluice.dev
  resources:
  - homeservers
  - nodeidentities
  - qosquotas
  verbs:
  - get
  - list
  - watch
- apiGroups:
  - storage.sluice.dev
  resources:
  - orphanedimages
  verbs:
  - create
  - delete
  - get
  - list
  - update
  - watch
- apiGroups:
  - storage.sluice.dev
  resources:
  - volumeplacements
  verbs:
  - create
  - delete
  - get
  - list
  - patch
  - update
  - watch
- apiGroups:
  - storage.sluice.dev
  resources:
  - workflows
  verbs:
  - get
  - list
  - patch
  - watch
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: sluice-controller
  namespace: sluice-system
rules:
- apiGroups:
  - ""
  resources:
  - configmaps
  verbs:
  - create
  - delete
  - get
  - list
  - update
- apiGroups:
  - ""
  resources:
  - pods
  verbs:
  - create
  - delete
  - list
  - patch
  - watch
- apiGroups:
  - ""
  resources:
  - pods/status
  verbs:
  - patch
- apiGroups:
  - ""
  resources:
  - podtemplates
  verbs:
  - list
  - watch
- apiGroups:
  - ""
  resources:
  - secrets
  verbs:
  - create
  - get
- apiGroups:
  - ""
  resourceNames:
  - sluice-agent-buckets
  - sluice-agent-tls
  - sluice-bucket-keys
  - sluice-ca
  resources:
  - secrets
  verbs:
  - update
- apiGroups:
  - ""
  resourceNames:
  - sluice-agent-tls
  - sluice-bucket-keys
  - sluice-ca
  resources:
  - secrets
  verbs:
  - list
  - watch
- apiGroups:
  - ""
  resourceNames:
  - sluice-bucket-keys
  resources:
  - secrets
  verbs:
  - update
- apiGroups:
  - coordination.k8s.io
  resources:
  - leases
  verbs:
  - create
  - delete
  - get
  - list
  - patch
  - watch
- apiGroups:
  - coordination.k8s.io
  resourceNames:
  - sluice-controller
  resources:
  - leases
  verbs:
  - update
- apiGroups:
  - policy
  resources:
  - poddisruptionbudgets
  verbs:
  - create
  - delete
  - list
  - watch
