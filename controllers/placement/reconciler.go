// Package placement reconciles VolumePlacements: it admits volumes, growth and changes
// of contract, and replaces and moves replicas. It writes placements and their
// reservations. Only an engine changes a volume's in-sync set, once that is formed.
//
// A reconcile observes the replicas, asks internal/volume which steps are due, takes
// them on the object in hand, and then writes the spec, the ledger and the status.
//
//	replace.go   replaces a replica that has failed, or whose node is going
//	move.go      carries out a move, and trim.go drops extra replicas
//	record.go    follows a record that the replicas have brought forward
//	erase.go     lets a deleted volume's images go
//	booking/     admission, growth, changes of contract and readers' floors
//	hydration/   a snapshot's, a restore's or a clone's dealings with its source
//	report/      the conditions
package placement

import (
	"context"
	"errors"
	"maps"
	"strings"
	"time"

	"k8s.io/apimachinery/pkg/api/equality"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/controller/controllerutil"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/controllers/inventory"
	"github.com/sluice-storage/sluice/controllers/placement/booking"
	"github.com/sluice-storage/sluice/controllers/placement/hydration"
	"github.com/sluice-storage/sluice/controllers/placement/report"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/ledger"
	"github.com/sluice-storage/sluice/internal/liveness"
	"github.com/sluice-storage/sluice/internal/ownership"
	"github.com/sluice-storage/sluice/internal/policy/hotspot"
	"github.com/sluice-storage/sluice/internal/shelf"
	"github.com/sluice-storage/sluice/internal/volume"
)

// recheckQuota is how soon a volume that is over its namespace's quota is tried again. No one event says that storage has been freed.
const recheckQuota = 3 * time.Second

// A reconciler has one worker, so that volumes do not race for room in vain. The ledger does not depend on that.
type reconciler struct {
	kube.Cluster
	agents   *liveness.Monitor
	timeouts volume.Timeouts
	room     *booking.Reserver
	replacer replacer
	mover    mover
}

// +kubebuilder:rbac:groups=storage.sluice.dev,resources=volumeplacements,verbs=get;list;watch;create;update;delete
// +kubebuilder:rbac:groups="",resources=resourcequotas,verbs=list;watch
// +kubebuilder:rbac:groups=storage.sluice.dev,resources=volumeplacements/status;storagebackends/status,verbs=update

// Add has each replica of the controller reconcile the placements in its shards.
// load governs bids, and when an extra replica is dropped.
func Add(ctx context.Context, mgr manager.Manager, c kube.Cluster, agents *liveness.Monitor, timeouts volume.Timeouts, load hotspot.Config) error {
	room := &booking.Reserver{Reader: c, Ledger: ledger.Ledger{Live: c.Live, Status: c.Status()}, Load: load}
	r := &reconciler{
		Cluster: c, agents: agents, timeouts: timeouts, room: room,
		replacer: replacer{c, room, timeouts}, mover: mover{c, room, timeouts},
	}
	return errors.Join(addIndexes(ctx, mgr), c.Member.Share(r.watch(mgr), ownership.Shared{Reconciler: r, Workers: 1, In: r.placedOrBookedIn}))
}

// A verdict is what one reconcile finds, beside its changes to the spec.
type verdict struct {
	report.Findings
	// events are recorded once the changes have been written.
	events []notice
	// again is how soon to look though nothing changes, or zero for never.
	again time.Duration
}

func (r *reconciler) Reconcile(ctx context.Context, req reconcile.Request) (reconcile.Result, error) {
	p, err := kube.Find[api.VolumePlacement](ctx, r, req.NamespacedName)
	if err != nil || p != nil && shelf.Returning(p) {
		return kube.Outcome(0, err)
	}
	if p == nil {
		return kube.Outcome(0, r.settle(ctx, req.Name, nil))
	}
	return kube.Outcome(r.reconcile(ctx, p))
}

// reconcile returns how soon to look again.
func (r *reconciler) reconcile(ctx context.Context, p *api.VolumePlacement) (time.Duration, error) {
	// These two stand in for agents that will never write again.
	if err := r.forgetLostImages(ctx, p); err != nil {
		return 0, err
	}
	if err := r.forgetDeadReaders(ctx, p); err != nil {
		return 0, err
	}

	stored := p.DeepCopy()
	v, err := r.decide(ctx, stored, p)
	if err != nil {
		return 0, err
	}

	if err := r.writeSpec(ctx, stored, p, v); err != nil {
		return 0, err
	}
	if err := r.settle(ctx, p.Name, p); err != nil {
		return 0, err
	}
	if !volume.Deleting(p) || len(p.Spec.Replicas)+len(p.Status.Images) > 0 {
		return r.writeStatus(ctx, p, v)
	}
	if controllerutil.RemoveFinalizer(p, kube.Finalizer) {
		return 0, r.Update(ctx, p)
	}
	return 0, nil
}

