package agent_test

import (
	"context"
	"net/http"
	"sync/atomic"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/client-go/rest"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/sluice-storage/sluice/agent/attach"
	"github.com/sluice-storage/sluice/agent/record"
	"github.com/sluice-storage/sluice/agent/usage"
	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/dataplane"
	"github.com/sluice-storage/sluice/dataplane/engine"
	"github.com/sluice-storage/sluice/internal/liveness"
)

// idleEngines serves one volume that does no I/O, as its holder, as a reader, or as a replica alone.
type idleEngines struct {
	attach.Engines
	holder, reader dataplane.Status
}

func (e idleEngines) Status(string) (dataplane.Status, bool)        { return e.holder, e.holder.ID != 0 }
func (e idleEngines) ReaderStatus(string) (dataplane.Status, bool)  { return e.reader, e.reader.ID != 0 }
func (idleEngines) Untold(string) bool                              { return false }
func (idleEngines) Connected(string) bool                           { return true }
func (idleEngines) UpdateReader(dataplane.Reader) error             { return nil }
func (idleEngines) Update(string, uint64, dataplane.Settings) error { return nil }

type idleMounts struct {
	attach.Mounts
	staged bool
}

func (m idleMounts) Staged(string) bool { return m.staged }

type countingTransport struct {
	http.RoundTripper
	requests *atomic.Int32
}

func (c countingTransport) RoundTrip(request *http.Request) (*http.Response, error) {
	c.requests.Add(1)
	return c.RoundTripper.RoundTrip(request)
}

func TestAnIdleVolumeSetsNoTimerAndCausesNoRequest(t *testing.T) {
	t.Parallel()
	nodes := newNodes(t, 2, 0)
	a, b := nodes[0], nodes[1]
	written, read := newVolume(t, b), newSharedVolume(t, nodes, b)
	must(t, a.use(written), a.use(read), a.leave(read), a.read(read))
	written.await("the engine has reported", func(s api.VolumePlacementStatus) bool {
		return meta.IsStatusConditionTrue(s.Conditions, api.ConditionDataIntact)
	})

	var requests atomic.Int32
	config := rest.CopyConfig(cluster.Admin)
	config.Wrap(func(next http.RoundTripper) http.RoundTripper { return countingTransport{next, &requests} })
	counted, err := client.New(config, client.Options{Scheme: cluster.Scheme()})
	must(t, err)
	serving := dataplane.Status{ID: 1, Epoch: 1, Status: engine.Status{Phase: engine.Serving}, Size: written.get().Spec.Size.Value()}
	reading := serving
	reading.ReadOnly = true
	for role, test := range map[string]struct {
		node    *node
		volume  volume
		engines idleEngines
	}{
		"the holder":         {a, written, idleEngines{holder: serving}},
		"its replica":        {b, written, idleEngines{}},
		"a reader":           {a, read, idleEngines{reader: reading}},
		"a reader's replica": {b, read, idleEngines{}},
	} {
		r, p := record.Record{Client: counted, Node: test.node.name, Restores: restores(0)}, test.volume.get()
		attacher := attach.New(attach.Config{
			Engines: test.engines, Record: r, Usage: usage.New(r, time.Now), Nodes: liveness.NewDetector(counted, namespace, time.Now), Now: time.Now,
			Cached:         func(string) *api.VolumePlacement { return p },
			Mounts:         idleMounts{staged: test.node == a},
			BucketKeys:     func() *corev1.Secret { return nil },
			CeilingChanged: func(string) {},
		})
		for _, reconcile := range []func(context.Context, string) (time.Duration, error){attacher.Reconcile, attacher.ReconcileRequest} {
			if again, err := reconcile(t.Context(), p.Name); again != 0 || err != nil || requests.Load() != 0 {
				t.Errorf("%s made %d requests, and looks again after %v (%v)", role, requests.Swap(0), again, err)
			}
		}
	}
}
