// Package drain keeps a node's drain from ending while the node has the last copy of anything.
// Each node with replicas has two guards: idle pods under a disruption budget that lets one of
// them go. So an autoscaler finds no budget in its way, and yet no drain can evict both, however
// quick it is and whether or not a controller runs.
//
// The first eviction tells of the drain. That is put on the node's backends, and the
// volumes' owners make the copies that it needs. The other guard is removed once
// the node is safe to stop.
//
// A node is judged after its own cordon or taint, by a live read of the others. So
// of two that are drained at once, at least one sees the other's.
//
// The package writes the guards, their budgets, and the backends' condition NodeDraining.
// A backend's spec.drain is another thing, and is package move's.
package drain

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	corev1 "k8s.io/api/core/v1"
	policyv1 "k8s.io/api/policy/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/handler"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"
	"sigs.k8s.io/controller-runtime/pkg/source"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/controllers/inventory"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/liveness"
	"github.com/sluice-storage/sluice/internal/policy/placement"
	"github.com/sluice-storage/sluice/internal/volume"
)

const (
	// calledOffFor is how long a drain may still be trying once its node is back in
	// service. No managed upgrade tries for longer.
	calledOffFor = time.Hour

	nothingHolds = "nothing holds the drain: all that the node stores has a copy on one that stays"
)

// A Reconciler guards each node.
type Reconciler struct {
	kube.Cluster
	agents *liveness.Monitor
	// guards is a cache of the guards, their budgets and their template.
	guards client.Reader
	settle time.Duration
	// safe has the nodes that were safe to stop at the last look, and calledOff since when
	// each that is held has been back in service. There is one worker.
	safe      map[string]safety
	calledOff map[string]time.Time
}

// safety is since when a node has been safe to stop, and since when that has rested on each of the others.
type safety struct {
	since    time.Time
	reliesOn map[string]time.Time
}

// +kubebuilder:rbac:groups="",namespace=sluice-system,resources=pods,verbs=list;watch;create;patch;delete
// +kubebuilder:rbac:groups="",namespace=sluice-system,resources=pods/status,verbs=patch
// +kubebuilder:rbac:groups="",namespace=sluice-system,resources=podtemplates,verbs=list;watch
// +kubebuilder:rbac:groups=policy,namespace=sluice-system,resources=poddisruptionbudgets,verbs=list;watch;create;delete

// New returns a Reconciler that reads the guards, their budgets and their template through guards.
func New(c kube.Cluster, agents *liveness.Monitor, guards client.Reader, settle time.Duration) *Reconciler {
	return &Reconciler{c, agents, guards, settle, map[string]safety{}, map[string]time.Time{}}
}

// Add has the leader guard the nodes. One that is being drained must stay safe for settle.
func Add(mgr manager.Manager, c kube.Cluster, agents *liveness.Monitor, settle time.Duration) error {
	guards, err := c.AddCache(mgr, labels.SelectorFromSet(kube.ComponentLabels("guard")))
	if err != nil {
		return fmt.Errorf("setting up the drain guard: %w", err)
	}
	r := New(c, agents, guards, settle)
	guarded := kube.Wakes(func(part client.Object) string { return part.GetAnnotations()[guardedAnnotation] })
	everyNode := handler.EnqueueRequestsFromMapFunc(func(ctx context.Context, _ client.Object) []reconcile.Request {
		requests, _ := r.all(ctx) // A cache that has started does not fail.
		return requests
	})
	b := builder.ControllerManagedBy(mgr).
		Named("guard").
		For(&corev1.Node{}, builder.WithPredicates(kube.OnChange(inventory.StayOf))).
		Watches(&api.StorageBackend{}, kube.Wakes(func(b *api.StorageBackend) string { return b.Spec.Disk.Node }), builder.WithPredicates(kube.OnChange(func(b *api.StorageBackend) [2]bool {
			return [2]bool{holdsReplicas(*b), volume.DrainOf(b) == placement.Staying}
		}))).
		WatchesRawSource(source.Kind[client.Object](guards, &corev1.Pod{}, guarded)).
		WatchesRawSource(source.Kind[client.Object](guards, &policyv1.PodDisruptionBudget{}, guarded)).
		WatchesRawSource(source.Kind[client.Object](guards, &corev1.PodTemplate{}, everyNode))
	return r.Member.WhileLeading(b, 1, r, r.all)
}

func holdsReplicas(b api.StorageBackend) bool { return len(b.Status.Reservations) > 0 }

// all are the nodes, and those that have left a budget behind.
func (r *Reconciler) all(ctx context.Context) ([]reconcile.Request, error) {
	var budgets policyv1.PodDisruptionBudgetList
	requests, err := r.RequestsFor(ctx, &corev1.NodeList{})
	err = errors.Join(err, r.guards.List(ctx, &budgets))
	for _, budget := range budgets.Items {
		requests = append(requests, kube.Requests(budget.Annotations[guardedAnnotation])...)
	}
	return requests, err
}

