// Package backend opens this node's StorageBackends, measures them, and sets their I/O schedulers.
// It writes only their status.
package backend

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"time"

	"k8s.io/apimachinery/pkg/api/equality"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/sluice-storage/sluice/agent/diskcall"
	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/dataplane"
	"github.com/sluice-storage/sluice/dataplane/folder"
	"github.com/sluice-storage/sluice/internal/kube"
)

const (
	checkUsable   = 5 * time.Second
	checkUnusable = 3 * time.Second
	// diskWait is how long a check may take, a measurement included.
	diskWait   = 20 * time.Second
	apiTimeout = 10 * time.Second
)

// Reconciler keeps the data plane's backends as the API has them.
type Reconciler struct {
	Store  *dataplane.Node
	Prober *Prober
	// Client must not read from a cache.
	Client client.Client
	// Cached returns a backend of this node that may be stale, or nil.
	Cached func(name string) *api.StorageBackend
	// Stuck says whether work on the backend hangs. A check alone may be answered from memory.
	Stuck func(name string) bool
	Node  string
	// Address is where this node serves replicas.
	Address string
	// HostRoot is where the host's / is seen.
	HostRoot   string
	KubeletDir string
	// KeepForNode is the percentage that is kept free of a filesystem that the node uses, unless a backend states one.
	KeepForNode int
	// Warn leaves an event on a backend.
	Warn func(b *api.StorageBackend, reason, message string)
	// Recheck asks for a look at a volume's images.
	Recheck func(volume string)
	Log     *slog.Logger

	disks diskcall.Queues
	// uids has the UID that each name last had.
	uids sync.Map
	// nodeDevices are those of the filesystems that the node itself needs room on.
	nodeDevices     []string
	findNodeDevices sync.Once
}

// Reconcile serves a deleted backend for as long as it exists.
func (r *Reconciler) Reconcile(ctx context.Context, name string) (time.Duration, error) {
	cached := r.Cached(name)
	if cached == nil {
		r.Prober.leave(name)
		return 0, r.closeIfGone(ctx, name)
	}
	b, err := diskcall.Do(&r.disks, name, diskWait, func() (*api.StorageBackend, error) { return r.check(cached) })
	again := checkUsable
	if err != nil {
		r.Prober.leave(name)
		b, again = cached.DeepCopy(), checkUnusable
		reason, message := r.explain(b, err)
		kube.SetConditions(&b.Status.Conditions, b.Generation, kube.Condition(api.ConditionUsable, false, reason, message))
		meta.RemoveStatusCondition(&b.Status.Conditions, api.ConditionSpaceAvailable)
	}
	b.Status.Address = r.Address
	if equality.Semantic.DeepEqual(cached.Status, b.Status) {
		return again, nil
	}

	written, err := swapStatus(ctx, r.Client, cached, b)
	if !written {
		return checkUnusable, err
	}
	if b.Status.FormerID != cached.Status.FormerID {
		r.announceDisk(b)
	}
	return again, nil
}

// check returns the backend with the status of one that is usable.
func (r *Reconciler) check(cached *api.StorageBackend) (*api.StorageBackend, error) {
	if r.Stuck(cached.Name) {
		return nil, diskcall.ErrTimeout
	}
	b := cached.DeepCopy()
	path, err := r.host().locate(b.Spec.Disk.Path)
	if err != nil {
		return nil, err
	}
	if err := r.open(b, path); err != nil {
		return nil, err
	}
	message := "The folder can be read and written."
	if err := r.Prober.rate(b); err != nil {
		message += " Its speed could not be measured, so state spec.bandwidth and spec.iops to admit floors: " + r.onHost(err)
	}
	kube.SetConditions(&b.Status.Conditions, b.Generation, kube.Condition(api.ConditionUsable, true, api.ReasonPathUsable, message))
	return b, r.weigh(b, path)
}

// swapStatus writes nothing, and has no error, if the cached backend is stale.
func swapStatus(ctx context.Context, c client.Client, cached, changed *api.StorageBackend) (written bool, err error) {
	ctx, cancel := context.WithTimeout(ctx, apiTimeout)
	defer cancel()
	err = c.Status().Patch(ctx, changed, client.MergeFromWithOptions(cached, client.MergeFromWithOptimisticLock{}))
	if apierrors.IsConflict(err) || apierrors.IsNotFound(err) {
		return false, nil
	}
	return err == nil, err
}

func (r *Reconciler) explain(b *api.StorageBackend, err error) (reason, message string) {
	reason, remedy := api.ReasonPathError, "Check the disk."
	switch {
	case errors.Is(err, folder.ErrMissing):
		reason, remedy = api.ReasonPathMissing, "Make the folder, or mount its disk."
	case errors.Is(err, folder.ErrReadOnly):
		reason, remedy = api.ReasonPathReadOnly, "Mount its disk for writing."
	case errors.Is(err, folder.ErrInUse):
		reason, remedy = api.ReasonPathInUse, "Delete this backend, and make one with a folder of its own."
	}
	if known, ok := errors.AsType[absence](err); ok {
		remedy = known.remedy
	}
	return reason, fmt.Sprintf("Cannot use %s on node %s: %s. %s", b.Spec.Disk.Path, r.Node, r.onHost(err), remedy)
}

// onHost spells the paths in an error as the administrator knows them.
func (r *Reconciler) onHost(err error) string {
	return strings.ReplaceAll(err.Error(), " "+strings.TrimSuffix(r.HostRoot, "/")+"/", " /")
}

func (r *Reconciler) closeIfGone(ctx context.Context, name string) error {
	if r.served(name) == "" {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, apiTimeout)
	defer cancel()
	var b api.StorageBackend
	err := r.Client.Get(ctx, client.ObjectKey{Name: name}, &b)
	if err == nil && b.Spec.Disk.Node == r.Node {
		return nil
	} else if err != nil && (!apierrors.IsNotFound(err) || apierrors.IsUnexpectedServerError(err)) {
		return err
	}
	if err := diskcall.Run(&r.disks, name, diskWait, func() error { return r.Store.CloseBackend(name) }); err != nil {
		r.Log.Warn("a deleted backend keeps its folder", "backend", name, "error", err)
	}
	return nil
}
