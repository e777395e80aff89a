// Package backend says whether each StorageBackend is Ready and has what is reserved on it, and
// works out its pool's share. It keeps a deleted one until it holds no replica or its disk is gone.
// It writes backends' statuses and finalizers, and shelves those that go with their CRD.
package backend

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"k8s.io/apimachinery/pkg/api/equality"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/handler"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/predicate"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/controllers/index"
	"github.com/sluice-storage/sluice/controllers/inventory"
	"github.com/sluice-storage/sluice/internal/admission"
	"github.com/sluice-storage/sluice/internal/crds"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/ledger"
	"github.com/sluice-storage/sluice/internal/liveness"
	"github.com/sluice-storage/sluice/internal/policy/placement"
	"github.com/sluice-storage/sluice/internal/policy/uptime"
)

type reconciler struct {
	kube.Cluster
	agents *liveness.Monitor
}

// +kubebuilder:rbac:groups=storage.sluice.dev,resources=storagebackends,verbs=get;list;watch;create;patch;delete
// +kubebuilder:rbac:groups="",resources=nodes,verbs=get;list;watch
// +kubebuilder:rbac:groups=coordination.k8s.io,namespace=sluice-system,resources=leases,verbs=get;list;watch;delete

// Add has the leader reconcile the backends.
func Add(ctx context.Context, mgr manager.Manager, c kube.Cluster, agents *liveness.Monitor) error {
	r := &reconciler{c, agents}
	b := builder.ControllerManagedBy(mgr).
		For(&api.StorageBackend{}).
		Watches(&api.StorageBackend{}, backendsByPool.Peers(r, sameInPool)).
		Watches(&api.StorageBackend{}, index.BackendsByDevice.Peers(r, sameOnDevice)).
		Watches(&api.QoSQuota{}, handler.EnqueueRequestsFromMapFunc(r.reservedBy), builder.WithPredicates(predicate.GenerationChangedPredicate{})).
		WatchesRawSource(r.agents.Changes(func(ctx context.Context, node string) []reconcile.Request {
			return index.BackendsByNode.Requests(ctx, r, node)
		})).
		Watches(inventory.NodeMetadata(), index.BackendsByNode.Handler(r), builder.WithPredicates(predicate.LabelChangedPredicate{}))
	return errors.Join(index.Add(ctx, mgr, backendsByPool), r.WhileLeading(b, 1, kube.Each(r, r.reconcile), &api.StorageBackendList{}))
}

func (r *reconciler) reconcile(ctx context.Context, b *api.StorageBackend) (time.Duration, error) {
	if shelved, err := r.shelveWithCRD(ctx, b); shelved || err != nil {
		return 0, err
	}
	// The ledger is in the same object, so no reservation can slip in between.
	gone, untilGone := diskGone(b, time.Now())
	if gone || kube.Deleting(b) && len(b.Status.Reservations) == 0 {
		return 0, kube.RemoveFinalizer(ctx, r, b)
	}
	if !kube.Deleting(b) {
		if err := kube.AddFinalizer(ctx, r, b); err != nil {
			return 0, err
		}
	}

	ready, err := r.ready(ctx, b)
	if err != nil {
		return 0, err
	}
	before := b.Status.DeepCopy()
	if b.Status.PooledSharePercent, err = r.pooledShare(ctx, b); err != nil {
		return 0, err
	}
	var quotas api.QoSQuotaList
	if err := r.List(ctx, &quotas, client.UnsafeDisableDeepCopy); err != nil {
		return 0, err
	}
	b.Status.QuotaNamespaces = admission.QuotaNamespaces(b, quotas.Items)
	room, err := inventory.Room(ctx, r, b, "")
	if err != nil {
		return 0, err
	}
	ledger.Backend{StorageBackend: b}.TallyRoom(room)
	measureAvailability(b, ready.Status == metav1.ConditionTrue || ready.Reason == api.ReasonFull, time.Now())
	if b.Full() && ready.Reason != api.ReasonFull {
		// An absence is timed from its own start, also for a backend that was not Ready for being full.
		meta.RemoveStatusCondition(&b.Status.Conditions, api.ConditionReady)
	}
	kube.SetConditions(&b.Status.Conditions, b.Generation, ready, covered(b, room))
	compareStated(b)
	if kube.Deleting(b) {
		kube.SetConditions(&b.Status.Conditions, b.Generation, deletionBlocked(b))
	}
	if !equality.Semantic.DeepEqual(before, &b.Status) {
		if err := r.WriteStatus(ctx, b, before.Conditions, &b.Status.Conditions); err != nil {
			return 0, err
		}
	}
	again := refreshAvailability
	if kube.Deleting(b) {
		again = crds.Recheck
	}
	return kube.Sooner(untilGone, again), nil
}

// reservedBy are the backends on which a quota's namespace has floors.
func (r *reconciler) reservedBy(ctx context.Context, quota client.Object) (requests []reconcile.Request) {
	var all api.StorageBackendList
	// Each is reconciled within refreshAvailability in any case.
	_ = r.List(ctx, &all, client.UnsafeDisableDeepCopy)
	for i := range all.Items {
		if b := &all.Items[i]; slices.ContainsFunc(b.Status.Reservations, func(held api.Reservation) bool { return held.Namespace == quota.GetNamespace() }) {
			requests = append(requests, reconcile.Request{NamespacedName: kube.Named(b.Name)})
		}
	}
	return requests
}

