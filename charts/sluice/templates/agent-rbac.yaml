apiVersion: v1
kind: ServiceAccount
metadata:
  name: sluice-agent
  namespace: {{ .Release.Namespace }}
  labels: {{- include "sluice.labels" . | nindent 4 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: sluice-agent
  labels: {{- include "sluice.labels" . | nindent 4 }}
# agent-policy.yaml confines each write to the agent's own node.
rules:
  - apiGroups: [storage.sluice.dev]
    resources: [cacheplacements, homeservers, storagebackends, volumeplacements]
    verbs: [get, list, watch]
  - apiGroups: [storage.sluice.dev]
    resources: [cacheplacements/status, storagebackends/status, volumeplacements/status]
    verbs: [patch]
  - apiGroups: [storage.sluice.dev]
    resources: [orphanedimages]
    verbs: [get, list, watch, create, update, delete]
  - apiGroups: [storage.sluice.dev]
    resources: [nodeidentities]
    verbs: [get, list, watch, create, patch]
  # To address events to it.
  - apiGroups: [storage.sluice.dev]
    resources: [qosvolumes]
    verbs: [get]
  - apiGroups: [""]
    resources: [events]
    verbs: [create, patch]
  # Whether a volume's holder is dead, and whether a pod whose device has died is still wanted.
  - apiGroups: [""]
    resources: [nodes, pods]
    verbs: [get]
  # Whether a HomeServer admits the namespace of a pod that mounts a cache.
  - apiGroups: [""]
    resources: [namespaces]
    verbs: [get]
---
{{ include "sluice.binding" (list . "ClusterRole" "sluice-agent" "sluice-agent") }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: sluice-agent
  namespace: {{ .Release.Namespace }}
  labels: {{- include "sluice.labels" . | nindent 4 }}
rules:
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [get, create, patch]
  # For agents of release 0.1. The controller empties it once the last has gone.
  - apiGroups: [""]
    resources: [secrets]
    resourceNames: [sluice-agent-buckets]
    verbs: [list, watch]
---
{{ include "sluice.binding" (list . "Role" "sluice-agent" "sluice-agent") }}
---
# The kubelets' Leases, which tell a dead node from an agent that is restarting.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: sluice-agent
  namespace: kube-node-lease
  labels: {{- include "sluice.labels" . | nindent 4 }}
rules:
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [get]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: sluice-agent
  namespace: kube-node-lease
  labels: {{- include "sluice.labels" . | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: sluice-agent}
subjects:
  - {kind: ServiceAccount, name: sluice-agent, namespace: {{ .Release.Namespace | quote }}}
