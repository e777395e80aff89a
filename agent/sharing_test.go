package agent_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	phases "github.com/sluice-storage/sluice/internal/volume"
)

// newSharedVolume returns a blank ReadOnlyMany volume that all the nodes hear of.
func newSharedVolume(t *testing.T, all []*node, members ...*node) volume {
	v := newPlacement(t, func(p *api.VolumePlacement) {
		p.Spec.ReadOnlyMany = true
		for _, n := range all {
			metav1.SetMetaDataLabel(&p.ObjectMeta, api.NodeLabel(n.name), "")
		}
	})
	v.form(members...)
	return v
}

func (n *node) read(v volume) error {
	n.schedule(v)
	_, err := n.csi.NodePublishVolume(n.t.Context(), &spec.NodePublishVolumeRequest{
		VolumeId: v.name, StagingTargetPath: n.device(v) + "-staging", TargetPath: n.device(v), VolumeCapability: rawAccess, Readonly: true,
	})
	return err
}

func expectWait(t *testing.T, err error, text string) {
	t.Helper()
	if status.Code(err) != codes.FailedPrecondition || !strings.Contains(err.Error(), text) {
		t.Fatalf("got %v; want a wait with %q", err, text)
	}
}

func (v volume) awaitRequests(count int) {
	v.t.Helper()
	v.await(fmt.Sprint("the requests number ", count), func(s api.VolumePlacementStatus) bool { return len(s.Requests) == count })
}

// answer waits for a node's request, and gives it the only grant.
func (v volume) answer(n *node, backend, refusal string) {
	v.t.Helper()
	eventually(v.t, n.name+" has asked", func() bool { return phases.Request(v.get(), n.name) != nil })
	v.edit(func(p *api.VolumePlacement) {
		r := phases.Request(p, n.name)
		p.Spec.Grants = []api.Grant{{Node: r.Node, ID: r.ID, Access: r.Access, Since: r.Since, Backend: backend, Refusal: refusal}}
	})
}

func inBackground(call func() error) <-chan error {
	done := make(chan error, 1)
	go func() { done <- call() }()
	return done
}

func TestReadersAndAWriterWaitForEachOther(t *testing.T) {
	t.Parallel()
	nodes := newNodes(t, 3, 0)
	a, b, c, v := nodes[0], nodes[1], nodes[2], newSharedVolume(t, nodes, nodes[0])
	expectWait(t, b.read(v), "never been filled")
	must(t, a.use(v), a.write(v, "a"))
	expectWait(t, b.read(v), "waiting for node "+a.name)

	second := inBackground(func() error { return b.read(v) })
	must(t, a.leave(v), <-second, c.read(v))
	b.expect(v, "a")
	c.expect(v, "a")
	if s := v.get().Status; s.WriteEpoch != 1 || s.SealedEpoch != 1 || len(s.Requests) != 2 || c.write(v, "x") == nil {
		t.Fatalf("a reader could write, or the status is wrong: %+v", s)
	}

	expectWait(t, a.use(v), "readers on nodes")
	v.awaitEvent("WaitingForReaders", c.name)
	writer := inBackground(func() error { return a.use(v) })
	must(t, b.leave(v))
	c.expect(v, "a")
	must(t, c.leave(v), <-writer, a.write(v, "b"), a.leave(v), b.read(v))
	b.expect(v, "b")
	must(t, b.leave(v))
	if s := v.get().Status; len(s.Requests) > 0 || s.Usage.Reads < 4 {
		t.Errorf("got %+v, with the usage %+v", s, s.Usage)
	}
}

func TestRacingReadersAndWritersNeverOverlap(t *testing.T) {
	t.Parallel()
	nodes := newNodes(t, 3, 0)
	v := newSharedVolume(t, nodes, nodes[0])
	must(t, nodes[0].use(v), nodes[0].leave(v))
	var turn sync.RWMutex
	var racing sync.WaitGroup
	for i, n := range nodes {
		racing.Go(func() {
			for round := range 4 {
				take, try, unlock := n.read, turn.TryRLock, turn.RUnlock
				if (i+round)%3 == 0 {
					take, try, unlock = n.use, turn.TryLock, turn.Unlock
				}
				err := take(v)
				for status.Code(err) == codes.FailedPrecondition {
					err = take(v)
				}
				if err != nil || !try() {
					t.Errorf("%s got the volume out of turn in round %d, or the error %v", n.name, round, err)
					return
				}
				// This takes long enough for the others to try.
				_ = n.write(v, "a")
				unlock()
				if err := n.leave(v); err != nil {
					t.Error(err)
				}
			}
		})
	}
	racing.Wait()
}

