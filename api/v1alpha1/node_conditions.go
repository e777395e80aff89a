package v1alpha1

// ConditionNodeDraining is on a StorageBackend with replicas while its node is
// being drained. The message says what the drain waits for.
const ConditionNodeDraining = "NodeDraining"

// The reasons of ConditionNodeDraining.
const (
	// ReasonMaintenance is a drain after which the node may come back.
	ReasonMaintenance = "Maintenance"
	// ReasonRemoval is that of a node which an autoscaler removes, or whose Node is being deleted.
	ReasonRemoval = "Removal"
)
