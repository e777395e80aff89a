package controllers

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus/testutil"
	coordinationv1 "k8s.io/api/coordination/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/rest"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/controllers/metrics"
	"github.com/sluice-storage/sluice/internal/apitest"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/ownership"
	"github.com/sluice-storage/sluice/internal/policy/balance"
)

// A peer is one of several controller replicas, on a line that the test can spoil.
type peer struct {
	kube.Cluster
	name string
	stop func()
	// cut fails its requests and holds up its watches. slow delays its writes to Sluice's types.
	cut, slow atomic.Bool
	// refused counts the requests that have failed for that.
	refused atomic.Int64
}

type line struct {
	*peer
	next http.RoundTripper
}

func (l line) RoundTrip(req *http.Request) (*http.Response, error) {
	if l.cut.Load() {
		l.refused.Add(1)
		return nil, errors.New("cut off")
	}
	if l.slow.Load() && req.Method != http.MethodGet && strings.Contains(req.URL.Path, api.GroupVersion.Group) {
		time.Sleep(300 * time.Millisecond)
	}
	resp, err := l.next.RoundTrip(req)
	if err == nil && req.URL.Query().Has("watch") {
		resp.Body = heldUp{resp.Body, req.Context(), &l.cut}
	}
	return resp, err
}

type heldUp struct {
	io.ReadCloser
	ctx context.Context
	cut *atomic.Bool
}

func (h heldUp) Read(p []byte) (int, error) {
	n, err := h.ReadCloser.Read(p)
	for h.cut.Load() && h.ctx.Err() == nil {
		time.Sleep(10 * time.Millisecond)
	}
	return n, err
}

func (w *world) startPeer(name string, agentTimeout time.Duration) *peer {
	w.Helper()
	p, options, config := &peer{name: name}, w.options, rest.CopyConfig(server.Controller)
	options.Name = name
	config.Wrap(func(next http.RoundTripper) http.RoundTripper { return line{p, next} })
	mgr, c, err := newManager(context.Background(), config, options, pacing{agentTimeout, never, 200 * time.Millisecond, guardSettle})
	must(w, err)
	p.Cluster, p.stop = c, apitest.Background(w, mgr.Start)
	return p
}

func (w *world) storedTable() (table balance.Table, leader string) {
	w.Helper()
	lease := get(w, &coordinationv1.Lease{ObjectMeta: metav1.ObjectMeta{Namespace: apitest.Namespace, Name: ownership.LeaderLease}})
	must(w, json.Unmarshal([]byte(lease.Annotations[ownership.TableAnnotation]), &table))
	return table, holderOf(lease)
}

// awaitShared waits until each shard has one owner among the peers, each has
// some, and one leads. It returns that one first.
func (w *world) awaitShared(peers ...*peer) []*peer {
	w.Helper()
	await(w, "the replicas to agree", func() error {
		table, leader := w.storedTable()
		owned := 0
		for _, p := range peers {
			shards := p.Member.Shards()
			if len(shards) == 0 || slices.ContainsFunc(shards, func(b balance.Shard) bool { return table.Owner(b) != p.name }) || (p.Member.Lead() != 0) != (p.name == leader) {
				return fmt.Errorf("%s has %d shards and the lead of term %d; the table has %v, led by %s", p.name, len(shards), p.Member.Lead(), table.Counts(), leader)
			}
			owned += len(shards)
		}
		first := slices.IndexFunc(peers, func(p *peer) bool { return p.name == leader })
		if owned != balance.Shards || first < 0 {
			return fmt.Errorf("the table has %v, led by %s", table.Counts(), leader)
		}
		peers[0], peers[first] = peers[first], peers[0]
		return nil
	})
	return peers
}

