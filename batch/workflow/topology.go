package workflow

import (
	"context"
	"errors"
	"maps"
	"slices"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/admission"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/policy/blockcache"
	"github.com/sluice-storage/sluice/internal/policy/pipeline"
	"github.com/sluice-storage/sluice/internal/policy/placement"
)

// topology is the cluster's nodes and their disks, by the node's name. The objects are the cache's own.
type topology struct {
	nodes    map[string]*corev1.Node
	backends map[string][]*api.StorageBackend
}

func (r *reconciler) listTopology(ctx context.Context) (topology, error) {
	var nodes corev1.NodeList
	var backends api.StorageBackendList
	err := errors.Join(r.List(ctx, &nodes, client.UnsafeDisableDeepCopy), r.List(ctx, &backends, client.UnsafeDisableDeepCopy))
	s := topology{nodes: kube.ByName(nodes.Items), backends: map[string][]*api.StorageBackend{}}
	for i := range backends.Items {
		if b := &backends.Items[i]; s.nodes[b.Spec.Disk.Node] != nil {
			s.backends[b.Spec.Disk.Node] = append(s.backends[b.Spec.Disk.Node], b)
		}
	}
	return s, err
}

func takesVolumes(b *api.StorageBackend) bool {
	return meta.IsStatusConditionTrue(b.Status.Conditions, api.ConditionReady) && !b.Spec.Drain && b.Closed() == ""
}

// unreachable reports whether a node is gone, or its kubelet is not heard from.
func unreachable(node *corev1.Node) bool {
	return node == nil || kube.NodeReady(node) == corev1.ConditionUnknown
}

// givenUp reports whether a condition has been False for too long.
func (p *pass) givenUp(c *metav1.Condition) bool {
	return c != nil && c.Status == metav1.ConditionFalse && p.past(c.LastTransitionTime.Time, giveUpTicks)
}

// dead reports whether all on a node's backends is taken as lost.
func (p *pass) dead(backends []*api.StorageBackend) bool {
	return !slices.ContainsFunc(backends, func(b *api.StorageBackend) bool {
		return !p.givenUp(b.Absence())
	})
}

// misfit says why the jobs that are bound to scratch volumes cannot all run on a node, or is "".
func (p *pass) misfit(node *corev1.Node) string {
	for i, j := range p.plan.jobs {
		if why := j.needs.unmet(node); j.pinned && why != "" {
			return "for job " + p.w.Spec.Jobs[i].Name + ", " + node.Name + " " + why
		}
	}
	return ""
}

// nodes are those that the Workflow may use.
func (p *pass) nodes(promised map[string]int64) []pipeline.Node {
	stranded, inUse := p.stranded(), map[string]bool{}
	for _, v := range p.made.volumes {
		inUse[v.Annotations[nodeAnnotation]] = true
	}
	var usable []pipeline.Node
	for _, name := range slices.Sorted(maps.Keys(p.topology.backends)) {
		node, backends := p.topology.nodes[name], p.topology.backends[name]
		// A misfit may pass, as when a device plugin restarts, so it costs no volume at once.
		misfit := p.misfit(node) != ""
		if p.dead(backends) || misfit && !inUse[name] {
			continue
		}
		view := pipeline.Node{Name: name, Closed: misfit, Slots: int(node.Status.Allocatable.Pods().Value())}
		for _, j := range p.plan.jobs {
			view.Closed = view.Closed || j.pinned && j.needs.barred(node)
			if j.needs.unmet(node) == "" {
				view.Slots = min(view.Slots, j.needs.slots(node))
			}
		}
		if view.Closed && stranded[name] {
			continue
		}
		view.Closed = view.Closed || !slices.ContainsFunc(backends, takesVolumes)
		view.Away = !slices.ContainsFunc(backends, func(b *api.StorageBackend) bool {
			return meta.FindStatusCondition(b.Status.Conditions, api.ConditionReady) != nil && b.Absence() == nil
		})
		// The volumes may all be placed on one backend, so only the roomiest counts.
		for _, b := range backends {
			if takesVolumes(b) || view.Closed {
				view.Room = max(view.Room, p.forScratch(p.leftOn(b)))
			}
		}
		view.Room = max(view.Room-promised[name]-p.unevenCaches(name), 0)
		usable = append(usable, view)
	}
	return usable
}

