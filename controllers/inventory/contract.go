package inventory

import (
	"k8s.io/apimachinery/pkg/api/equality"
	"k8s.io/utils/ptr"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/admission"
	"github.com/sluice-storage/sluice/internal/policy/placement"
	"github.com/sluice-storage/sluice/internal/volume"
)

// SameContract compares by value, so that 0.5Gi is 512Mi and a floor of 0 is none.
func SameContract(a, b api.Contract) bool {
	if a.Bandwidth.Floor() != b.Bandwidth.Floor() || a.Bandwidth.Ceiling() != b.Bandwidth.Ceiling() {
		return false
	}
	a.Bandwidth = b.Bandwidth
	return equality.Semantic.DeepEqual(a, b)
}

// Selects reports whether a contract's selector matches b.
func Selects(contract api.Contract, b *api.StorageBackend) bool {
	selector, err := admission.Selector(contract)
	return err == nil && admission.Matches(selector, b)
}

// Contract is p under a contract, as a new replica would have to carry it.
func Contract(p *api.VolumePlacement, c api.Contract) placement.Contract {
	contract := admission.Contract(p.Spec.Size.Value(), p.Spec.ReadOnlyMany, c)
	contract.Copy, contract.Kept = p.Spec.Source != nil, int(p.Spec.Copies)
	contract.InForce = len(p.Spec.Replicas) > 0 && ptr.Equal(c.Latency, p.Spec.Contract.Latency)
	return contract.Carrying(volume.Writers(p.Spec.Grants))
}
