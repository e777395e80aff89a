package agent_test

import (
	"crypto/tls"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/dataplane/wire"
	phases "github.com/sluice-storage/sluice/internal/volume"
)

// peer is a client of the replicas' protocol that has been given one node's certificate.
type peer struct {
	t           *testing.T
	credentials wire.Credentials
}

func (n *node) lendCertificate() peer {
	_, stored := n.awaitIdentity(nil)
	pair, err := tls.X509KeyPair([]byte(stored.Certificate), []byte(stored.Key))
	must(n.t, err)
	return peer{n.t, wire.Credentials{Own: func() *wire.Identity {
		return &wire.Identity{Certificate: pair, Authorities: []byte(stored.Authorities)}
	}}}
}

type inbox chan wire.Reply

func (i inbox) Receive(r wire.Reply) { i <- r }

// read asks for a replica's first block. After no error, the inbox gets the end of the connection.
func (p peer) read(from *node, hello wire.Hello) (block string, _ inbox, _ error) {
	replies := make(inbox, 8)
	hello.Backend = from.name
	c := wire.Dial(from.config.Address, p.credentials, hello, replies)
	p.t.Cleanup(func() { c.Close(); c.Wait() })
	if welcome := <-replies; welcome.Code != wire.OK {
		return "", nil, welcome.Err()
	}
	c.Send(wire.Request{Op: wire.OpRead, Tag: 1, Length: 4096})
	reply := <-replies
	if reply.Code != wire.OK {
		return "", nil, reply.Err()
	}
	return string(reply.Bytes()), replies, nil
}

func (p peer) expect(from *node, hello wire.Hello, fill string) inbox {
	p.t.Helper()
	block, replies, err := p.read(from, hello)
	if block != strings.Repeat(fill, 4096) {
		p.t.Fatalf("got %.8q, %v; want %q", block, err, fill)
	}
	return replies
}

func (p peer) expectRefusal(from *node, hello wire.Hello, words string) {
	p.t.Helper()
	_, _, err := p.read(from, hello)
	refused(p.t, err, words)
}

// asReader is a hello that the replica itself would answer. Every agent may read all that goes into it.
func (v volume) asReader(from *node) wire.Hello {
	p := v.get()
	return wire.Hello{Volume: v.name, Read: phases.Member(p, from.name).ID, WriteEpoch: uint64(p.Status.Epoch)}
}

const notEntitled = "has no replica of the volume, and no pod that uses it"

func TestOneNodesCertificateAndTokenReachOnlyWhatThatNodeHas(t *testing.T) {
	t.Parallel()
	nodes := newNodes(t, 2, 0)
	other, lender := nodes[0], nodes[1]
	theirs, stored := newVolume(t, other), newVolume(t, nodes...)
	must(t, other.use(theirs), other.write(theirs, "s"), other.use(stored), other.write(stored, "a"))
	certificate, token := lender.lendCertificate(), newBearer(t, lender.config.Kubernetes)
	was := theirs.get().Status

	certificate.expect(other, stored.asReader(other), "a")
	certificate.expectRefusal(other, theirs.asReader(other), notEntitled)
	certificate.expectRefusal(other, wire.Hello{Volume: theirs.name, Epoch: uint64(was.Epoch), Attach: was.Attach}, notEntitled)
	certificate.expectRefusal(other, wire.Hello{Volume: theirs.name, Epoch: uint64(was.Epoch + 1)}, notEntitled)
	certificate.expectRefusal(other, wire.Hello{Volume: "../replicas/" + theirs.name, Epoch: 9}, "no volume's name")
	refused(t, lender.stageAndPublish(theirs), "to confirm that a pod on this node uses the volume")

	backend := func(n *node) client.Object { b, _ := awaitBackend(t, n.name, api.ReasonPathUsable); return b }
	lease := func(n *node) client.Object { return getLease(t, namespace, api.AgentLeaseName(n.name)) }
	const take, expire = "{epoch: 9, holder: {node: %s, purpose: Workload, since: '2030-01-01T00:00:00Z'}}", "{spec: {renewTime: null}}"
	must(t, token.patchStatus(backend(lender), "{address: 'elsewhere:1'}"), token.patch(lease(lender), expire), token.patchStatus(stored.get(), take, lender.name))
	refused(t, token.patchStatus(backend(other), "{address: 'elsewhere:1'}"), "not on node "+lender.name)
	refused(t, token.patch(backend(other), "{spec: {drain: true}}"), "cannot patch")
	refused(t, token.patch(lease(other), expire), "not the Lease of node "+lender.name)
	refused(t, token.Delete(t.Context(), lease(other)), "cannot delete")
	refused(t, token.patchStatus(theirs.get(), take, lender.name), "no pod that uses it")
	refused(t, token.patchStatus(theirs.get(), "{podNodes: [%s]}", lender.name), "no pod that uses it")
	refused(t, token.patch(theirs.get(), "{spec: {replicas: [{backend: x, node: %s}]}}", lender.name), "cannot patch")

	// A pod entitles the node for as long as it is there.
	pod := lender.schedule(theirs)
	theirs.await("the pod is seen", func(s api.VolumePlacementStatus) bool { return slices.Contains(s.PodNodes, lender.name) })
	open := certificate.expect(other, theirs.asReader(other), "s")
	must(t, cluster.Purge(pod))
	eventually(t, "the connection is ended", func() bool { return len(open) > 0 })
	certificate.expectRefusal(other, theirs.asReader(other), notEntitled)
	certificate.expectRefusal(other, wire.Hello{Volume: theirs.name}, "the volume's record is at epoch")

	hello := theirs.asReader(other)
	other.cutFromAPI()
	certificate.expectRefusal(other, hello, "cannot ask the API server")
	must(t, other.write(theirs, "t"), other.leave(theirs), other.leave(stored))
	if now := theirs.get().Status; now.Epoch != was.Epoch || !other.imageHolds(theirs, "t") {
		t.Errorf("the volume has been disturbed: %+v", now)
	}
}