// cacheRooms has, for each node over which a cache would be spread, the most that one of its backends offers.
func (p *pass) cacheRooms(offer func(*api.StorageBackend) int64) (rooms []int64) {
	for _, backends := range p.topology.backends {
		var most int64
		for _, b := range backends {
			if takesVolumes(b) {
				most = max(most, offer(b))
			}
		}
		rooms = append(rooms, most)
	}
	return rooms
}

func capacityOf(b *api.StorageBackend) int64 { return int64(admission.Room(b, "").Capacity) }

func (p *pass) roomOn(b *api.StorageBackend) int64 { return int64(p.leftOn(b).Space()) }

// forScratch is a room's space less what the scratch volumes' replicas may take beyond their sizes.
func (p *pass) forScratch(room placement.Room) int64 {
	var sizes []placement.Bytes
	for _, v := range p.w.Spec.Volumes {
		if v.Cache == nil {
			sizes = append(sizes, placement.Bytes(scratchSize(v.Size)))
		}
	}
	// A pipeline has its volumes, a copy that is kept, and one that is being made.
	return int64(room.SpaceFor(sizes, 3*int(p.w.Spec.Pipelines)))
}

// leftOn has free what is free on a backend or is this Workflow's, all from one version of its ledger.
func (p *pass) leftOn(b *api.StorageBackend) placement.Room {
	others := *b
	others.Status.Reservations = slices.DeleteFunc(slices.Clone(b.Status.Reservations), func(r api.Reservation) bool { return p.placements[r.Volume] != nil })
	others.Status.Caches = slices.DeleteFunc(slices.Clone(b.Status.Caches), func(r api.CacheReservation) bool { return p.made.caches[r.Cache] != nil })
	return admission.Room(&others, "")
}

// unevenCaches is how much more the Workflow's caches have on a node than the
// share that the policy counts. It may be negative.
func (p *pass) unevenCaches(node string) (more int64) {
	for _, c := range p.made.caches {
		if len(c.Status.Shares) > 0 {
			more -= p.plan.spread.share(c.Spec.Size.Value())
		}
		for _, share := range c.Status.Shares {
			if share.Node == node {
				more += share.Size.Value()
			}
		}
	}
	return more
}

func (p *pass) promisedToOthers(ctx context.Context) (map[string]int64, error) {
	var workflows api.WorkflowList
	err := p.List(ctx, &workflows, client.UnsafeDisableDeepCopy)
	promised := map[string]int64{}
	for i := range workflows.Items {
		if other := &workflows.Items[i]; other.UID != p.w.UID && other.DeletionTimestamp == nil {
			for node, bytes := range other.Status.Promised {
				promised[node] += bytes
			}
		}
	}
	return promised, err
}

// stranded says of each node whether Jobs have long waited to be scheduled there,
// while none runs. If it is closed, their pipelines must start again elsewhere.
func (p *pass) stranded() map[string]bool {
	waiting, running := map[string]bool{}, map[string]bool{}
	for _, pod := range p.made.pods {
		if pod.Spec.NodeName != "" && !kube.PodEnded(pod) {
			running[pod.Spec.NodeName] = true
		} else if pod.Spec.NodeName == "" && p.past(pod.CreationTimestamp.Time, giveUpTicks) {
			waiting[pod.Annotations[nodeAnnotation]] = true
		}
	}
	maps.DeleteFunc(waiting, func(node string, _ bool) bool { return running[node] })
	return waiting
}

const mib = 1 << 20

// spread is the largest part of a Workflow's caches that falls to one node, as a
// ratio of MiB. Until a cache is placed, each node keeps that part free for it: what
// a full node cannot take goes to the others.
type spread struct{ largest, of int64 }

// spreadOf supposes that the caches are all open, as far as the rooms allow.
func spreadOf(volumes []api.WorkflowVolume, rooms []int64) (s spread) {
	var size int64
	for _, v := range volumes {
		if v.Cache != nil {
			size += cacheSize(v)
		}
	}
	peers := make([]blockcache.Peer, len(rooms))
	for i, room := range rooms {
		peers[i].Size = room
	}
	_, short := blockcache.Spread(size, peers)
	shares, _ := blockcache.Spread(size-short, peers)
	for _, share := range shares {
		s.largest, s.of = max(s.largest, share.Size/mib), s.of+share.Size/mib
	}
	return s
}

func (s spread) share(size int64) int64 {
	if s.of == 0 {
		return size
	}
	return (size/mib*s.largest + s.of - 1) / s.of * mib
}
