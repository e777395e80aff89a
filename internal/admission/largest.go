package admission

import (
	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/objectstore"
	"github.com/sluice-storage/sluice/internal/policy/bidding"
	"github.com/sluice-storage/sluice/internal/policy/placement"
)

// Largest is the size of the largest volume of a contract that the backends would
// admit now, or zero. It takes no account of quotas.
func Largest(c api.Contract, readOnlyMany bool, backends []api.StorageBackend) (placement.Bytes, error) {
	selector, err := Selector(c)
	if err != nil {
		return 0, err
	}
	contract := Contract(0, readOnlyMany, c)
	var offers []placement.Backend
	for i := range backends {
		b := &backends[i]
		if !Matches(selector, b) {
			continue
		}
		// Zones and bids decide where a volume goes, but not whether it fits.
		offer := Offer(b, Among(b, backends, "", ""), contract, bidding.Weights{})
		if b.Spec.S3 != nil {
			offer.Capacity = min(offer.Capacity, offer.Stored+objectstore.MaxVolumeSize)
		}
		offers = append(offers, offer)
	}
	return placement.Largest(contract, offers), nil
}
