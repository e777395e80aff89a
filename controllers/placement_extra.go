package controllers

import (
	"context"
	"fmt"
	"slices"
	"time"

	"k8s.io/apimachinery/pkg/api/equality"
	"sigs.k8s.io/controller-runtime/pkg/event"
	"sigs.k8s.io/controller-runtime/pkg/handler"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/policy/placement"
)

// tendExtras drops at most one replica of a volume that has more than it needs.
func (r *placementReconciler) tendExtras(ctx context.Context, p *api.VolumePlacement, replicas []replica, v *verdict) error {
	extras := those(replicas, replica.spare)
	if len(extras) == 0 {
		p.Spec.History.ColdSince = nil
		return nil
	}
	if p.Status.InDoubt || !othersInSync(replicas, "") || slices.ContainsFunc(replicas, func(each replica) bool { return each.planned() && each.stay() >= placement.Drained }) {
		// One of them may have to stand in.
		return nil
	}
	for _, each := range slices.Backward(extras) {
		if why := r.unsuited(p, replicas, each); why != "" {
			locationOf(p, each.Backend).Superseded = true
			v.note("ReplicaDropped", "the extra replica on %s is dropped, because %s", each.Backend, why)
			return nil
		}
	}
	return r.cool(ctx, p, replicas, v)
}

// unsuited says why an extra replica is to go whatever its load, or is empty.
func (r *placementReconciler) unsuited(p *api.VolumePlacement, replicas []replica, extra replica) string {
	most := contractOf(p, p.Spec.Contract).MaxReplicas
	switch {
	case !p.Spec.ReadOnlyMany:
		return "the others keep the contract"
	case extra.backend == nil || r.overdue(p, extra):
		return "it " + extra.why
	case !selects(p.Spec.Contract, extra.backend):
		return "it no longer matches backendSelector"
	case slices.ContainsFunc(replicas, func(each replica) bool { return each.planned() && each.Node == extra.Node }):
		return "another replica is on its node"
	case len(replicas)-count(replicas, replica.leaving) > most:
		return fmt.Sprintf("replicas.max is %d", most)
	}
	return ""
}

// cool drops a replica that has long been cold.
func (r *placementReconciler) cool(ctx context.Context, p *api.VolumePlacement, replicas []replica, v *verdict) error {
	bidders, err := r.biddersOf(ctx, p, replicas, r.moves.Weights)
	if err != nil {
		return err
	}
	set, err := r.backendsOf(ctx, p, those(replicas, replica.settled))
	if err != nil {
		return err
	}
	load := loadOf(p, bidders, p.Spec.Grants)
	load.Allows = func(_, remove string) bool {
		return placement.CanBecome(contractOf(p, p.Spec.Contract), set, without(set, remove))
	}
	cooling := r.moves.Cool(time.Now(), load)
	v.again = kube.Sooner(v.again, cooling.Wait)
	if cooling.Drop != "" {
		if refusal, err := r.release(ctx, p, replicas, cooling.Drop); refusal != nil || err != nil {
			return err
		}
		v.note("ReplicaDropped", "the replica on %s is dropped, because %s", cooling.Drop, cooling.Why)
	}
	remember(p, cooling.Memory)
	return nil
}

// forsake gives back all that is reserved for extra replicas whose disks have
// gone away, rather than wait for their images to be removed. A bucket's are kept,
// since they hold its backend, without which its objects would stay for ever.
func forsake(p *api.VolumePlacement, replicas []replica) {
	for _, each := range replicas {
		at := locationOf(p, each.Backend)
		if at.Extra && at.S3 == nil && !kube.Deleting(p) && unwanted(p, *at) && each.backend != nil && readiness(each.backend) != api.ReasonAvailable {
			at.Forsaken = true
		}
	}
}

// loadEvents wakes the volumes whose readers or extra replicas a backend's load bears on.
func (r *placementReconciler) loadEvents() handler.EventHandler {
	return handler.Funcs{UpdateFunc: func(ctx context.Context, e event.UpdateEvent, q queue) {
		was, now := e.ObjectOld.(*api.StorageBackend), e.ObjectNew.(*api.StorageBackend)
		if equality.Semantic.DeepEqual(was.Status.Load, now.Status.Load) && was.Status.FirmPercent == now.Status.FirmPercent {
			return
		}
		for _, request := range r.placementsIn(ctx, placementsFollowingLoad, now.Name) {
			q.Add(request)
		}
	}}
}

// followsLoad names the backends whose load bears on p. With one replica, or with
// neither readers nor extra replicas, there are none.
func followsLoad(p *api.VolumePlacement) []string {
	if len(p.Spec.Replicas) < 2 || len(p.Spec.Grants) == 0 && !slices.ContainsFunc(p.Spec.Replicas, func(r api.ReplicaLocation) bool { return r.Extra }) {
		return nil
	}
	return backendNames(p)
}

func without(set []placement.Backend, name string) []placement.Backend {
	return slices.DeleteFunc(slices.Clone(set), func(b placement.Backend) bool { return b.Name == name })
}
