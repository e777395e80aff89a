package csi

import (
	"context"
	"fmt"
	"time"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/apimachinery/pkg/util/wait"
	"k8s.io/client-go/util/retry"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/crds"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/liveness"
	"github.com/sluice-storage/sluice/internal/shelf"
	"github.com/sluice-storage/sluice/internal/volume"
)

// whileBusy outlasts the run of writes that a placement gets as it is hydrated or detached.
var whileBusy = wait.Backoff{Steps: 50, Duration: 20 * time.Millisecond, Jitter: 1}

// DeleteVolume returns once the deletion is recorded. The images go as their
// agents get to them, so a dead node does not hold it up.
func (s *controllerService) DeleteVolume(ctx context.Context, req *csi.DeleteVolumeRequest) (*csi.DeleteVolumeResponse, error) {
	if req.GetVolumeId() == "" {
		return nil, status.Error(codes.InvalidArgument, "no volume ID was given")
	}
	err := retry.RetryOnConflict(whileBusy, func() error {
		p, err := s.toErase(ctx, req.GetVolumeId())
		if p == nil || p.Spec.Snapshot != nil {
			return err
		}
		for _, check := range []func(context.Context, *api.VolumePlacement) error{s.checkUnclaimed, s.checkClaimWasDeleted, s.checkUnused} {
			if err := check(ctx, p); err != nil {
				return err
			}
		}
		// An attach since the check changes the version.
		return s.erase(ctx, p)
	})
	return &csi.DeleteVolumeResponse{}, controllerError(err)
}

// DeleteSnapshot returns once the deletion is recorded. A restore that has its snapshot point goes on to the end.
//
// The snapshotter also calls it for each snapshot whose CRD is deleted. Those are kept, as under the policy Retain.
func (s *controllerService) DeleteSnapshot(ctx context.Context, req *csi.DeleteSnapshotRequest) (*csi.DeleteSnapshotResponse, error) {
	if req.GetSnapshotId() == "" {
		return nil, status.Error(codes.InvalidArgument, "no snapshot ID was given")
	}
	err := retry.RetryOnConflict(whileBusy, func() error {
		p, err := s.toErase(ctx, req.GetSnapshotId())
		if p == nil || p.Spec.Snapshot == nil {
			return err
		}
		if going, err := s.snapshotCRDsGoing(ctx); going || err != nil {
			return err
		}
		return s.erase(ctx, p)
	})
	return &csi.DeleteSnapshotResponse{}, controllerError(err)
}

// snapshotCRDsGoing reports whether either is being deleted, or one has gone without the other. Each
// waits for its objects, and they for DeleteSnapshot, so neither can have gone and come back during a call.
func (s *controllerService) snapshotCRDsGoing(ctx context.Context) (bool, error) {
	present := 0
	for _, name := range []crds.Name{crds.VolumeSnapshots, crds.VolumeSnapshotContents} {
		crd, err := name.Get(ctx, s.cluster)
		if err != nil || crd != nil && crd.DeletionTimestamp != nil {
			return true, err
		}
		if crd != nil {
			present++
		}
	}
	return present == 1, nil
}

// toErase returns nil if there is nothing of that ID left to erase. It fails for a
// placement that is about to be made again, which would otherwise stay for good.
func (s *controllerService) toErase(ctx context.Context, id string) (*api.VolumePlacement, error) {
	p, err := s.placement(ctx, id)
	if p == nil && err == nil {
		var shelved bool
		if shelved, err = (shelf.Shelf{Live: s.cluster, Namespace: s.namespace}).Has(ctx, shelf.Placements, id); shelved {
			return nil, status.Errorf(codes.Unavailable, "the VolumePlacement %s went with its CRD, and is deleted once that is back", id)
		} else if err == nil {
			p, err = s.placement(ctx, id)
		}
	}
	if p == nil || volume.PhaseOf(p) == volume.Erasing {
		return nil, err
	}
	return p, nil
}

