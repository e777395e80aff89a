package controllers

import (
	"context"
	"errors"
	"slices"
	"time"

	"k8s.io/apimachinery/pkg/api/equality"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller/controllerutil"
	"sigs.k8s.io/controller-runtime/pkg/event"
	"sigs.k8s.io/controller-runtime/pkg/handler"
	"sigs.k8s.io/controller-runtime/pkg/log"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/predicate"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/controllers/ledger"
	"github.com/sluice-storage/sluice/internal/ownership"
)

const (
	// cacheRetry is the pause before a cache that is refused, or is short of a share, is looked at again.
	cacheRetry = 2 * time.Second
	// cacheRecheck is how soon a change of a namespace's labels is noticed.
	cacheRecheck = 30 * time.Second
)

// cacheReconciler gives each CachePlacement its shares, and keeps the ledger true to them.
type cacheReconciler struct {
	cluster
	ledger       ledger.Ledger
	replaceAfter time.Duration
}

// +kubebuilder:rbac:groups=storage.sluice.dev,resources=cacheplacements,verbs=get;list;watch;patch
// +kubebuilder:rbac:groups=storage.sluice.dev,resources=cacheplacements/status,verbs=update

func (r *cacheReconciler) addTo(mgr manager.Manager) error {
	b := builder.ControllerManagedBy(mgr).
		For(&api.CachePlacement{}, builder.WithPredicates(predicate.Funcs{UpdateFunc: func(e event.UpdateEvent) bool {
			was, now := e.ObjectOld.(*api.CachePlacement), e.ObjectNew.(*api.CachePlacement)
			return was.UID != now.UID || deleting(now) || !equality.Semantic.DeepEqual(was.Status.Shares, now.Status.Shares)
		}})).
		Watches(&api.HomeServer{}, handler.EnqueueRequestsFromMapFunc(r.cachesOf), builder.WithPredicates(predicate.GenerationChangedPredicate{})).
		Watches(&api.StorageBackend{}, handler.EnqueueRequestsFromMapFunc(r.cachesOn), builder.WithPredicates(predicate.Funcs{UpdateFunc: func(e event.UpdateEvent) bool {
			was, now := e.ObjectOld.(*api.StorageBackend), e.ObjectNew.(*api.StorageBackend)
			return was.UID != now.UID || was.Generation != now.Generation || readiness(was) != readiness(now) ||
				was.Status.Address != now.Status.Address || !equality.Semantic.DeepEqual(was.Status.Caches, now.Status.Caches)
		}}))
	// One worker, so that caches that race for room do not each get half of theirs.
	return r.member.WhileLeading(b, ownership.Led{Reconciler: r, Workers: 1, All: r.all})
}

func (r *cacheReconciler) cachesOn(_ context.Context, backend client.Object) (requests []reconcile.Request) {
	for _, held := range backend.(*api.StorageBackend).Status.Caches {
		requests = append(requests, reconcile.Request{NamespacedName: named(held.Cache)})
	}
	return requests
}

func (r *cacheReconciler) cachesOf(ctx context.Context, home client.Object) (requests []reconcile.Request) {
	var caches api.CachePlacementList
	if err := r.List(ctx, &caches, client.UnsafeDisableDeepCopy); err != nil {
		log.FromContext(ctx).Error(err, "Cannot look up caches", "home", home.GetName())
	}
	for i := range caches.Items {
		if p := &caches.Items[i]; p.Spec.Home == home.GetName() {
			requests = append(requests, reconcile.Request{NamespacedName: named(p.Name)})
		}
	}
	return requests
}

// all includes the caches that only the ledger still knows.
func (r *cacheReconciler) all(ctx context.Context) ([]reconcile.Request, error) {
	var backends api.StorageBackendList
	requests, err := r.requestsFor(ctx, &api.CachePlacementList{})
	err = errors.Join(err, r.List(ctx, &backends, client.UnsafeDisableDeepCopy))
	for i := range backends.Items {
		requests = append(requests, r.cachesOn(ctx, &backends.Items[i])...)
	}
	return requests, err
}

