// Package rollout orders the replacement of agents and keepers. It only deletes their old pods.
//
// Both DaemonSets surge: each node gets its new pods beside the old ones, and Kubernetes
// deletes an old pod only once the new one is ready. Neither can be, by itself. The new keeper
// pulls the image, and then waits for the old one's lock. The new agent waits to be scheduled,
// since the old one has its ports. So nothing stops until this package says so, and an
// image that cannot be pulled or run stops nothing at all.
package rollout

import (
	"context"
	"fmt"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"
	"sigs.k8s.io/controller-runtime/pkg/source"

	"github.com/sluice-storage/sluice/internal/kube"
)

const (
	// whole names the one request, which is for all nodes.
	whole = "rollout"
	// lookEvery paces a rollout that waits for time to pass, or for a node.
	lookEvery = time.Second
)

type reconciler struct {
	kube.Cluster
	daemons labels.Selector
	cached  client.Reader
}

// +kubebuilder:rbac:groups="",namespace=sluice-system,resources=pods,verbs=list;watch;delete

// Add has the leader replace the pods.
func Add(mgr manager.Manager, c kube.Cluster) error {
	daemons, err := labels.Parse("app.kubernetes.io/name=sluice," + kube.ComponentLabel + " in (agent, keeper)")
	if err != nil {
		return err
	}
	pods, err := c.AddCache(mgr, daemons)
	if err != nil {
		return fmt.Errorf("setting up rollouts: %w", err)
	}
	b := builder.ControllerManagedBy(mgr).
		Named(whole).
		WatchesRawSource(source.Kind[client.Object](pods, &corev1.Pod{}, kube.Wakes(func(*corev1.Pod) string { return whole })))
	return c.Member.WhileLeading(b, 1, &reconciler{c, daemons, pods}, func(context.Context) ([]reconcile.Request, error) {
		return kube.Requests(whole), nil
	})
}

func (r *reconciler) Reconcile(ctx context.Context, _ reconcile.Request) (reconcile.Result, error) {
	nodes, rolling, err := r.look(ctx, r.cached)
	if err != nil || !rolling {
		return kube.Outcome(0, err)
	}
	if len(due(nodes, time.Now())) == 0 {
		return kube.Outcome(lookEvery, nil)
	}
	// The cache may not have heard of the last deletion.
	if nodes, _, err = r.look(ctx, r.Live); err != nil {
		return kube.Outcome(0, err)
	}
	for _, pod := range due(nodes, time.Now()) {
		if err := r.Delete(ctx, pod, client.Preconditions{UID: &pod.UID}); err != nil {
			return kube.Outcome(0, err)
		}
		r.Event(pod, corev1.EventTypeNormal, "Replaced", "Delete", "its successor on node "+pod.Spec.NodeName+" can take over")
	}
	return kube.Outcome(lookEvery, nil)
}

// look returns whether any node's pod has a successor, and if so the pods of each node that is Ready.
// A node that is down neither takes part nor holds up the others.
func (r *reconciler) look(ctx context.Context, from client.Reader) (nodes map[string]node, rolling bool, err error) {
	var pods corev1.PodList
	if err := from.List(ctx, &pods, client.InNamespace(r.Namespace), client.MatchingLabelsSelector{Selector: r.daemons}, client.UnsafeDisableDeepCopy); err != nil {
		return nil, false, err
	}
	nodes = byNode(pods.Items)
	for _, n := range nodes {
		rolling = rolling || n.agents.outdated() || n.keepers.outdated()
	}
	if !rolling {
		return nil, false, nil
	}
	for name := range nodes {
		object, err := kube.Find[corev1.Node](ctx, r, kube.Named(name))
		if err != nil {
			return nil, false, err
		}
		if object == nil || kube.NodeReady(object) != corev1.ConditionTrue {
			delete(nodes, name)
		}
	}
	return nodes, true, nil
}

func byNode(pods []corev1.Pod) map[string]node {
	nodes := map[string]node{}
	for name, all := range kube.PodsByNode(pods) {
		for _, pod := range all {
			if owner := metav1.GetControllerOfNoCopy(pod); owner == nil || owner.Kind != "DaemonSet" || kube.PodEnded(pod) && !leaving(pod) {
				continue
			}
			n := nodes[name]
			if pod.Labels[kube.ComponentLabel] == "agent" {
				n.agents = append(n.agents, pod)
			} else {
				n.keepers = append(n.keepers, pod)
			}
			nodes[name] = n
		}
	}
	return nodes
}
