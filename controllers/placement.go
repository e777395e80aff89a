package controllers

import (
	"context"
	"errors"
	"maps"
	"strings"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller/controllerutil"
	"sigs.k8s.io/controller-runtime/pkg/event"
	"sigs.k8s.io/controller-runtime/pkg/handler"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/ledger"
	"github.com/sluice-storage/sluice/internal/ownership"
)

// placementReconciler admits volumes, growth and changes of contract, sees copies
// through, grants floors to readers, replaces and moves replicas, and gives back
// what is no longer needed. One worker does it all, so that volumes do not race
// for room in vain; the ledger does not depend on that.
type placementReconciler struct {
	cluster
	ledger       ledger.Ledger
	namespace    string
	replaceAfter time.Duration
	moves        MoveOptions
}

// +kubebuilder:rbac:groups=storage.sluice.dev,resources=volumeplacements,verbs=get;list;watch;create;update;delete
// +kubebuilder:rbac:groups=storage.sluice.dev,resources=volumeplacements/status;storagebackends/status,verbs=update

func (r *placementReconciler) addTo(mgr manager.Manager) error {
	b := builder.ControllerManagedBy(mgr).
		For(&api.VolumePlacement{}).
		Watches(&api.VolumePlacement{}, handler.EnqueueRequestsFromMapFunc(r.relatives)).
		Watches(&api.StorageBackend{}, r.backendEvents()).
		Watches(&api.StorageBackend{}, r.loadEvents()).
		Watches(&api.QoSQuota{}, r.quotaEvents()).
		WatchesRawSource(r.agents.Changes(func(ctx context.Context, node string) []reconcile.Request {
			return r.placementsIn(ctx, placementsByUser, node)
		})).
		Watches(&corev1.PersistentVolume{}, handler.Funcs{DeleteFunc: func(_ context.Context, e event.DeleteEvent, q queue) {
			if handle := handleOf(e.Object.(*corev1.PersistentVolume)); handle != "" {
				q.Add(reconcile.Request{NamespacedName: kube.Named(handle)})
			}
		}})
	r.watchDepartures(b)
	return r.Member.Share(b, ownership.Shared{Reconciler: r, Workers: 1, In: r.placedOrBookedIn})
}

// relatives are the unfinished copies of a placement, and the source of one that is such a copy.
func (r *placementReconciler) relatives(ctx context.Context, object client.Object) []reconcile.Request {
	requests := r.placementsIn(ctx, placementsBySource, object.GetName())
	// This sees an object as it was, too, and so the end of a copy.
	for _, source := range sourceOf(object.(*api.VolumePlacement)) {
		requests = append(requests, reconcile.Request{NamespacedName: kube.Named(source)})
	}
	return requests
}

func (r *placementReconciler) Reconcile(ctx context.Context, req reconcile.Request) (reconcile.Result, error) {
	p, err := kube.Find[api.VolumePlacement](ctx, r, req.NamespacedName)
	if err != nil || p != nil && returning(p) {
		return kube.Outcome(0, err)
	}
	if p == nil {
		return kube.Outcome(0, r.settle(ctx, req.Name, nil))
	}
	v, err := r.arrange(ctx, p)
	if err != nil {
		return kube.Outcome(0, err)
	}
	if err := r.settle(ctx, p.Name, p); err != nil {
		return kube.Outcome(0, err)
	}
	if kube.Deleting(p) && len(p.Spec.Replicas) == 0 && len(p.Status.Images) == 0 {
		if controllerutil.RemoveFinalizer(p, kube.Finalizer) {
			err = r.Update(ctx, p)
		}
		return kube.Outcome(0, err)
	}
	return kube.Outcome(r.report(ctx, p, v))
}

// arrange brings p's spec and labels up to date, in one write.
func (r *placementReconciler) arrange(ctx context.Context, p *api.VolumePlacement) (v verdict, err error) {
	if err := r.forgetLostImages(ctx, p); err != nil {
		return v, err
	}
	if err := r.forgetDeadReaders(ctx, p); err != nil {
		return v, err
	}
	before := p.DeepCopy()
	if err := r.releaseCuts(ctx, p); err != nil {
		return v, err
	}
	if err := r.followSource(ctx, p, &v); err != nil {
		return v, err
	}
	if err := r.decide(ctx, p, &v); err != nil {
		return v, err
	}
	releaseGrants(p)
	replicas, err := r.observe(ctx, p)
	if err != nil {
		return v, err
	}
	// The ledger must see what the stored p is owed, so any other change is written first.
	if sameContract(before.Spec.Contract, p.Spec.Contract) && before.Spec.Size.Equal(p.Spec.Size) && len(before.Spec.Grants) == len(p.Spec.Grants) {
		if err := r.grant(ctx, p, replicas, &v); err != nil {
			return v, err
		}
	}
	for i, each := range replicas {
		if each.backend != nil {
			describe(&p.Spec.Replicas[i], each.backend, p.Spec.Contract)
		}
	}
	r.appointCaretaker(p, replicas)
	forsake(p, replicas)
	dropRemoved(p)
	shareFloors(p)
	labelNodes(p)
	if !kube.Deleting(p) {
		controllerutil.AddFinalizer(p, kube.Finalizer)
	}
	if equality.Semantic.DeepEqual(before, p) {
		return v, nil
	}
	if err := r.Update(ctx, p); err != nil {
		return v, err
	}
	r.announceReplicas(before, p)
	for _, n := range v.news {
		r.tell(ctx, p, n)
	}
	return v, nil
}