func TestAReaderWaitsForItsFloorAndFollowsItsGrant(t *testing.T) {
	t.Parallel()
	nodes := newNodes(t, 2, 0)
	a, b, v := nodes[0], nodes[1], newSharedVolume(t, nodes, nodes[0])
	must(t, a.use(v), a.write(v, "a"), a.leave(v))
	v.edit(func(p *api.VolumePlacement) { p.Spec.Contract.Bandwidth.Reserved = new(resource.MustParse("1Mi")) })

	call := inBackground(func() error { return a.read(v) })
	v.answer(a, "", "the test has none")
	expectWait(t, <-call, "waiting for room for the volume's floor: the test has none")
	v.awaitRequests(0)
	call = inBackground(func() error { return a.read(v) })
	v.answer(a, a.name, "")
	must(t, <-call)

	// The reader's own node makes the copy.
	v.addReplica(b)
	v.awaitDetachedWith(a, b)
	v.answer(a, b.name, "")
	unread := fmt.Sprintf(`sluice_replica_reads_total{backend=%q,namespace=%q,persistentvolumeclaim=%q,volume=%[3]q} `, b.name, namespace, v.name)
	eventually(t, "the reader reads the new replica", func() bool {
		a.expect(v, "a")
		metrics := a.metrics()
		return strings.Contains(metrics, unread) && !strings.Contains(metrics, unread+"0\n")
	})
	v.edit(func(p *api.VolumePlacement) { p.Spec.Replicas[0].Retiring = true })
	eventually(t, "the first replica is removed", func() bool { return !exists(a.image(v)) })
	a.expect(v, "a")
}

func TestAReaderRecoversTheVolumeOfADeadWriter(t *testing.T) {
	t.Parallel()
	nodes := newNodes(t, 2, 0)
	a, b, v := nodes[0], nodes[1], newSharedVolume(t, nodes, nodes...)
	must(t, a.use(v), a.write(v, "a"))
	a.cutFromAPI()
	a.seemDead()
	eventually(t, "the reader has the volume", func() bool { return b.read(v) == nil })
	if a.write(v, "x") == nil {
		t.Fatal("the old writer flushed a write")
	}
	b.expect(v, "a")
	if p := v.get(); p.Status.WriteEpoch < 2 || !phases.Sealed(p) || phases.Request(p, a.name) != nil {
		t.Errorf("got %+v", p.Status)
	}
}

func TestAReaderThatWasCutOffSeesNothingOfTheNextWriter(t *testing.T) {
	t.Parallel()
	nodes := newNodes(t, 2, 0)
	a, b, v := nodes[0], nodes[1], newSharedVolume(t, nodes, nodes[0])
	must(t, a.use(v), a.write(v, "a"), a.leave(v), b.read(v))
	b.cutFromAPI()
	b.seemDead()
	eventually(t, "the writer has the volume", func() bool { return a.use(v) == nil })
	must(t, a.write(v, "b"))
	v.awaitEvent("TakenOver", "readers on "+b.name)
	if got, err := b.firstBlock(v); err == nil {
		t.Fatalf("the reader read %.8q", got)
	}

	b.offline.Store(false)
	must(t, a.leave(v))
	v.awaitEvent("Remounted", b.name)
	b.expect(v, "b")
}

func TestAReaderOutlivesItsAgentAndItsRequest(t *testing.T) {
	t.Parallel()
	a := newNodes(t, 1, 0)[0]
	v := newSharedVolume(t, nil, a)
	must(t, a.use(v), a.write(v, "a"), a.leave(v), a.read(v))
	a.cutFromAPI()
	a.stopAgent()
	a.startAgent()
	a.expect(v, "a")
	must(t, a.read(v))

	v.editStatus(func(s *api.VolumePlacementStatus) { s.Requests = nil })
	a.offline.Store(false)
	v.awaitRequests(1)

	a.stop()
	a.start()
	v.awaitEvent("Remounted", "the agent and the keeper die together")
	a.expect(v, "a")

	a.reboot()
	v.awaitRequests(0)
}

func TestAReaderTellsOfDamageAndFailsOnceTheDataIsGone(t *testing.T) {
	t.Parallel()
	nodes := newNodes(t, 3, 0)
	a, b, c, v := nodes[0], nodes[1], nodes[2], newSharedVolume(t, nodes, nodes[0], nodes[1])
	must(t, a.use(v), a.write(v, "a"), a.leave(v), a.read(v), c.read(v))
	image, err := os.OpenFile(a.image(v), os.O_WRONLY|os.O_SYNC, 0)
	must(t, err)
	_, err = image.WriteString("damage")
	must(t, err, image.Close())
	a.expect(v, "a")
	v.awaitEvent("DamageFound", "backend "+a.name)

	c.holdOpen(v)
	for _, n := range []*node{a, b} {
		n.stopAgent()
		must(t, os.RemoveAll(filepath.Dir(n.image(v))))
	}
	a.startAgent()
	b.startAgent()
	v.awaitEvent("DeviceFailed", c.name)
	if got, err := c.firstBlock(v); err == nil {
		t.Fatalf("the reader read %.8q", got)
	}
	v.await("the loss is recorded", func(s api.VolumePlacementStatus) bool {
		return meta.IsStatusConditionFalse(s.Conditions, api.ConditionDataIntact)
	})
}
