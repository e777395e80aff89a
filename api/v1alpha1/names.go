package v1alpha1

import (
	"crypto/sha256"
	"fmt"
)

const (
	// DriverName is the name of the CSI driver.
	DriverName = "csi.sluice.dev"
	// BackendNodeField selects StorageBackends by node in a list or a watch.
	BackendNodeField = "spec.disk.node"
	// RestoresLeaseName is that of a Lease in Sluice's namespace. Its leaseTransitions counts the restores of etcd that agents have noticed.
	RestoresLeaseName = "sluice-restores"
	// NodeLabelPrefix begins every key that NodeLabel returns.
	NodeLabelPrefix = "node.storage.sluice.dev/"
)

// NodeLabel is the key of a label that a VolumePlacement carries while the node
// has one of its replicas, holds its epoch or has a request for it. The value is empty.
func NodeLabel(node string) string {
	// A node's name may have 253 characters, and a label's only 63.
	const longest = 63
	if len(node) <= longest {
		return NodeLabelPrefix + node
	}
	sum := sha256.Sum256([]byte(node))
	return fmt.Sprintf("%s%s_%x", NodeLabelPrefix, node[:longest-21], sum[:10])
}

// AgentLeaseName is the name of the Lease that a node's agent renews in
// Sluice's namespace. Its holderIdentity is the node's name.
func AgentLeaseName(node string) string {
	const prefix, longest = "agent-", 253
	if len(prefix)+len(node) <= longest {
		return prefix + node
	}
	return fmt.Sprintf("%s%x", prefix, sha256.Sum256([]byte(node)))
}

// CaretakerAnnotation on a VolumePlacement names the node whose agent repairs and
// scrubs it while it is detached and has no in-sync replica on a Ready disk.
const CaretakerAnnotation = "storage.sluice.dev/caretaker"