func (r *reconciler) ready(ctx context.Context, b *api.StorageBackend) (metav1.Condition, error) {
	if b.Spec.S3 != nil {
		usable := meta.FindStatusCondition(b.Status.Conditions, api.ConditionUsable)
		switch {
		case usable == nil:
			return kube.Condition(api.ConditionReady, false, api.ReasonPending, "the bucket has yet to be probed"), nil
		case usable.Status != metav1.ConditionTrue:
			return kube.Condition(api.ConditionReady, false, usable.Reason, usable.Message), nil
		}
		return kube.Condition(api.ConditionReady, true, api.ReasonAvailable, usable.Message), nil
	}
	agent, reason := r.agents.State(b.Spec.Disk.Node), b.Readiness()
	return r.diskReady(ctx, b, agent == liveness.Alive || agent == liveness.Unknown && reason != api.ReasonAgentAbsent && reason != api.ReasonNodeMissing)
}

func (r *reconciler) diskReady(ctx context.Context, b *api.StorageBackend, alive bool) (metav1.Condition, error) {
	node := b.Spec.Disk.Node
	if !alive {
		// NodeMissing lets the images there be forgotten, so the cache is not enough.
		exists, err := inventory.NodeExists(ctx, r.Live, node)
		if !exists {
			return kube.Condition(api.ConditionReady, false, api.ReasonNodeMissing, fmt.Sprintf("there is no node named %s", node)), err
		}
		return kube.Condition(api.ConditionReady, false, api.ReasonAgentAbsent,
			fmt.Sprintf("no agent on %s has been heard from in the last %v. Check the node, and its agent pod in %s.", node, r.agents.AbsentAfter(), r.Namespace)), nil
	}
	usable := meta.FindStatusCondition(b.Status.Conditions, api.ConditionUsable)
	switch space := meta.FindStatusCondition(b.Status.Conditions, api.ConditionSpaceAvailable); {
	case usable != nil && usable.Status != metav1.ConditionTrue:
		return kube.Condition(api.ConditionReady, false, usable.Reason, usable.Message), nil
	case usable == nil || b.Status.Address == "":
		return kube.Condition(api.ConditionReady, false, api.ReasonPending, fmt.Sprintf("the agent on %s has yet to check the folder", node)), nil
	case space != nil && space.Reason == api.ReasonFull:
		return kube.Condition(api.ConditionReady, false, space.Reason, space.Message), nil
	}
	return kube.Condition(api.ConditionReady, true, api.ReasonAvailable, "the folder is usable and its agent is running"), nil
}

func deletionBlocked(b *api.StorageBackend) metav1.Condition {
	const listed = 10
	volumes := ledger.Volumes(b.Status.Reservations[:min(len(b.Status.Reservations), listed)])
	if more := len(b.Status.Reservations) - listed; more > 0 {
		volumes = append(volumes, fmt.Sprintf("and %d more", more))
	}
	return kube.Condition(api.ConditionDeletionBlocked, true, api.ReasonHoldsReplicas,
		"the backend holds replicas of "+strings.Join(volumes, ", ")+". It serves them, takes no more, and goes when they have gone.")
}

// refreshAvailability is how often the estimate is worked out anew while a backend
// stays as it is.
const refreshAvailability = time.Minute

// measureAvailability takes each verdict on a backend's readiness as a probe.
func measureAvailability(b *api.StorageBackend, up bool, now time.Time) {
	var record uptime.Record
	if was := b.Status.Uptime; was != nil {
		record = uptime.Record{Since: was.Since.Time, Changed: was.Changed.Time, Up: was.Up, Downtime: was.Downtime}
	}
	if record = record.Observe(now, up); !record.Since.IsZero() {
		b.Status.Uptime = &api.Uptime{Since: metav1.NewTime(record.Since), Changed: metav1.NewTime(record.Changed), Up: record.Up, Downtime: record.Downtime}
	}
	b.Status.Availability = record.Estimate(now, b.Spec.Availability)
}

// sameOnDevice reports whether a backend takes the same of the same device as before.
func sameOnDevice(was, now *api.StorageBackend) bool {
	return was.Status.Device == now.Status.Device && slices.Equal(was.Status.Flushes, now.Status.Flushes) && slices.Equal(firmFloors(was), firmFloors(now))
}

func firmFloors(b *api.StorageBackend) (floors []placement.Booking) {
	for i := range b.Status.Reservations {
		if held := admission.Booking(&b.Status.Reservations[i]); held.HasFloor() && !held.Soft {
			floors = append(floors, held)
		}
	}
	return floors
}

// compareStated says in b's status whether its disk bears out the figures in its spec.
func compareStated(b *api.StorageBackend) {
	switch findings, compared := admission.Refuted(b); {
	case !compared:
		meta.RemoveStatusCondition(&b.Status.Conditions, api.ConditionAsStated)
	case len(findings) == 0:
		kube.SetConditions(&b.Status.Conditions, b.Generation, kube.Condition(api.ConditionAsStated, true, api.ReasonConfirmed, "what is measured of the disk bears out the stated figures"))
	default:
		kube.SetConditions(&b.Status.Conditions, b.Generation, kube.Condition(api.ConditionAsStated, false, api.ReasonRefuted,
			strings.Join(findings, "; ")+". Volumes are admitted by what is measured. Correct the spec, or leave those figures out."))
	}
}
