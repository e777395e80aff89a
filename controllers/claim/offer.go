package claim

import (
	"context"
	"reflect"
	"slices"
	"time"

	"k8s.io/utils/ptr"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/event"
	"sigs.k8s.io/controller-runtime/pkg/handler"
	"sigs.k8s.io/controller-runtime/pkg/log"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/controllers/index"
	"github.com/sluice-storage/sluice/controllers/inventory"
	"github.com/sluice-storage/sluice/internal/admission"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/policy/placement"
	"github.com/sluice-storage/sluice/internal/policy/workload"
	"github.com/sluice-storage/sluice/internal/volume"
)

// refreshOffers is how long changes of a backend are gathered before its volumes' offers are checked.
const refreshOffers = time.Second

// wantsOffer spares the volumes that nobody uses a write whenever a neighbour comes or goes.
func wantsOffer(p *api.VolumePlacement) bool {
	return p.Spec.Claim != nil && (len(volume.Users(p)) > 0 || p.Status.Workload != nil)
}

// showOffer adds to v's next status what the volume has used, and what it could be
// given. A tenant cannot read the backends from which that follows.
func (r *reconciler) showOffer(ctx context.Context, status *api.QoSVolumeStatus, v *api.QoSVolume, p *api.VolumePlacement, replicas volume.Replicas) error {
	status.Workload = p.Status.Workload
	if !wantsOffer(p) || status.Contract == nil {
		return nil
	}
	var backends []api.StorageBackend
	for _, each := range replicas {
		if each.StorageBackend == nil {
			continue
		}
		others, err := inventory.OnDeviceOf(ctx, r, each.StorageBackend)
		if err != nil {
			return err
		}
		for _, b := range append(others, *each.StorageBackend) {
			if !slices.ContainsFunc(backends, func(known api.StorageBackend) bool { return known.Name == b.Name }) {
				backends = append(backends, b)
			}
		}
	}
	tenant, err := inventory.TenantOf(ctx, r, p)
	if err != nil {
		return err
	}
	most, ok := tenant.Best(&api.QoSVolume{Spec: v.Spec, Status: *status}, backends)
	if !ok {
		return nil
	}
	var earlier workload.Terms
	if v.Status.Offer != nil {
		earlier = admission.Terms(*v.Status.Offer)
	}
	status.Offer = new(admission.OfferOf(workload.Reoffer(earlier, most)))
	return nil
}

// offeredIn are the volumes with an offer in a quota's namespace, whose allowance that quota lifts.
func (r *reconciler) offeredIn(ctx context.Context, quota client.Object) (requests []reconcile.Request) {
	var volumes api.QoSVolumeList
	if err := r.List(ctx, &volumes, client.InNamespace(quota.GetNamespace()), client.UnsafeDisableDeepCopy); err != nil {
		log.FromContext(ctx).Error(err, "Cannot look up volumes", "namespace", quota.GetNamespace())
	}
	for i := range volumes.Items {
		if v := &volumes.Items[i]; v.Status.Offer != nil {
			requests = append(requests, reconcile.Request{NamespacedName: client.ObjectKeyFromObject(v)})
		}
	}
	return requests
}

// offerEvents wakes the claims whose offers a change of a backend may outdate.
func (r *reconciler) offerEvents() handler.EventHandler {
	type outlook struct {
		placement.Backend
		// freeIOPS follows what the other backends on its device have booked.
		freeIOPS int64
	}
	bearing := func(object client.Object) outlook {
		b := object.(*api.StorageBackend)
		view := admission.Backend(b, "", "")
		view.Capacity, view.Stored = 0, 0
		return outlook{view, ptr.Deref(b.Status.Free, api.Resources{}).IOPS}
	}
	return handler.Funcs{UpdateFunc: func(ctx context.Context, e event.UpdateEvent, q kube.Queue) {
		if reflect.DeepEqual(bearing(e.ObjectOld), bearing(e.ObjectNew)) {
			return
		}
		placements, err := index.PlacementsByBackend.List(ctx, r, e.ObjectNew.GetName())
		if err != nil {
			log.FromContext(ctx).Error(err, "Cannot look up a backend's placements", "backend", e.ObjectNew.GetName())
		}
		for i := range placements {
			if p := &placements[i]; wantsOffer(p) {
				q.AddAfter(reconcile.Request{NamespacedName: p.ClaimKey()}, refreshOffers)
			}
		}
	}}
}
