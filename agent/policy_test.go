package agent_test

import (
	"fmt"
	"strings"
	"testing"

	coordinationv1 "k8s.io/api/coordination/v1"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/client-go/rest"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/yaml"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/kube"
	phases "github.com/sluice-storage/sluice/internal/volume"
)

// bearer makes requests with a token. They go through admission, and are then not stored.
type bearer struct {
	t *testing.T
	client.Client
}

func newBearer(t *testing.T, config *rest.Config) bearer {
	c, err := kube.NewClient(config)
	must(t, err)
	return bearer{t, client.NewDryRunClient(c)}
}

func (b bearer) merge(format string, args ...any) client.Patch {
	patch, err := yaml.YAMLToJSON(fmt.Appendf(nil, format, args...))
	must(b.t, err)
	return client.RawPatch(types.MergePatchType, patch)
}

func (b bearer) patch(o client.Object, format string, args ...any) error {
	return b.Patch(b.t.Context(), o.DeepCopyObject().(client.Object), b.merge(format, args...))
}

func (b bearer) patchStatus(o client.Object, format string, args ...any) error {
	return b.Status().Patch(b.t.Context(), o.DeepCopyObject().(client.Object), b.merge("{status: "+format+"}", args...))
}

func (b bearer) create(o client.Object) error {
	return b.Create(b.t.Context(), o.DeepCopyObject().(client.Object))
}

func refused(t *testing.T, err error, words string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), words) {
		t.Errorf("got %v; want a refusal with %q", err, words)
	}
}

func agentLease(name, holder string) *coordinationv1.Lease {
	lease := &coordinationv1.Lease{ObjectMeta: metav1.ObjectMeta{Namespace: namespace, Name: name, Labels: kube.ComponentLabels("agent")}}
	if holder != "" {
		lease.Spec.HolderIdentity = &holder
	}
	return lease
}

func TestEachWayToBeEntitledToAPlacement(t *testing.T) {
	t.Parallel()
	n := &node{t: t, name: "entitled"}
	agent := newBearer(t, cluster.AgentConfig(t, n.name))
	const take = "{epoch: 9, holder: {node: %s, purpose: Workload, since: '2030-01-01T00:00:00Z'}}"
	for way, entitle := range map[string]func(volume){
		"a replica": func(v volume) { v.addReplica(n) },
		"a pod": func(v volume) {
			n.schedule(v)
			v.await("the pod is seen", func(s api.VolumePlacementStatus) bool { return len(s.PodNodes) > 0 })
		},
		"maintenance": func(v volume) {
			v.edit(func(p *api.VolumePlacement) { p.Annotations = map[string]string{api.CaretakerAnnotation: n.name} })
		},
		"the epoch": func(v volume) {
			v.editStatus(func(s *api.VolumePlacementStatus) {
				s.Holder = &api.Holder{Node: n.name, Purpose: api.PurposeWorkload, Since: metav1.Now()}
			})
		},
		"a request": func(v volume) {
			v.editStatus(func(s *api.VolumePlacementStatus) {
				s.Requests = []api.Request{{Node: n.name, ID: "1", Access: api.AccessRead, Since: metav1.Now()}}
			})
		},
	} {
		v := newPlacement(t, func(p *api.VolumePlacement) {
			p.Spec.Replicas = []api.ReplicaLocation{{Backend: "bucket"}, {Backend: "b", Node: "other"}}
			p.Spec.ReadOnlyMany = way == "a request"
		})
		refused(t, agent.patchStatus(v.get(), take, n.name), "no pod that uses it")
		refused(t, agent.patchStatus(v.get(), "{podNodes: [%s]}", n.name), "no pod that uses it")
		entitle(v)
		if err := agent.patchStatus(v.get(), take, n.name); err != nil || !phases.Entitled(v.get(), n.name) {
			t.Errorf("with %s: %v", way, err)
		}
		refused(t, agent.patchStatus(v.get(), take, "friend"), "own node's name")
		refused(t, agent.patchStatus(v.get(), "{requests: [{node: friend, id: x, access: Read, since: '2030-01-01T00:00:00Z'}]}"), "own node's name")
		refused(t, agent.patchStatus(v.get(), "{podNodes: [friend]}"), "only the controller")
		refused(t, agent.patch(v.get(), "{metadata: {annotations: {%s: friend}}}", api.CaretakerAnnotation), "cannot patch")
		refused(t, newBearer(t, cluster.AgentConfig(t, "")).patchStatus(v.get(), "{epoch: 9}"), "(no node)")
	}
}