func (r *Reconciler) Reconcile(ctx context.Context, req reconcile.Request) (reconcile.Result, error) {
	g, err := r.guardOf(ctx, req.Name)
	if err != nil {
		return kube.Outcome(0, err)
	}
	safe := r.safe[g.name]
	delete(r.safe, g.name)
	switch stay := inventory.StayOf(g.node); {
	case g.template == nil || g.node == nil || !slices.ContainsFunc(g.backends, holdsReplicas):
		return kube.Outcome(0, errors.Join(r.removeGuards(ctx, g), r.endDrain(ctx, g)))
	case stay == placement.Staying:
		return kube.Outcome(r.keep(ctx, g))
	case stay == placement.Cordoned && g.armed():
		// A cordon alone is no drain.
		return kube.Outcome(0, errors.Join(r.ensureBudget(ctx, g), r.endDrain(ctx, g)))
	}
	delete(r.calledOff, g.name)
	return kube.Outcome(r.judge(ctx, g, safe))
}

// keep sees to a node that is in service, and returns how soon to look again.
func (r *Reconciler) keep(ctx context.Context, g guard) (time.Duration, error) {
	if was := g.drain(); was != nil && len(g.pods) > 0 && !g.armed() {
		// A drain that is still trying would get past a second guard. And an autoscaler
		// that has given up on a long copy should find it made when it tries again.
		if r.calledOff[g.name].IsZero() {
			r.calledOff[g.name] = time.Now()
		}
		found, err := r.inquire(ctx, r, g.name, was.Reason == api.ReasonRemoval)
		if err != nil {
			return 0, err
		}
		if found.copying || found.blocker != "" && time.Since(r.calledOff[g.name]) < calledOffFor {
			return 2 * r.settle, r.noteDrain(ctx, g, was.Reason, "The node is back in service, but "+found.blocker)
		}
	}
	if err := r.endDrain(ctx, g); err != nil {
		return 0, err
	}
	return r.ensureGuards(ctx, g)
}

// judge holds or releases a node that is being drained, and returns how soon to look again.
func (r *Reconciler) judge(ctx context.Context, g guard, safe safety) (time.Duration, error) {
	removal, reason := inventory.StayOf(g.node) == placement.Departing, api.ReasonMaintenance
	if removal {
		reason = api.ReasonRemoval
	}
	if safe.since.IsZero() {
		safe = safety{time.Now(), map[string]time.Time{}}
	}
	found, err := r.inquire(ctx, r, g.name, removal)
	due := err == nil && found.blocker == "" && g.stands() && r.heardFrom(safe, found.reliesOn) && time.Since(safe.since) >= r.settle
	if due {
		found, err = r.inquire(ctx, r.Live, g.name, removal)
	}
	switch {
	case err != nil:
		return 0, err
	case found.blocker != "":
		// It is told at each look, as the drain may have evicted a controller before its event was sent.
		// The recorder folds the repeats of one action into a series, which keeps its first note.
		action := "Guard"
		if found.copying {
			action = "AwaitCopy"
		}
		r.Event(g.node, corev1.EventTypeWarning, "DrainHeld", action, found.blocker)
		return r.settle, errors.Join(r.hold(ctx, g), r.noteDrain(ctx, g, reason, found.blocker))
	}
	r.safe[g.name] = safe
	if err := r.noteDrain(ctx, g, reason, nothingHolds); err != nil || !g.stands() {
		return r.settle, err
	}
	if due && r.heardFrom(safe, found.reliesOn) {
		return r.settle, r.removeGuards(ctx, g)
	}
	return r.settle / 4, nil
}

// heardFrom reports whether each of some nodes has shown life since it was first relied on. One
// that has just died still has Ready backends, and an idle volume does not miss it.
func (r *Reconciler) heardFrom(safe safety, nodes []string) bool {
	for _, node := range nodes {
		if safe.reliesOn[node].IsZero() {
			safe.reliesOn[node] = time.Now()
		}
	}
	return !slices.ContainsFunc(nodes, func(node string) bool { return !r.agents.HeardSince(node, safe.reliesOn[node]) })
}

func (r *Reconciler) noteDrain(ctx context.Context, g guard, reason, message string) error {
	return r.editBackends(ctx, g, func(b *api.StorageBackend) bool {
		return meta.SetStatusCondition(&b.Status.Conditions, metav1.Condition{
			Type: api.ConditionNodeDraining, Status: metav1.ConditionTrue, Reason: reason, Message: message, ObservedGeneration: b.Generation,
		})
	})
}

func (r *Reconciler) endDrain(ctx context.Context, g guard) error {
	delete(r.calledOff, g.name)
	return r.editBackends(ctx, g, func(b *api.StorageBackend) bool {
		return meta.RemoveStatusCondition(&b.Status.Conditions, api.ConditionNodeDraining)
	})
}

// editBackends writes the status of each of a node's backends that edit changes.
func (r *Reconciler) editBackends(ctx context.Context, g guard, edit func(*api.StorageBackend) bool) (err error) {
	for i := range g.backends {
		if b := g.backends[i].DeepCopy(); edit(b) {
			err = errors.Join(err, r.Status().Update(ctx, b))
		}
	}
	return err
}
