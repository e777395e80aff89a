apiVersion: v1
kind: ServiceAccount
metadata:
  name: sluice-controller
  namespace: {{ .Release.Namespace }}
  labels: {{- include "sluice.labels" . | nindent 4 }}
{{- range .Files.Get "generated/rbac/role.yaml" | splitList "---\n" | compact }}
{{- $role := fromYaml . }}
{{- $_ := set $role.metadata "labels" (include "sluice.labels" $ | fromYaml) }}
{{- if eq $role.kind "Role" }}
{{- $_ := set $role.metadata "namespace" $.Release.Namespace }}
{{- end }}
---
{{ toYaml $role }}
---
{{ include "sluice.binding" (list $ $role.kind $role.metadata.name "sluice-controller") }}
{{- end }}
{{- if (.Values.workflows).allNamespaces }}
---
{{ include "sluice.binding" (list . "ClusterRole" "sluice-workflows-run" "sluice-controller") }}
{{- end }}
{{- range (.Values.workflows).namespaces }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: sluice-workflows-run
  namespace: {{ quote . }}
  labels: {{- include "sluice.labels" $ | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: sluice-workflows-run}
subjects:
  - {kind: ServiceAccount, name: sluice-controller, namespace: {{ $.Release.Namespace | quote }}}
{{- end }}
---
# What the sidecars need beyond the controller's own rights.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: sluice-sidecars
  labels: {{- include "sluice.labels" . | nindent 4 }}
rules:
  - apiGroups: [""]
    resources: [persistentvolumes]
    verbs: [create, patch, delete]
  - apiGroups: [""]
    resources: [persistentvolumeclaims]
    verbs: [update]
  - apiGroups: [""]
    resources: [persistentvolumeclaims/status]
    verbs: [patch]
  - apiGroups: [storage.k8s.io]
    resources: [csinodes, storageclasses, volumeattributesclasses]
    verbs: [get, list, watch]
---
{{ include "sluice.binding" (list . "ClusterRole" "sluice-sidecars" "sluice-controller") }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: sluice-sidecars
  namespace: {{ .Release.Namespace }}
  labels: {{- include "sluice.labels" . | nindent 4 }}
rules:
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [csi-sluice-dev, external-resizer-csi-sluice-dev, external-snapshotter-leader-csi-sluice-dev]
    verbs: [update]
  - apiGroups: [storage.k8s.io]
    resources: [csistoragecapacities]
    verbs: [get, list, watch, create, update, patch, delete]
  # The provisioner finds its Deployment, to make that the capacities' owner.
  - apiGroups: [""]
    resources: [pods]
    verbs: [get]
  - apiGroups: [apps]
    resources: [replicasets]
    verbs: [get]
---
{{ include "sluice.binding" (list . "Role" "sluice-sidecars" "sluice-controller") }}