// erase deletes a placement if it is still as it was read, and then lets its images go.
// In that order, no placement that is in use can have the mark.
func (s *controllerService) erase(ctx context.Context, p *api.VolumePlacement) error {
	if err := s.cluster.Delete(ctx, p, client.Preconditions{ResourceVersion: &p.ResourceVersion}); err != nil {
		return client.IgnoreNotFound(err)
	}
	mark := fmt.Appendf(nil, `{"metadata":{"uid":%q},"spec":{"erase":true}}`, p.UID)
	return client.IgnoreNotFound(s.cluster.Patch(ctx, p.DeepCopy(), client.RawPatch(types.MergePatchType, mark)))
}

// checkUnclaimed refuses where a restore has given a volume a second PersistentVolume, and the other is still bound.
func (s *controllerService) checkUnclaimed(ctx context.Context, p *api.VolumePlacement) error {
	if p.Spec.Claim == nil {
		return nil
	}
	var claim corev1.PersistentVolumeClaim
	if err := s.cluster.Get(ctx, client.ObjectKey{Namespace: p.Spec.Claim.Namespace, Name: p.Spec.Claim.Name}, &claim); err != nil || claim.Spec.VolumeName == "" {
		return client.IgnoreNotFound(err)
	}
	pv, err := s.persistentVolume(ctx, claim.Spec.VolumeName, p)
	if pv == nil || pv.Spec.ClaimRef == nil || pv.Spec.ClaimRef.UID != claim.UID {
		return err
	}
	// The provisioner makes this an event in the namespace default, so it does not name the claim.
	return status.Errorf(codes.FailedPrecondition, "volume %s is still bound to a claim, by the PersistentVolume %s", p.Name, pv.Name)
}

// checkClaimWasDeleted refuses a PersistentVolume that was restored with its old
// claim's UID. Kubernetes finds no such claim, and takes it to have been deleted.
func (s *controllerService) checkClaimWasDeleted(ctx context.Context, p *api.VolumePlacement) error {
	pv, err := s.persistentVolume(ctx, p.Name, p)
	if pv == nil || pv.Spec.PersistentVolumeReclaimPolicy != corev1.PersistentVolumeReclaimDelete || p.DeletionTimestamp != nil {
		return err
	}
	bound := types.UID(p.Annotations[api.BoundAnnotation])
	if bound == pv.UID || bound == "" && !p.Restored() {
		return nil
	}
	return status.Errorf(codes.FailedPrecondition, "the PersistentVolume %s was restored and has not been bound since, so its data is kept. "+
		"To use it, remove the uid from its claimRef. To erase it, delete the VolumePlacement %[1]s", p.Name)
}

// persistentVolume returns the one of a name if that is p's, or else nil.
func (s *controllerService) persistentVolume(ctx context.Context, name string, p *api.VolumePlacement) (*corev1.PersistentVolume, error) {
	pv, err := kube.Find[corev1.PersistentVolume](ctx, s.cluster, kube.Named(name))
	if pv == nil || pv.Spec.CSI == nil || pv.Spec.CSI.Driver != api.DriverName || pv.Spec.CSI.VolumeHandle != p.Name {
		return nil, err
	}
	return pv, nil
}

func (s *controllerService) checkUnused(ctx context.Context, p *api.VolumePlacement) error {
	for _, request := range p.Status.Requests {
		if err := s.checkSilent(ctx, p, request.Node); err != nil {
			return err
		}
	}
	if writer := volume.Writer(p); writer != "" {
		return s.checkSilent(ctx, p, writer)
	}
	return nil
}

// checkSilent goes by one look. The agents check for themselves before they remove an image.
func (s *controllerService) checkSilent(ctx context.Context, p *api.VolumePlacement, node string) error {
	if expired, err := liveness.NewDetector(s.cluster, s.namespace, time.Now).Expired(ctx, node); expired || err != nil {
		return err
	}
	return status.Errorf(codes.FailedPrecondition, "volume %s is still attached on %s; it can be deleted once its pods there have ended", p.Name, node)
}
