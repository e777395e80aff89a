{{- /*
All agents have one service account, so RBAC cannot tell them apart. These policies go by the
node that the API server has written into each pod's token. There is one for each kind that
agent-rbac.yaml lets an agent write.

This takes the root and a policy's name. The policy's own resourceRules and validations follow it.
*/}}
{{- define "sluice.agentPolicy" }}
{{- $root := index . 0 }}{{ $name := printf "sluice-agent-%s" (index . 1) -}}
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: {{ $name }}
  labels: {{- include "sluice.labels" $root | nindent 4 }}
spec:
  policyName: {{ $name }}
  validationActions: [Deny]
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: {{ $name }}
  labels: {{- include "sluice.labels" $root | nindent 4 }}
spec:
  failurePolicy: Fail
  matchConditions:
    - name: by-an-agent
      expression: request.userInfo.username == 'system:serviceaccount:{{ $root.Release.Namespace }}:sluice-agent'
  variables:
    # A token that is bound to no node gets a name that no node can have.
    - name: node
      expression: request.userInfo.?extra[?'authentication.kubernetes.io/node-name'].orValue(['(no node)'])[0]
{{- end -}}

{{ include "sluice.agentPolicy" (list . "placements") }}
    - name: holder
      expression: oldObject.?status.?holder.?node.orValue('')
    - name: readOnlyMany
      expression: oldObject.spec.?readOnlyMany.orValue(false)
    - name: requesters
      expression: oldObject.?status.?requests.orValue([]).map(r, r.node)
  matchConstraints:
    resourceRules:
      - {apiGroups: [storage.sluice.dev], apiVersions: ["*"], operations: [UPDATE], resources: [volumeplacements/status]}
  validations:
    # The same as volume.EntitledNodes.
    - expression: >-
        variables.node == variables.holder ||
        oldObject.spec.?replicas.orValue([]).exists(r, r.?node.orValue('') == variables.node) ||
        variables.node in oldObject.?status.?podNodes.orValue([]) ||
        variables.readOnlyMany && variables.node in variables.requesters ||
        oldObject.metadata.?annotations[?'storage.sluice.dev/caretaker'].orValue('') == variables.node
      reason: Forbidden
      messageExpression: "'node ' + variables.node + ' has no replica of this volume, and no pod that uses it'"
    - expression: object.?status.?podNodes.orValue([]) == oldObject.?status.?podNodes.orValue([])
      reason: Forbidden
      message: only the controller says which nodes have a pod that uses a volume
    - expression: >-
        (!object.?status.?holder.hasValue() || object.status.holder.node == variables.holder || object.status.holder.node == variables.node) &&
        object.?status.?requests.orValue([]).all(r, variables.readOnlyMany && r.node == variables.node || r.node in variables.requesters)
      reason: Forbidden
      message: an agent may take a volume, or request one that is ReadOnlyMany, only in its own node's name
---
{{ include "sluice.agentPolicy" (list . "backends") }}
  matchConstraints:
    resourceRules:
      - {apiGroups: [storage.sluice.dev], apiVersions: ["*"], operations: [UPDATE], resources: [storagebackends/status]}
  validations:
    - expression: oldObject.spec.?disk.?node.orValue('') == variables.node
      reason: Forbidden
      messageExpression: "'this backend is not on node ' + variables.node"
---
{{ include "sluice.agentPolicy" (list . "identities") }}
  matchConstraints:
    resourceRules:
      - {apiGroups: [storage.sluice.dev], apiVersions: ["*"], operations: [CREATE, UPDATE], resources: [nodeidentities]}
  validations:
    - expression: object.metadata.name == variables.node
      reason: Forbidden
      messageExpression: "'this is not the identity of node ' + variables.node"
---
{{ include "sluice.agentPolicy" (list . "caches") }}
    - name: shares
      expression: oldObject.?status.?shares.orValue([])
  matchConstraints:
    resourceRules:
      - {apiGroups: [storage.sluice.dev], apiVersions: ["*"], operations: [UPDATE], resources: [cacheplacements/status]}
  validations:
    - expression: >-
        (object.?status.?shares.orValue([]) == variables.shares ||
        object.?status.?shares.orValue([]) == variables.shares.filter(s, s.node != variables.node)) &&
        object.?status.?homeUID.orValue('') == oldObject.?status.?homeUID.orValue('') &&
        object.?status.?conditions.orValue([]) == oldObject.?status.?conditions.orValue([])
      reason: Forbidden
      message: an agent may only count a cache's bytes, and give back its own node's share
---
{{ include "sluice.agentPolicy" (list . "orphans") }}
  matchConstraints:
    resourceRules:
      - {apiGroups: [storage.sluice.dev], apiVersions: ["*"], operations: [CREATE, UPDATE, DELETE], resources: [orphanedimages]}
  validations:
    - expression: "[object, oldObject].all(o, o == null || o.?status.?node.orValue('') == variables.node && !has(o.status.bucket))"
      reason: Forbidden
      messageExpression: "'this image is not on node ' + variables.node"
    - expression: >-
        object == null || !object.?spec.?request.hasValue() ||
        oldObject != null && object.?spec.?request == oldObject.?spec.?request
      reason: Forbidden
      message: only a person may ask for an image to be erased or set aside
---
{{ include "sluice.agentPolicy" (list . "leases") }}
  matchConstraints:
    namespaceSelector:
      matchLabels: {kubernetes.io/metadata.name: {{ quote .Release.Namespace }}}
    resourceRules:
      - {apiGroups: [coordination.k8s.io], apiVersions: ["*"], operations: [CREATE, UPDATE], resources: [leases]}
  validations:
    # The name is AgentLeaseName's, which has a hash in place of a node's name that is too long.
    - expression: >-
        object.metadata.name == 'sluice-restores' ||
        object.?spec.?holderIdentity.orValue('') == variables.node && (
          object.metadata.name == 'agent-' + variables.node ||
          size(variables.node) > 247 && object.metadata.name.matches('^agent-[0-9a-f]{64}$') &&
          (oldObject == null || oldObject.?spec.?holderIdentity.orValue('') == variables.node))
      reason: Forbidden
      messageExpression: "'this is not the Lease of node ' + variables.node"
    # It must not be run up to where it can rise no further.
    - expression: >-
        object.metadata.name != 'sluice-restores' ||
        !object.?spec.?holderIdentity.hasValue() &&
        [object.?spec.?leaseTransitions.orValue(0) - (oldObject == null ? 0 : oldObject.?spec.?leaseTransitions.orValue(0))].all(rise, rise > 0 && rise <= 1000)
      reason: Forbidden
      message: an agent may only raise the count of restores
    # The controller's replicas find each other by this label.
    - expression: object.metadata.?labels[?'app.kubernetes.io/component'].orValue('') == 'agent'
      reason: Forbidden
      message: an agent's Lease must be labelled as an agent's
---
{{ include "sluice.agentPolicy" (list . "events") }}
  matchConstraints:
    resourceRules:
      - {apiGroups: [""], apiVersions: [v1], operations: [CREATE, UPDATE], resources: [events]}
  validations:
    - expression: >-
        [object, oldObject].all(e, e == null ||
        e.?source.?component.orValue('') == 'sluice-agent' && e.?source.?host.orValue('') == variables.node)
      reason: Forbidden
      messageExpression: "'this event is not from the agent on node ' + variables.node"
