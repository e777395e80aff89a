//go:build cluster

package harness

import "testing"

// replaceCluster leaves each node its images and Sluice's folders, and nothing that the kubelet knew.
const replaceCluster = `set -euo pipefail
hack=$PWD/hack
. hack/local/units.sh
. hack/local/control-plane.sh
. hack/local/nodes.sh
PATH=$state/bin:$PATH
for node in "${nodes[@]}"; do stop_node "$node"; done
for unit in snapshot-controller kube-controller-manager kube-scheduler kube-apiserver relay-out relay-in etcd; do stop_unit "$unit"; done
rm -rf --one-file-system "$state"/{etcd,api.sock,kubectl-cache} "$state"/node-*/var/lib/kubelet
start_control_plane
start_snapshot_controller
for node; do start_node "$node"; done
await 120 "the nodes" kubectl wait --for condition=Ready --timeout 5s "${@/#/node/}"
await 120 "the controller manager" kubectl get serviceaccount default
`

// ReplaceCluster cuts all power, and starts a cluster with an empty etcd on some of the same
// nodes. It returns as soon as helm install has, when nothing of Sluice runs yet.
func ReplaceCluster(t *testing.T, on ...Node) {
	t.Helper()
	argv := []string{"bash", "-c", replaceCluster, "replace"}
	for _, n := range on {
		argv = append(argv, string(n))
	}
	Run(t, argv...)
	_, err := TryHelm("install", "sluice", "charts/sluice", "--create-namespace", "--values", "hack/local/values.yaml")
	Must(t, err)
}
