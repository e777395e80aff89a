# For Le, Bianchini and Nguyen, "A Cost-Effective Distributed File Service with QoS Guarantees".
# Three step CDFs, fitted so that Base and OptWait give the costs in latency-table.csv.
# They are not the paper's traces, which it does not publish.
apiVersion: storage.sluice.dev/v1alpha1
kind: StorageBackend
metadata: {name: cheap}
spec:
  disk: {node: node-1, path: /mnt/cheap}
  capacity: 1Ti
  bandwidth: 100Mi
  iops: 10000
  availability: 99
  cost: {read: 5, write: 5, storage: 0}
  latency:
  - {percentile: 62, within: 794ms}
  - {percentile: 67, within: 890ms}
  - {percentile: 68, within: 923ms}
  - {percentile: 69, within: 1050ms}
  - {percentile: 70, within: 1064ms}
  - {percentile: 71, within: 1150ms}
  - {percentile: 73, within: 1190ms}
  - {percentile: 78, within: 1285ms}
  - {percentile: 79, within: 1299ms}
  - {percentile: 85, within: 1399ms}
  - {percentile: 86, within: 1404ms}
  - {percentile: 91, within: 1490ms}
  - {percentile: 95, within: 1590ms}
  - {percentile: 99, within: 2500ms}
---
apiVersion: storage.sluice.dev/v1alpha1
kind: StorageBackend
metadata: {name: medium}
spec:
  disk: {node: node-2, path: /mnt/medium}
  capacity: 1Ti
  bandwidth: 100Mi
  iops: 10000
  availability: 99
  cost: {read: 10, write: 10, storage: 0}
  latency:
  - {percentile: 75, within: 450ms}
  - {percentile: 77, within: 505ms}
  - {percentile: 89, within: 511ms}
  - {percentile: 91, within: 590ms}
  - {percentile: 95, within: 690ms}
  - {percentile: 96, within: 890ms}
  - {percentile: 97, within: 990ms}
  - {percentile: 98, within: 1090ms}
  - {percentile: 99, within: 2000ms}
---
apiVersion: storage.sluice.dev/v1alpha1
kind: StorageBackend
metadata: {name: dear}
spec:
  disk: {node: node-3, path: /mnt/dear}
  capacity: 1Ti
  bandwidth: 100Mi
  iops: 10000
  availability: 99
  cost: {read: 15, write: 15, storage: 0}
  latency:
  - {percentile: 45, within: 85ms}
  - {percentile: 67, within: 110ms}
  - {percentile: 84, within: 170ms}
  - {percentile: 99, within: 490ms}