func TestACopysNodeReadsOnlyItsSnapshotPoint(t *testing.T) {
	t.Parallel()
	nodes := newNodes(t, 3, 0)
	source, copier, stranger := nodes[0], nodes[1], nodes[2]
	v := newVolume(t, source)
	must(t, source.use(v), source.write(v, "a"))
	_, point := v.newCopy(copier)
	must(t, source.write(v, "b"))
	_, later := v.newCopy(stranger)

	hello, certificate := v.asReader(source), copier.lendCertificate()
	certificate.expectRefusal(source, hello, notEntitled)
	hello.SnapshotPoint = phases.PointName(later.UID, later.ID)
	certificate.expectRefusal(source, hello, notEntitled)
	hello.SnapshotPoint = phases.PointName(point.UID, point.ID)
	certificate.expect(source, hello, "a")
	hello.Read, hello.Epoch = "", 9
	certificate.expectRefusal(source, hello, notEntitled)
	must(t, source.leave(v))
}

// awaitStoredAccess waits until the node has on its disk that another may reach the volume.
func (n *node) awaitStoredAccess(v volume, other *node) {
	eventually(n.t, n.name+" has stored who may reach the volume", func() bool {
		text, _ := os.ReadFile(filepath.Join(n.config.StateDir, "access", v.name+".json"))
		return strings.Contains(string(text), `"`+other.name+`"`)
	})
}

func TestAHolderIsServedThroughRestartsWithNoAPIServerOrNoRecord(t *testing.T) {
	t.Parallel()
	nodes := newNodes(t, 2, 0)
	holder, store := nodes[0], nodes[1]
	v := newVolume(t, store)
	must(t, holder.use(v), holder.write(v, "a"))
	store.awaitStoredAccess(v, holder)
	for _, n := range nodes {
		n.cutFromAPI()
		n.stopAgent()
		n.startAgent()
	}
	must(t, holder.write(v, "b"))

	must(t, cluster.Purge(v.get()))
	store.offline.Store(false)
	store.stopAgent()
	store.startAgent()
	store.awaitOrphan(v, "is reported", func(api.OrphanedImage) bool { return true })
	must(t, holder.write(v, "c"), holder.leave(v))
	if !store.imageHolds(v, "c") {
		t.Error("the replica lacks the last write")
	}
}

func TestAHolderThatARestoredRecordDoesNotEntitleCanFinish(t *testing.T) {
	t.Parallel()
	nodes := newNodes(t, 2, 0)
	holder, store := nodes[0], nodes[1]
	v := newVolume(t, store)
	backup := v.get()
	must(t, holder.use(v), holder.write(v, "a"))
	// Its pod is from after the backup too.
	must(t, cluster.Purge(holder.schedule(v)))
	v.await("the pod is forgotten", func(s api.VolumePlacementStatus) bool { return len(s.PodNodes) == 0 })
	store.awaitStoredAccess(v, holder)
	store.stopAgent()
	v.restore(backup)
	store.startAgent()
	v.await("the replica has spoken", func(s api.VolumePlacementStatus) bool { return s.InDoubt })
	must(t, holder.write(v, "b"), holder.leave(v))
	if phases.Entitled(v.get(), holder.name) || !store.imageHolds(v, "b") {
		t.Errorf("the replica lacks the last write, or the node has entitled itself: %+v", v.get().Status)
	}
}

func TestAReplicaThatCannotTellComesBackOnceItCan(t *testing.T) {
	t.Parallel()
	nodes := newNodes(t, 3, 0)
	holder, informed, cutOff := nodes[0], nodes[1], nodes[2]
	v := newVolume(t, informed, cutOff)
	cutOff.cutFromAPI()
	must(t, holder.use(v), holder.write(v, "a"))
	if members := v.get().Status.InSync; len(members) != 1 || cutOff.imageHolds(v, "a") {
		t.Fatalf("the members are %v, though one has never heard of the holder", members)
	}
	cutOff.offline.Store(false)
	v.await("both are in sync", func(s api.VolumePlacementStatus) bool { return len(s.InSync) == 2 })
	if must(t, holder.leave(v)); !cutOff.imageHolds(v, "a") {
		t.Error("the replica has not caught up")
	}
}