func TestReplicasTakeOverFromADeadLeader(t *testing.T) {
	r := newRace(t)
	peers := r.awaitShared(r.startPeer("x", never), r.startPeer("y", never), r.startPeer("z", never))
	await(t, "the race to end", func() error { return r.settled(racers) })
	for metric, want := range map[string]int{"sluice_backend_ready": 2, "sluice_volume_storage_bytes": winners} {
		await(t, "each series of "+metric+" to come once", func() error {
			series := 0
			for _, p := range peers {
				series += testutil.CollectAndCount(metrics.Collector{Cache: p, Member: p.Member}, metric)
			}
			return same([]string{fmt.Sprint(series)}, []string{fmt.Sprint(want)})
		})
	}

	// These events reach the others before they own what the leader did.
	leader := peers[0]
	leader.cut.Store(true)
	r.deleteWinners(4)
	r.create("QoSQuota", "late", "{iops: 100}")
	r.awaitShared(peers[1:]...)
	await(t, "the room to be taken again", func() error { return r.settled(racers - 4) })
	await(t, "the new leader to count the quota", func() error {
		if get(r.world, &api.QoSQuota{ObjectMeta: metav1.ObjectMeta{Namespace: tenant, Name: "late"}}).Status.Used == nil {
			return errors.New("it has not")
		}
		return nil
	})

	// It comes back believing that it leads and owns a third, with an old cache.
	r.deleteWinners(2)
	leader.cut.Store(false)
	r.awaitShared(peers...)
	await(t, "the room to be taken once more", func() error { return r.settled(racers - 6) })
}

func TestNewOwnerGivesBackTheRoomOfAVolumeThatIsGone(t *testing.T) {
	w := newWorld(t)
	w.backends(roomy, "a")
	peers := w.awaitShared(w.startPeer("x", never), w.startPeer("y", never))
	name := "v"
	for !peers[1].Member.Owns(kube.Named(name)) {
		name += "v"
	}
	w.place(name, "1Gi", "replicas: {min: 1}")
	w.awaitCondition(volumeNamed(name), api.ConditionReady, api.ReasonAvailable)
	peers[1].cut.Store(true)
	must(t, server.Purge(volumeNamed(name)))
	w.awaitLedger("a")
}

func TestShardsLeaveASlowReplica(t *testing.T) {
	w := newWorld(t)
	peers := w.awaitShared(w.startPeer("x", never), w.startPeer("y", never))
	slow := peers[1]
	slow.slow.Store(true)
	made := 0
	await(t, "shards to move", func() error {
		// With no backend, each costs its owner a refusal.
		made++
		w.place(fmt.Sprint("v", made), "1Gi", "")
		time.Sleep(50 * time.Millisecond)
		table, _ := w.storedTable()
		// With none it has been taken for dead, which is not what is tested.
		if counts := table.Counts(); counts[slow.name] == 0 || counts[slow.name] > balance.Shards*2/5 {
			return fmt.Errorf("the table has %v", counts)
		}
		return nil
	})
}

func TestAnOutageIsNotTakenForTheDeathOfAgentsOrPeers(t *testing.T) {
	w := newWorld(t)
	w.backends(roomy, "a")
	peers := w.awaitShared(w.startPeer("x", 2*time.Second), w.startPeer("y", 2*time.Second))
	w.awaitReady("a")
	uptime := *get(w, backendNamed("a")).Status.Uptime

	// The agent goes on, but no replica hears it.
	for _, p := range peers {
		p.cut.Store(true)
	}
	for _, p := range peers {
		await(t, "the outage to outlast both timeouts", func() error {
			if owned := len(p.Member.Shards()); owned == balance.Shards {
				t.Fatalf("%s has taken its peer for dead", p.name)
			}
			if p.refused.Load() < 20 {
				return errors.New("it is still young")
			}
			return nil
		})
	}
	for _, p := range peers {
		p.cut.Store(false)
	}
	w.awaitCondition(w.place("v", "1Gi", "replicas: {min: 1}"), api.ConditionReady, api.ReasonAvailable)
	if b := get(w, backendNamed("a")); !meta.IsStatusConditionTrue(b.Status.Conditions, api.ConditionReady) || !b.Status.Uptime.Changed.Equal(&uptime.Changed) {
		t.Errorf("the backend has been down: %+v", b.Status.Uptime)
	}
}