// decide makes at most one change that takes room.
func (r *placementReconciler) decide(ctx context.Context, p *api.VolumePlacement, v *verdict) error {
	if changed, err := r.followRecord(ctx, p); changed || err != nil {
		return err
	}
	replicas, err := r.observe(ctx, p)
	switch {
	case err != nil:
		return err
	case kube.Deleting(p):
		p.Spec.Move = nil
		return r.allowErasure(ctx, p)
	case p.RecordMissing(), p.Status.InDoubt && lacksMember(p):
		return nil
	case len(replicas) == 0:
		v.replicas, err = r.admit(ctx, p)
		return err
	case p.Spec.RequestedSize != nil:
		if v.growth, err = r.grow(ctx, p, replicas); err != nil || p.Spec.RequestedSize == nil {
			return err
		}
	}
	if requestOf(p) != nil {
		if v.change, err = r.change(ctx, p, replicas); v.change == nil {
			return err
		}
	}
	if p.Spec.Move != nil {
		err = r.carryOut(ctx, p, replicas, v)
	} else {
		err = r.tendExtras(ctx, p, replicas, v)
	}
	if err != nil || len(p.Spec.Replicas) > len(replicas) {
		return err
	}
	if replicas, err = r.observe(ctx, p); err != nil {
		return err
	}
	v.replicas, err = r.replace(ctx, p, replicas, v)
	return err
}

// shareFloors records what falls on each replica, for the agents and the ledger.
func shareFloors(p *api.VolumePlacement) {
	contract := contractOf(p, p.Spec.Contract)
	for i := range p.Spec.Replicas {
		replica := &p.Spec.Replicas[i]
		replica.Floor = api.Floor{}
		if !replica.Retiring {
			demand := contract.Carrying(attachesOn(p.Spec.Grants, replica.Backend)).Demand()
			replica.Floor = api.Floor{BytesPerSecond: int64(demand.Bandwidth), IOPS: int64(demand.IOPS)}
		}
	}
}

// settle makes the volume's reservations what it needs. p is nil if the cache
// has no such placement.
func (r *placementReconciler) settle(ctx context.Context, volume string, p *api.VolumePlacement) error {
	books, err := r.booksOf(ctx, volume, p)
	if err != nil {
		return err
	}
	for _, book := range books {
		if ledger.Settled(book, volume, p) {
			continue
		}
		err := r.ledger.Settle(ctx, book, volume)
		if errors.Is(err, ledger.ErrClaimable) {
			if p == nil {
				return ledger.ErrStale
			}
			p.Spec.AbandonedAttempts++
			if err = r.Update(ctx, p); err == nil {
				err = r.ledger.Settle(ctx, book, volume)
			}
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// booksOf are the books that have a reservation for the volume, or should. One
// that does both may come twice.
func (r *placementReconciler) booksOf(ctx context.Context, volume string, p *api.VolumePlacement) ([]ledger.Book, error) {
	backends, errBackends := r.backendsIn(ctx, backendsByVolume, volume)
	charged, errCharged := r.quotas(ctx, client.MatchingFields{quotasByVolume: volume})
	quotas, errQuotas := r.quotasOf(ctx, p)
	var books []ledger.Book
	for i := range backends {
		books = append(books, ledger.Backend{StorageBackend: &backends[i]})
	}
	for _, quota := range append(charged, quotas...) {
		books = append(books, quota)
	}
	if p != nil {
		replicas, err := r.observe(ctx, p)
		if err != nil {
			return nil, err
		}
		for _, each := range replicas {
			if each.backend != nil {
				books = append(books, ledger.Backend{StorageBackend: each.backend})
			}
		}
	}
	return books, errors.Join(errBackends, errCharged, errQuotas)
}

// labelNodes marks p for the agents that must watch it.
func labelNodes(p *api.VolumePlacement) {
	maps.DeleteFunc(p.Labels, func(key, _ string) bool { return strings.HasPrefix(key, api.NodeLabelPrefix) })
	nodes := []string{p.Annotations[api.CaretakerAnnotation]}
	for _, replica := range p.Spec.Replicas {
		nodes = append(nodes, replica.Node)
	}
	if holder := p.Status.Holder; holder != nil {
		nodes = append(nodes, holder.Node)
	}
	for _, request := range p.Status.Requests {
		nodes = append(nodes, request.Node)
	}
	for _, node := range nodes {
		if node != "" {
			metav1.SetMetaDataLabel(&p.ObjectMeta, api.NodeLabel(node), "")
		}
	}
}
