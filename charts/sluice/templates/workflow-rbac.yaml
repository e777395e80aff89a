# Whoever may edit or view a namespace may do the same with its Workflows.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: sluice-workflows-edit
  labels:
    {{- include "sluice.labels" . | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-admin: "true"
    rbac.authorization.k8s.io/aggregate-to-edit: "true"
rules:
  - apiGroups: [storage.sluice.dev]
    resources: [workflows]
    verbs: [get, list, watch, create, update, patch, delete, deletecollection]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: sluice-workflows-view
  labels:
    {{- include "sluice.labels" . | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-view: "true"
rules:
  - apiGroups: [storage.sluice.dev]
    resources: [workflows]
    verbs: [get, list, watch]
---
# What the controller needs in a namespace to run its Workflows. Binding it turns them on.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: sluice-workflows-run
  labels: {{- include "sluice.labels" . | nindent 4 }}
rules:
  - apiGroups: [batch]
    resources: [jobs]
    verbs: [create, patch, delete]
  # Pods are created only in dry runs, and deleted only from nodes that are dead.
  - apiGroups: [""]
    resources: [pods]
    verbs: [create, delete]
---
# The controller makes a Workflow's Jobs with its own rights, so the author must
# have them too. The spec cannot be changed afterwards.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: sluice-workflows
  labels: {{- include "sluice.labels" . | nindent 4 }}
spec:
  failurePolicy: Fail
  matchConstraints:
    resourceRules:
      - {apiGroups: [storage.sluice.dev], apiVersions: ["*"], operations: [CREATE], resources: [workflows]}
  validations:
    - expression: authorizer.group('batch').resource('jobs').namespace(request.namespace).check('create').allowed()
      reason: Forbidden
      message: a Workflow runs Jobs, so its author must be allowed to create Jobs in its namespace
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: sluice-workflows
  labels: {{- include "sluice.labels" . | nindent 4 }}
spec:
  policyName: sluice-workflows
  validationActions: [Deny]
