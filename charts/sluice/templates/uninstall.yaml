{{- /*
Only Helm itself looks objects up. To whatever applies the output of helm template,
a hook is a Job like any other, so it gets none.
*/}}
{{- if lookup "v1" "Namespace" "" "kube-system" }}
# Refuses the uninstall while volumes exist, and otherwise removes what Sluice has
# made outside the chart.
apiVersion: batch/v1
kind: Job
metadata:
  name: sluice-uninstall
  namespace: {{ .Release.Namespace }}
  labels: {{- include "sluice.labels" . | nindent 4 }}
  annotations:
    helm.sh/hook: pre-delete
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
    helm.sh/hook-output-log-policy: hook-failed
spec:
  backoffLimit: 0
  ttlSecondsAfterFinished: 3600
  template:
    metadata:
      labels: {{- include "sluice.selector" "uninstall" | nindent 8 }}
    spec:
      restartPolicy: Never
      serviceAccountName: sluice-uninstall
      imagePullSecrets: {{ toJson .Values.imagePullSecrets }}
      nodeSelector: {{ toJson .Values.controller.nodeSelector }}
      tolerations: {{ toJson .Values.controller.tolerations }}
      affinity:
        nodeAffinity: {{- include "sluice.nodeAffinity" . | nindent 10 }}
      containers:
        - name: uninstall
          image: {{ include "sluice.image" . }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          command: [sluice, uninstall, "--namespace={{ .Release.Namespace }}", "--helm-release={{ .Release.Name }}"]
          resources: {{ toJson .Values.controller.resources }}
          securityContext: {{- include "sluice.unprivileged" . | nindent 12 }}
          terminationMessagePolicy: FallbackToLogsOnError
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: sluice-uninstall
  namespace: {{ .Release.Namespace }}
  labels: {{- include "sluice.labels" . | nindent 4 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: sluice-uninstall
  labels: {{- include "sluice.labels" . | nindent 4 }}
rules:
  - apiGroups: [""]
    resources: [persistentvolumes]
    verbs: [list]
  - apiGroups: [storage.sluice.dev]
    resources: [cacheplacements, qosvolumes, volumeplacements, workflows]
    verbs: [list]
  - apiGroups: [storage.sluice.dev]
    resources: [storagebackends]
    verbs: [list, patch, delete]
  - apiGroups: [apiextensions.k8s.io]
    resources: [customresourcedefinitions]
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
    verbs: [delete]
---
{{ include "sluice.binding" (list . "ClusterRole" "sluice-uninstall" "sluice-uninstall") }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: sluice-uninstall
  namespace: {{ .Release.Namespace }}
  labels: {{- include "sluice.labels" . | nindent 4 }}
rules:
  - apiGroups: [""]
    resources: [pods]
    verbs: [list]
  - apiGroups: [""]
    resources: [configmaps]
    verbs: [list, deletecollection]
  - apiGroups: [""]
    resources: [secrets]
    resourceNames: [sluice-ca, sluice-agent-tls, sluice-bucket-keys, sluice-agent-buckets]
    verbs: [delete]
  # Helm's record of the release, which a refusal puts back as it was.
  - apiGroups: [""]
    resources: [secrets]
    verbs: [list, update]
  - apiGroups: [apps]
    resources: [deployments]
    resourceNames: [sluice-controller]
    verbs: [get, patch]
  - apiGroups: [apps]
    resources: [daemonsets]
    resourceNames: [sluice-agent]
    verbs: [delete]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [delete, deletecollection]
---
{{ include "sluice.binding" (list . "Role" "sluice-uninstall" "sluice-uninstall") }}
{{- end }}