// decide makes p what it should be. The room that it reserves counts only once p has been written.
func (r *reconciler) decide(ctx context.Context, stored, p *api.VolumePlacement) (v verdict, err error) {
	if err := hydration.ReleaseSnapshotPoints(ctx, r.Cluster, p); err != nil {
		return v, err
	}
	if v.Source, err = hydration.Follow(ctx, r.Cluster, p); err != nil {
		return v, err
	}
	_, hasStorageQuota, err := r.room.Storage(p).Limit(ctx)
	if err != nil {
		return v, err
	}
	for _, step := range volume.Due(p) {
		if last, err := r.take(ctx, step, p, &v); err != nil {
			return v, err
		} else if last {
			break
		}
	}

	for _, refusal := range []*metav1.Condition{v.Replicas, v.Growth} {
		if hasStorageQuota && refusal != nil && refusal.Reason == api.ReasonQuotaExceeded {
			v.again = kube.Sooner(v.again, recheckQuota)
		}
	}

	booking.ReleaseGrants(p)
	replicas, err := inventory.Replicas(ctx, r, p)
	if err != nil {
		return v, err
	}
	// The ledger must see what the stored p is owed, so any other change is written first.
	if inventory.SameContract(stored.Spec.Contract, p.Spec.Contract) && stored.Spec.Size.Equal(p.Spec.Size) && len(stored.Spec.Grants) == len(p.Spec.Grants) {
		again, err := r.room.Grant(ctx, p, replicas)
		if err != nil {
			return v, err
		}
		v.again = kube.Sooner(v.again, again)
	}
	r.tidy(p, replicas)
	return v, nil
}

// take takes one step, and reports whether that must be written before another. At most one of them takes room.
func (r *reconciler) take(ctx context.Context, step volume.Step, p *api.VolumePlacement, v *verdict) (last bool, err error) {
	replicas, err := inventory.Replicas(ctx, r, p)
	if err != nil {
		return true, err
	}
	switch step {
	case volume.Delete:
		p.Spec.Move = nil
		err = r.allowErasure(ctx, p)
	case volume.FollowRecord:
		return r.followRecord(ctx, p)
	case volume.Admit:
		if v.Replicas, err = hydration.CheckSource(ctx, r.Cluster, p); v.Replicas == nil && err == nil {
			v.Replicas, err = r.room.Admit(ctx, p)
		}
	case volume.Grow:
		v.Growth, err = r.room.Grow(ctx, p, replicas)
		return p.Spec.RequestedSize == nil, err
	case volume.ChangeContract:
		v.Change, err = r.room.Change(ctx, p, replicas)
		return v.Change == nil, err
	case volume.Move:
		err = r.mover.carryOut(ctx, p, replicas, v)
	case volume.Trim:
		err = r.mover.trim(ctx, p, replicas, v)
	case volume.Replace:
		v.Replicas, err = r.replacer.replace(ctx, p, replicas, v)
	}
	return len(p.Spec.Replicas) > len(replicas), err
}

// tidy brings up to date all that follows from the decisions.
func (r *reconciler) tidy(p *api.VolumePlacement, replicas volume.Replicas) {
	for i, each := range replicas {
		if each.StorageBackend != nil {
			booking.Describe(&p.Spec.Replicas[i], each.StorageBackend, p.Spec.Contract)
		}
	}
	r.appointMaintainer(p, replicas)
	volume.Advance(p, replicas, volume.Repair{})
	volume.DropRemoved(p)
	booking.ShareFloors(p)
	labelNodes(p)
	if !volume.Deleting(p) {
		controllerutil.AddFinalizer(p, kube.Finalizer)
	}
}

func (r *reconciler) writeSpec(ctx context.Context, stored, p *api.VolumePlacement, v verdict) error {
	if equality.Semantic.DeepEqual(stored, p) {
		return nil
	}
	if err := r.Update(ctx, p); err != nil {
		return err
	}
	r.announceReplicas(stored, p)
	for _, n := range v.events {
		r.tell(ctx, p, n)
	}
	return nil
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
