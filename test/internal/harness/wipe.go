//go:build cluster

package harness

import "testing"

// reinstall boots the new disk once with no kubelet, to load the images unseen by the cluster.
const reinstall = `set -euo pipefail
hack=$PWD/hack node=$1
. hack/local/units.sh
. hack/local/control-plane.sh
. hack/local/nodes.sh
! unit_pid "$node" >/dev/null || die "$node is on; power it off before it is wiped"
boot=$state/$node/var/lib/node

# The API server knows only the tokens that were there when it started.
credentials=$(<"$boot/kubeconfig")
kubeconfig() { echo "$credentials"; }
rm -rf --one-file-system "${state:?}/$node" "$state/logs/$node"-{kubelet.log,containerd.log,pods}
make_node "$node"

mv "$boot/bin/kubelet" "$boot/kubelet"
start_node "$node"
nodes=("$node")
for image in pause sluice sluice-tools csi-provisioner csi-resizer csi-snapshotter; do load_image "$image"; done
stop_node "$node"
mv "$boot/kubelet" "$boot/bin/kubelet"
`

// Wipe gives a node that is off an empty disk, as a reinstall does. The disk has the images
// that a new cluster has, and nothing else. The node stays off, and its Node is left alone.
func (n Node) Wipe(t *testing.T) {
	t.Helper()
	Run(t, "bash", "-c", reinstall, "wipe", string(n))
}
