package agent_test

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	coordinationv1 "k8s.io/api/coordination/v1"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/util/retry"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/sluice-storage/sluice/agent/record"
	api "github.com/sluice-storage/sluice/api/v1alpha1"
)

// The test does the controller's part here.

func must(t *testing.T, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(2 * time.Minute); !holds(); time.Sleep(50 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("timed out waiting until", what)
		}
	}
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}

func (n *node) addBackend(name, path string, rated bool) {
	b := &api.StorageBackend{ObjectMeta: metav1.ObjectMeta{Name: name}, Spec: api.StorageBackendSpec{Disk: api.Disk{Node: n.name, Path: path}}}
	if rated {
		b.Spec.Bandwidth, b.Spec.IOPS = new(resource.MustParse("1Gi")), 100_000
	}
	must(n.t, cluster.Create(n.t.Context(), b))
}

func awaitBackend(t *testing.T, name, reason string) (*api.StorageBackend, string) {
	t.Helper()
	var b api.StorageBackend
	var usable *metav1.Condition
	eventually(t, name+" is "+reason, func() bool {
		must(t, cluster.Get(t.Context(), client.ObjectKey{Name: name}, &b))
		usable = meta.FindStatusCondition(b.Status.Conditions, api.ConditionUsable)
		return usable != nil && usable.Reason == reason
	})
	return &b, usable.Message
}

type volume struct {
	t    *testing.T
	name string
}

var volumeCount atomic.Int32

func newPlacement(t *testing.T, edits ...func(*api.VolumePlacement)) volume {
	v := volume{t, fmt.Sprintf("pvc-%d", volumeCount.Add(1))}
	p := &api.VolumePlacement{
		ObjectMeta: metav1.ObjectMeta{Name: v.name, Finalizers: []string{"storage.sluice.dev/test"}},
		Spec: api.VolumePlacementSpec{
			Size: resource.MustParse("8Mi"), VolumeMode: corev1.PersistentVolumeBlock,
			Claim: &api.ClaimReference{Namespace: namespace, Name: v.name},
		},
	}
	for _, edit := range edits {
		edit(p)
	}
	must(t, cluster.Create(t.Context(), p))
	return v
}

// newVolume returns a blank volume with a member on each node.
func newVolume(t *testing.T, nodes ...*node) volume {
	v := newPlacement(t)
	v.form(nodes...)
	return v
}

func (v volume) form(nodes ...*node) {
	for _, n := range nodes {
		v.addReplica(n)
	}
	v.await("the images are made", func(s api.VolumePlacementStatus) bool {
		return len(s.Images) == len(nodes) && !slices.ContainsFunc(s.Images, func(i api.Image) bool { return i.ID == "" })
	})
	contents := api.ContentsBlank
	if v.get().Spec.Source != nil {
		contents = api.ContentsFilling
	}
	v.editStatus(func(s *api.VolumePlacementStatus) {
		s.Contents = contents
		setReady(s, metav1.ConditionTrue)
		for _, image := range s.Images {
			s.InSync = append(s.InSync, api.Member{Backend: image.Backend, ID: image.ID})
		}
	})
}

func setReady(s *api.VolumePlacementStatus, status metav1.ConditionStatus) {
	meta.SetStatusCondition(&s.Conditions, metav1.Condition{Type: api.ConditionReady, Status: status, Reason: "Test"})
}

func (v volume) get() *api.VolumePlacement {
	p, err := record.Record{Client: cluster}.Get(v.t.Context(), v.name)
	must(v.t, err)
	return p
}

func (v volume) edit(change func(*api.VolumePlacement)) {
	must(v.t, retry.RetryOnConflict(retry.DefaultBackoff, func() error {
		p := v.get()
		change(p)
		return cluster.Update(v.t.Context(), p)
	}))
}

func (v volume) editStatus(change func(*api.VolumePlacementStatus)) {
	_, err := record.Record{Client: cluster}.Update(v.t.Context(), v.name, func(p *api.VolumePlacement) error {
		change(&p.Status)
		return nil
	})
	must(v.t, err)
}

func (v volume) addReplica(n *node) { v.addReplicaOn(n, n.name) }

func (v volume) addReplicaOn(n *node, backend string) {
	v.edit(func(p *api.VolumePlacement) {
		metav1.SetMetaDataLabel(&p.ObjectMeta, api.NodeLabel(n.name), "")
		p.Spec.Replicas = append(p.Spec.Replicas, api.ReplicaLocation{Backend: backend, Node: n.name, Address: n.config.Address})
	})
}

func (v volume) await(what string, holds func(api.VolumePlacementStatus) bool) {
	v.t.Helper()
	eventually(v.t, what, func() bool { return holds(v.get().Status) })
}

func (v volume) awaitDetachedWith(members ...*node) {
	v.t.Helper()
	v.await("it is detached with the right members", func(s api.VolumePlacementStatus) bool {
		return s.Holder == nil && len(s.InSync) == len(members) && !slices.ContainsFunc(members, func(n *node) bool {
			return !slices.ContainsFunc(s.InSync, func(m api.Member) bool { return m.Backend == n.name })
		})
	})
}

func (v volume) awaitEvent(reason, text string) {
	v.t.Helper()
	eventually(v.t, "the claim has the event "+reason, func() bool {
		var events corev1.EventList
		must(v.t, cluster.List(v.t.Context(), &events, client.InNamespace(namespace),
			client.MatchingFields{"involvedObject.kind": "PersistentVolumeClaim", "involvedObject.name": v.name, "reason": reason}))
		return slices.ContainsFunc(events.Items, func(e corev1.Event) bool { return strings.Contains(e.Message, text) })
	})
}

func setLease(t *testing.T, namespace, name string, renewed time.Time) {
	blank := &coordinationv1.Lease{ObjectMeta: metav1.ObjectMeta{Namespace: namespace, Name: name}}
	must(t, client.IgnoreAlreadyExists(cluster.Create(t.Context(), blank.DeepCopy())))
	lease := blank.DeepCopy()
	lease.Spec.RenewTime = &metav1.MicroTime{Time: renewed}
	must(t, cluster.Patch(t.Context(), lease, client.MergeFrom(blank)))
}

// seemDead makes a node that cannot renew its Lease look as it would a while later.
func (n *node) seemDead() {
	setLease(n.t, namespace, api.AgentLeaseName(n.name), time.Now().Add(-time.Minute))
}
