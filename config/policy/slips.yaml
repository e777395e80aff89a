# Refuses a value that is valid and was hardly meant, and says what likely was. `sluice plan` runs it too.
#
# These are no rules of the CRDs, which would also bind objects that are stored with such a value.
# A CRD cannot tell a restored object from a new one, nor see a class, and Kubernetes 1.31
# applies all its rules to every write of a status.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: sluice-slips
spec:
  failurePolicy: Ignore
  matchConstraints:
    resourceRules:
      - {apiGroups: [storage.sluice.dev], apiVersions: ["*"], operations: [CREATE, UPDATE], resources: [qosvolumes, storagebackends, qosquotas]}
      - {apiGroups: [storage.k8s.io], apiVersions: ["*"], operations: [CREATE], resources: [storageclasses, volumeattributesclasses]}
  matchConditions:
    - name: is-for-sluice
      expression: has(object.spec) || object.?provisioner.or(object.?driverName).orValue('') == 'csi.sluice.dev'
    # What Sluice copies, and what comes back from a backup, was accepted once.
    - name: is-not-a-copy
      expression: >-
        !['storage.sluice.dev/as-written', 'storage.sluice.dev/contract-copied'].exists(key,
          object.metadata.?annotations[?key].hasValue() &&
          (oldObject == null || oldObject.metadata.?annotations[?key] != object.metadata.?annotations[?key]))
    - name: is-not-restored
      expression: >-
        oldObject != null || !(
          object.metadata.?annotations[?'storage.sluice.dev/origin'].hasValue() ||
          object.metadata.?labels[?'velero.io/restore-name'].hasValue() ||
          'storage.sluice.dev/protection' in object.metadata.?finalizers.orValue([]) ||
          object.metadata.?ownerReferences.orValue([]).exists(owner, owner.kind in ['PersistentVolumeClaim', 'Workflow']))
  variables:
    # The values by their paths, as they are to be and as they were. A latency table rises, so its last row tells.
    - name: versions
      expression: >-
        [object, oldObject].map(o,
          o == null ? dyn({}) :
          !has(o.spec) ? o.?parameters.orValue({}) :
          o.kind == 'QoSVolume' ? dyn({
            ?'size': o.spec.?size,
            ?'bandwidth.reserved': o.spec.?bandwidth.?reserved,
            ?'bandwidth.limit': o.spec.?bandwidth.?limit,
            ?'availability': o.spec.?availability,
            ?'latency.percentile': o.spec.?latency.?percentile,
            ?'latency.within': o.spec.?latency.?within
          }) : dyn({
            ?'capacity': o.spec.?capacity,
            ?'bandwidth': o.spec.?bandwidth,
            ?'availability': o.spec.?availability,
            ?'latency.percentile': o.spec.?latency.optFlatMap(rows, rows[?size(rows) - 1]).?percentile,
            ?'latency.within': o.spec.?latency.optFlatMap(rows, rows[?size(rows) - 1]).?within
          }))
    - name: written
      expression: >-
        ['size', 'capacity', 'bandwidth', 'bandwidth.reserved', 'bandwidth.limit', 'availability', 'latency.percentile', 'latency.within', 'readPercent'].
          filter(path, path in variables.versions[0]).
          map(path, {
            'path': path,
            'value': string(variables.versions[0][path]),
            'was': path in variables.versions[1] ? string(variables.versions[1][path]) : ''
          }).
          filter(f, size(f.value) <= 20 && f.value != f.was &&
            !(isQuantity(f.value) && isQuantity(f.was) && quantity(f.value).compareTo(quantity(f.was)) == 0))
    - name: slips
      expression: >-
        variables.written.map(f, [(has(object.spec) ? 'spec.' : 'parameter ') + f.path + ' is ' + f.value,
          f.path == 'latency.within' ? (
            f.value.matches('^[0-9.]+$') ? ', with no unit. Did you mean ' + f.value + 'ms?' :
            f.value.matches('^[0-9.]+m$') ? ', which is minutes. Did you mean ' + f.value + 's?' : '') :
          f.path in ['availability', 'latency.percentile', 'readPercent'] ? (
            f.value.matches('^0?[.][0-9]*[1-9][0-9]*$') ?
              ', and is a percentage. Did you mean ' + string(double(int(double(f.value) * 1e9 + 0.5)) / 1e7) + '?' :
            f.path == 'latency.percentile' && f.value.matches('^1([.]0*)?$') ? ', and is a percentage. Did you mean 100?' :
            f.path == 'availability' && f.value.matches('^[1-9]([.][0-9]*)?$') ?
              ', and is a percentage, not a fraction or a count of nines. Did you mean one such as 99.99?' : '') :
          f.value.matches('^[0-9.]+m$') ?
            ', and a small m is a thousandth of a byte. Did you mean ' + f.value.replace('m', 'M') + ' or ' + f.value.replace('m', 'Mi') + '?' :
          !f.value.matches('^[0-9]{1,5}([.][0-9]+)?$') || double(f.value) == 0.0 ? '' :
          f.path in ['size', 'capacity'] ? ', which is bytes. Did you mean ' + f.value + 'Gi or ' + f.value + 'Mi?' :
          ', which is bytes a second. Did you mean ' + f.value + 'Mi?'
        ]).filter(slip, slip[1] != '').map(slip, slip.join())
  validations:
    - expression: size(variables.slips) == 0
      messageExpression: variables.slips.join(' ')
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: sluice-slips
spec:
  policyName: sluice-slips
  validationActions: [Deny]