func TestARequestCountsOnlyForAReadOnlyManyVolume(t *testing.T) {
	t.Parallel()
	former, storer := newBearer(t, cluster.AgentConfig(t, "former")), newBearer(t, cluster.AgentConfig(t, "storer"))
	for _, many := range []bool{false, true} {
		v := newPlacement(t, func(p *api.VolumePlacement) {
			p.Spec.Replicas, p.Spec.ReadOnlyMany = []api.ReplicaLocation{{Backend: "b", Node: "storer"}}, many
		})
		v.editStatus(func(s *api.VolumePlacementStatus) {
			s.Requests = []api.Request{{Node: "former", ID: "1", Access: api.AccessRead, Since: metav1.Now()}}
		})
		must(t, storer.patchStatus(v.get(), "{epoch: 9}"))
		written := former.patchStatus(v.get(), "{epoch: 9}")
		filed := storer.patchStatus(v.get(), "{requests: [{node: storer, id: x, access: Read, since: '2030-01-01T00:00:00Z'}]}")
		if many {
			must(t, written, filed)
		} else {
			refused(t, written, "no pod that uses it")
			refused(t, filed, "one that is ReadOnlyMany")
		}
		if phases.Entitled(v.get(), "former") != many {
			t.Errorf("with ReadOnlyMany %t, the entitled nodes are %v", many, phases.EntitledNodes(v.get()))
		}
	}
}

func TestAnAgentWritesOnlyItsOwnLeaseAndEvents(t *testing.T) {
	t.Parallel()
	long := strings.Repeat("long.", 50) + "one"
	for _, name := range []string{"lessee", long} {
		agent, own := newBearer(t, cluster.AgentConfig(t, name)), api.AgentLeaseName(name)
		must(t, agent.create(agentLease(own, name)))
		refused(t, agent.create(agentLease(own, "other")), "not the Lease of node")
		refused(t, agent.create(agentLease("agent-other", name)), "not the Lease of node")
		refused(t, agent.create(agentLease("sluice-peer", name)), "not the Lease of node")
		peer := agentLease(own, name)
		peer.Labels = kube.ComponentLabels("controller")
		refused(t, agent.create(peer), "labelled as an agent's")
	}
	theirs := agentLease(api.AgentLeaseName(long+"x"), long+"x")
	must(t, cluster.Create(t.Context(), theirs))
	refused(t, newBearer(t, cluster.AgentConfig(t, long)).patch(theirs, "{spec: {holderIdentity: %s}}", long), "not the Lease of node")

	agent := newBearer(t, cluster.AgentConfig(t, "lessee"))
	for count, allowed := range map[int32]bool{1: true, 3: true, 0: false, 1 << 30: false} {
		restores := agentLease(api.RestoresLeaseName, "")
		restores.Spec.LeaseTransitions = &count
		if err := agent.create(restores); (err == nil) != allowed {
			t.Errorf("a count of %d restores: %v", count, err)
		}
	}

	event := &corev1.Event{
		ObjectMeta: metav1.ObjectMeta{Namespace: namespace, Name: "of-another"}, InvolvedObject: corev1.ObjectReference{Namespace: namespace},
		Source: corev1.EventSource{Component: "sluice-agent", Host: "other"},
	}
	refused(t, agent.create(event), "not from the agent on node lessee")
	must(t, cluster.Create(t.Context(), event))
	refused(t, agent.patch(event, "{source: {host: lessee}}"), "not from the agent on node lessee")
}

func TestAnAgentSpeaksOnlyOfItsOwnImagesAndShares(t *testing.T) {
	t.Parallel()
	agent := newBearer(t, cluster.AgentConfig(t, "speaker"))
	image := func(node string) *api.OrphanedImage {
		return &api.OrphanedImage{ObjectMeta: metav1.ObjectMeta{Name: "image-of-" + node}, Status: api.OrphanedImageStatus{Node: node}}
	}
	erased, inBucket, theirs := image("speaker"), image("speaker"), image("other")
	erased.Spec.Request, inBucket.Status.Bucket = new(erasure("1", 0)), &api.Bucket{Name: "data"}
	must(t, agent.create(image("speaker")))
	refused(t, agent.create(erased), "only a person")
	refused(t, agent.create(inBucket), "not on node speaker")
	refused(t, agent.create(theirs), "not on node speaker")
	must(t, cluster.Create(t.Context(), theirs))
	refused(t, agent.Delete(t.Context(), theirs), "not on node speaker")
	theirs.Status.Node = "speaker"
	refused(t, agent.Update(t.Context(), theirs), "not on node speaker")

	size := resource.MustParse("8Mi")
	cache := &api.CachePlacement{ObjectMeta: metav1.ObjectMeta{Name: "spoken-of"}, Spec: api.CachePlacementSpec{Namespace: "default", Home: "none", Size: size}}
	must(t, cluster.Create(t.Context(), cache))
	t.Cleanup(func() { must(t, cluster.Purge(cache)) })
	cache.Status.Shares = []api.CacheShare{{Backend: "a", Node: "speaker", Size: size}, {Backend: "b", Node: "other", Size: size}}
	must(t, cluster.Status().Update(t.Context(), cache))
	const theirShare = "{shares: [{backend: b, node: other, size: 8Mi, address: %q}]}"
	must(t, agent.patchStatus(cache, "{bytes: {fromHome: 1}}"), agent.patchStatus(cache, theirShare, ""))
	refused(t, agent.patchStatus(cache, theirShare, "elsewhere:1"), "own node's share")
	refused(t, agent.patchStatus(cache, "{shares: null}"), "own node's share")
	refused(t, agent.patchStatus(cache, "{homeUID: another}"), "own node's share")
}
