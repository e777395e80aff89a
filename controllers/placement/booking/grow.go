package booking

import (
	"context"
	"fmt"
	"slices"

	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/controllers/inventory"
	"github.com/sluice-storage/sluice/internal/admission"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/ledger"
	"github.com/sluice-storage/sluice/internal/objectstore"
	"github.com/sluice-storage/sluice/internal/policy/placement"
	"github.com/sluice-storage/sluice/internal/volume"
)

// awaitsSnapshotPoint reports whether a snapshot point of p has been asked for and not yet taken.
func awaitsSnapshotPoint(p *api.VolumePlacement) bool {
	return slices.ContainsFunc(p.Spec.Cuts, func(request api.CutRequest) bool { return volume.Point(p, request.UID) == nil })
}

// mostGrowth is the largest size that a volume can have.
const mostGrowth = 16 << 20 * placement.MiB

// Grow raises p's size to what is requested, once the backend of every replica
// has the room booked, at hand or not. It returns the answer.
func (r *Reserver) Grow(ctx context.Context, p *api.VolumePlacement, replicas volume.Replicas) (*metav1.Condition, error) {
	from, to := placement.Bytes(p.Spec.Size.Value()), placement.Bytes(p.Spec.RequestedSize.Value())
	if to > from {
		if answer := obstacleToGrowth(p, replicas, to); answer != nil {
			return answer, nil
		}
		to = admission.Size(int64(to), "")
		if refusal, err := r.bookGrowth(ctx, p, replicas, to); refusal != nil || err != nil {
			return refusal, err
		}
		p.Spec.Size = *resource.NewQuantity(int64(to), resource.BinarySI)
	}
	p.Spec.RequestedSize = nil
	return new(kube.Condition(api.ConditionResized, true, api.ReasonGrown, fmt.Sprintf("the replicas have room for %v", &p.Spec.Size))), nil
}

func (r *Reserver) bookGrowth(ctx context.Context, p *api.VolumePlacement, replicas volume.Replicas, to placement.Bytes) (*metav1.Condition, error) {
	replicas = replicas.Where(func(each volume.Replica) bool { return each.StorageBackend != nil && !each.Location.Forsaken })
	backends, err := inventory.Backends(ctx, r, p, replicas)
	if err != nil {
		return nil, err
	}
	if refusal := placement.Grow(placement.Bytes(p.Spec.Size.Value()), to, backends); refusal != nil {
		return new(kube.Condition(api.ConditionResized, false, admission.Reason(refusal.Lack), refusal.Message)), nil
	}
	if why, err := r.Storage(p).CheckVolume(ctx, p, to); err != nil {
		return nil, err
	} else if why != "" {
		return new(kube.Condition(api.ConditionResized, false, api.ReasonQuotaExceeded, fmt.Sprintf("cannot grow to %v: %s", to, why))), nil
	}
	for _, each := range replicas {
		book := ledger.Backend{StorageBackend: each.StorageBackend}
		booking := book.Owed(p)
		booking.Size = to
		if err := r.Ledger.Reserve(ctx, book, p, booking); err != nil {
			return nil, err
		}
	}
	return nil, nil
}

// obstacleToGrowth is the answer for a volume that cannot grow now, whatever room there is.
func obstacleToGrowth(p *api.VolumePlacement, replicas volume.Replicas, to placement.Bytes) *metav1.Condition {
	refuse := func(format string, args ...any) *metav1.Condition {
		return new(kube.Condition(api.ConditionResized, false, api.ReasonFixedSize, fmt.Sprintf("cannot grow to %v: ", to)+fmt.Sprintf(format, args...)))
	}
	bucket := slices.IndexFunc(p.Spec.Replicas, func(r api.ReplicaLocation) bool { return r.S3 != nil })
	// A volume whose images cannot follow it would hang. A backend that has been removed may be made again.
	disk, maxSize := "", mostGrowth
	for _, each := range replicas {
		if most := admission.MaxSize(each.StorageBackend); each.Location.S3 == nil && !each.Location.Forsaken && most < maxSize {
			disk, maxSize = each.Backend, most
		}
	}
	switch {
	case p.Spec.Snapshot != nil:
		return refuse("a snapshot keeps its size. Restore it into a larger volume.")
	case bucket >= 0 && to > objectstore.MaxVolumeSize && maxSize >= objectstore.MaxVolumeSize:
		return refuse("%s holds volumes of up to %v. Ask for that, or move the replica to a disk with backendSelector.",
			p.Spec.Replicas[bucket].Backend, placement.Bytes(objectstore.MaxVolumeSize))
	case to > maxSize && disk != "":
		return refuse("%s %s. Ask for at most %dMi, or move the replicas to backends on XFS with backendSelector.",
			disk, placement.FileLimit(maxSize), maxSize/placement.MiB)
	case to > mostGrowth:
		return refuse("no volume is larger than %v. Ask for at most that.", mostGrowth)
	case !volume.Whole(p):
		return new(kube.Pending(api.ConditionResized, "the volume grows once it is whole"))
	case awaitsSnapshotPoint(p):
		// The snapshot point must fit into the copy, which was admitted at the present size.
		return new(kube.Pending(api.ConditionResized, "the volume grows once the snapshot point for a snapshot or a clone has been taken"))
	}
	return nil
}
