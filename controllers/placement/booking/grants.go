package booking

import (
	"context"
	"slices"
	"time"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/controllers/auction"
	"github.com/sluice-storage/sluice/controllers/inventory"
	"github.com/sluice-storage/sluice/internal/ledger"
	"github.com/sluice-storage/sluice/internal/policy/bidding"
	"github.com/sluice-storage/sluice/internal/volume"
)

// ShareFloors records what falls on each replica, for the agents and the ledger.
func ShareFloors(p *api.VolumePlacement) {
	contract := inventory.Contract(p, p.Spec.Contract)
	for i := range p.Spec.Replicas {
		replica := &p.Spec.Replicas[i]
		replica.Floor = api.Floor{}
		if !volume.ReplicaPhaseOf(p, *replica).GivenUp() {
			demand := contract.Carrying(volume.AttachesOn(p.Spec.Grants, replica.Backend)).Demand()
			replica.Floor = api.Floor{BytesPerSecond: int64(demand.Bandwidth), IOPS: int64(demand.IOPS)}
		}
	}
}

// ReleaseGrants takes back the grants whose requests have gone, and those on
// replicas that are given up. It takes no room.
func ReleaseGrants(p *api.VolumePlacement) {
	p.Spec.Grants = slices.DeleteFunc(p.Spec.Grants, func(g api.Grant) bool {
		asked := slices.ContainsFunc(p.Status.Requests, func(r api.Request) bool { return r.Node == g.Node && r.ID == g.ID && r.Access == g.Access })
		if !asked && g.Access == api.AccessRead && g.Refusal == "" {
			p.Spec.HoldSeconds = int64(bidding.UsualHold(time.Duration(p.Spec.HoldSeconds)*time.Second, time.Since(g.Since.Time)) / time.Second)
		}
		return !asked
	})
	for i, g := range p.Spec.Grants {
		if at := volume.Location(p, g.Backend); at == nil || volume.ReplicaPhaseOf(p, *at).GivenUp() {
			p.Spec.Grants[i].Backend = ""
		}
	}
}

// Grant answers p's requests, and sends readers to where they are better off. It returns how soon to try again, or zero.
func (r *Reserver) Grant(ctx context.Context, p *api.VolumePlacement, replicas volume.Replicas) (time.Duration, error) {
	if len(p.Status.Requests) == 0 || volume.Deleting(p) {
		return 0, nil
	}
	quotas, err := r.QuotasOf(ctx, p)
	if err != nil {
		return 0, err
	}
	grants, again, err := auction.Run(ctx, r, p, replicas, quotas, r.Load)
	if err != nil {
		return 0, err
	}
	if err := r.reserveGrants(ctx, p, replicas, quotas, grants); err != nil {
		return 0, err
	}
	p.Spec.Grants = grants
	return again, nil
}

func (r *Reserver) reserveGrants(ctx context.Context, p *api.VolumePlacement, replicas volume.Replicas, quotas []ledger.Quota, grants []api.Grant) error {
	contract := inventory.Contract(p, p.Spec.Contract)
	if !contract.HasFloor() {
		return nil
	}
	if readers := ledger.Readers(grants); readers > max(ledger.Readers(p.Spec.Grants), 1) {
		for _, q := range quotas {
			if err := r.Ledger.Reserve(ctx, q, p, ledger.Charge(p.Spec.Contract, readers)); err != nil {
				return err
			}
		}
	}
	tenant, err := inventory.TenantOf(ctx, r, p)
	if err != nil {
		return err
	}
	for _, each := range replicas.Where(volume.Replica.Written) {
		if attaches := volume.AttachesOn(grants, each.Backend); attaches > volume.AttachesOn(p.Spec.Grants, each.Backend) {
			books := r.Ledger
			if g := newGrantOn(p, grants, each.Backend); g != nil {
				books.Tenant = tenant.Attaching(p.Spec.Contract, g.Access)
			}
			if err := books.Reserve(ctx, ledger.Backend{StorageBackend: each.StorageBackend}, p, contract.Carrying(attaches).Booking()); err != nil {
				return err
			}
		}
	}
	return nil
}

// newGrantOn returns a grant that p did not have and that a backend carries, or nil.
func newGrantOn(p *api.VolumePlacement, grants []api.Grant, backend string) *api.Grant {
	for i, g := range grants {
		had := slices.ContainsFunc(p.Spec.Grants, func(old api.Grant) bool { return old.Node == g.Node && old.Refusal == "" })
		if !had && g.Refusal == "" && (g.Backend == backend || g.Access == api.AccessWrite) {
			return &grants[i]
		}
	}
	return nil
}
