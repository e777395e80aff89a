package simulated

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"
	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/rand"
	"k8s.io/client-go/rest"

	"github.com/sluice-storage/sluice/agent/presence"
	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/apitest"
	"github.com/sluice-storage/sluice/internal/watch"
	"github.com/sluice-storage/sluice/internal/workloop"
)

var silent = slog.New(slog.DiscardHandler)

// addNodes makes nodes in three zones, each with a backend on which a namespace's floors may add up to room.
func (c *cluster) addNodes(n int, room int64) {
	transport, err := rest.HTTPClientFor(c.Admin)
	apitest.Must(c, err)
	source, err := watch.NewSource(c.Admin, transport, c.Scheme())
	apitest.Must(c, err)
	for i := range n {
		name := fmt.Sprintf("node-%d", i)
		backend := &api.StorageBackend{ObjectMeta: metav1.ObjectMeta{Name: name}, Spec: api.StorageBackendSpec{
			Disk:          api.Disk{Node: name, Path: "/disk"},
			Bandwidth:     resource.NewQuantity(2*room, resource.BinarySI),
			RealTimeShare: api.RealTimeShare{Max: new(int32(100))},
		}}
		apitest.Must(c, errors.Join(
			c.Create(c.Context(), &corev1.Node{ObjectMeta: metav1.ObjectMeta{Name: name, Labels: map[string]string{corev1.LabelTopologyZone: fmt.Sprint("zone-", i%3)}}}),
			c.Create(c.Context(), backend),
		))
		backend.Status = api.StorageBackendStatus{ID: rand.String(32), Address: name + ":7470", Capacity: new(resource.MustParse("1Pi"))}
		meta.SetStatusCondition(&backend.Status.Conditions, metav1.Condition{Type: api.ConditionUsable, Status: metav1.ConditionTrue, Reason: api.ReasonPathUsable})
		apitest.Must(c, c.Status().Update(c.Context(), backend))
		apitest.Background(c, node{c.Server, name, source.Placements(name), source.Backends(name), presence.NewLease(presence.LeaseConfig{
			Client: c.Server, Namespace: apitest.Namespace, Node: name, File: filepath.Join(c.TempDir(), "lease.json"), CountChanged: func() {}, Log: silent,
		})}.run)
	}
}

// A node has an agent's own Lease and watches, and no disk.
type node struct {
	*apitest.Server
	name       string
	placements watch.Cache[*api.VolumePlacement]
	backends   watch.Cache[*api.StorageBackend]
	lease      *presence.Lease
}

func (n node) run(ctx context.Context) error {
	var group errgroup.Group
	loop := workloop.New(silent)
	group.Go(func() error { n.lease.Renew(ctx); return nil })
	group.Go(func() error { return n.backends.Run(ctx, func(string) {}) })
	group.Go(func() error { return n.placements.Run(ctx, loop.Add) })
	loop.Run(ctx, 1, n.reportImage)
	return group.Wait()
}

func (n node) reportImage(ctx context.Context, volume string) (time.Duration, error) {
	p := n.placements.Get(volume).DeepCopy()
	if p == nil || slices.ContainsFunc(p.Status.Images, func(image api.Image) bool { return image.Backend == n.name }) {
		return 0, nil
	}
	p.Status.Images = append(p.Status.Images, api.Image{Backend: n.name, ID: rand.String(32)})
	if err := n.Status().Update(ctx, p); !apierrors.IsConflict(err) {
		return 0, err
	}
	// The watch brings the write that came first.
	return 0, nil
}