func (r *cacheReconciler) Reconcile(ctx context.Context, req reconcile.Request) (reconcile.Result, error) {
	p, err := find[api.CachePlacement](ctx, r.live, req.NamespacedName)
	if err != nil {
		return outcome(0, err)
	}
	var backends api.StorageBackendList
	if err := r.List(ctx, &backends, client.UnsafeDisableDeepCopy); err != nil {
		return outcome(0, err)
	}
	var again time.Duration
	switch {
	case p == nil:
	case deleting(p):
		err = r.dropUnattended(ctx, p, backends.Items)
	default:
		again, err = r.place(ctx, p, backends.Items)
	}
	if err == nil {
		err = r.settle(ctx, req.Name, p, backends.Items)
	}
	if err == nil && p != nil && deleting(p) && len(p.Status.Shares) == 0 {
		err = r.patchMetadata(ctx, p, controllerutil.RemoveFinalizer, finalizer)
	}
	return outcome(again, err)
}

// place reserves first and records afterwards, so no agent has a share that is not booked.
func (r *cacheReconciler) place(ctx context.Context, p *api.CachePlacement, backends []api.StorageBackend) (time.Duration, error) {
	if err := r.patchMetadata(ctx, p, controllerutil.AddFinalizer, finalizer); err != nil {
		return 0, err
	}
	before := p.Status.DeepCopy()
	refusal, err := r.checkHome(ctx, p)
	if err == nil && refusal.Type == "" && !cacheAdmitted(p) {
		refusal, err = r.checkQuota(ctx, p)
	}
	if err != nil {
		return 0, err
	}
	plan := sharePlan{admitted: refusal, again: cacheRetry}
	if refusal.Type == "" {
		plan = planShares(p, backends, r.replaceAfter, time.Now())
		plan.again = sooner(plan.again, cacheRecheck)
	}
	for _, share := range plan.shares {
		b := ledger.Backend{StorageBackend: backendNamed(backends, share.Backend)}
		if !slices.ContainsFunc(before.Shares, func(had api.CacheShare) bool { return had.Backend == share.Backend && had.Size.Equal(share.Size) }) {
			if err := r.ledger.ReserveCache(ctx, b, api.CacheReservation{Cache: p.Name, UID: p.UID, Size: share.Size}); err != nil {
				return 0, err
			}
		}
	}
	p.Status.Shares = plan.shares
	setConditions(&p.Status.Conditions, p.Generation, plan.admitted)
	if equality.Semantic.DeepEqual(before, &p.Status) {
		return plan.again, nil
	}
	if err := r.Status().Update(ctx, p); err != nil {
		return 0, err
	}
	r.announce(p, before.Conditions, p.Status.Conditions)
	return plan.again, nil
}

// dropUnattended gives up the shares that no agent is there to remove. One that
// comes back removes the files of any cache that does not exist.
func (r *cacheReconciler) dropUnattended(ctx context.Context, p *api.CachePlacement, backends []api.StorageBackend) error {
	had := len(p.Status.Shares)
	p.Status.Shares = slices.DeleteFunc(p.Status.Shares, func(share api.CacheShare) bool {
		b := backendNamed(backends, share.Backend)
		return b == nil || b.Spec.Disk.Node != share.Node || readiness(b) != api.ReasonAvailable
	})
	if len(p.Status.Shares) == had {
		return nil
	}
	log.FromContext(ctx).Info("Giving up shares whose backends are away", "shares", had-len(p.Status.Shares))
	return r.Status().Update(ctx, p)
}

// settle may miss an entry that the cache has yet to show, whose event brings it back here.
func (r *cacheReconciler) settle(ctx context.Context, name string, p *api.CachePlacement, backends []api.StorageBackend) (err error) {
	for i := range backends {
		if b := (ledger.Backend{StorageBackend: &backends[i]}); !b.CacheSettled(name, p) {
			err = errors.Join(err, r.ledger.SettleCache(ctx, b, name))
		}
	}
	return err
}

func backendNamed(backends []api.StorageBackend, name string) *api.StorageBackend {
	for i := range backends {
		if backends[i].Name == name {
			return &backends[i]
		}
	}
	return nil
}
