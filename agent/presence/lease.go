// Package presence renews the Lease that shows this node's agent to be alive, and finds out from it
// when etcd has been restored. It writes only that Lease and the count of restores.
package presence

import (
	"context"
	"log/slog"
	"strconv"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"
	coordinationv1 "k8s.io/api/coordination/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/util/retry"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/durable"
	"github.com/sluice-storage/sluice/internal/liveness"
)

const (
	renewEvery = 4 * time.Second
	// countEvery is how many renewals pass between looks at the count of restores.
	countEvery = 8
)

// LeaseConfig sets up a Lease.
type LeaseConfig struct {
	// Client must not read from a cache.
	Client          client.Client
	Namespace, Node string
	// File outlives the process and the node's power.
	File string
	// CountChanged is called when LastCount has changed. It must not block.
	CountChanged func()
	Log          *slog.Logger
}

// Lease is this node's. It is safe for concurrent use.
type Lease struct {
	config LeaseConfig
	// unsaved and restored each hold a token while that is so.
	unsaved, restored chan struct{}

	// renewing guards last, which is the Lease as this process has last written it, or nil.
	renewing *semaphore.Weighted
	last     *coordinationv1.Lease

	mu   sync.Mutex
	seen witness
}

// NewLease makes no request.
func NewLease(config LeaseConfig) *Lease {
	l := &Lease{config: config, unsaved: make(chan struct{}, 1), restored: make(chan struct{}, 1), renewing: semaphore.NewWeighted(1)}
	var err error
	if l.seen, _, err = durable.ReadJSON[witness](config.File, witnessStamp); err != nil {
		config.Log.Warn("cannot tell whether etcd was restored while the agent was away", "error", err)
	}
	l.seen.Stamp = witnessStamp
	return l
}

// Restored is ready once etcd has gone back in time under this process.
func (l *Lease) Restored() <-chan struct{} { return l.restored }

// Renew keeps the Lease fresh until ctx ends, whatever errors it meets.
func (l *Lease) Renew(ctx context.Context) {
	go l.keepSaving(ctx)
	ticker := time.NewTicker(renewEvery)
	defer ticker.Stop()
	for failing, renewed := false, 0; ; {
		err := l.renew(ctx)
		switch {
		case ctx.Err() != nil:
			return
		case err != nil && !failing:
			l.config.Log.Warn("cannot renew the agent's Lease; attached volumes go on", "error", err)
		case err == nil && failing:
			l.config.Log.Info("renewed the agent's Lease again")
		}
		if failing = err != nil; !failing {
			if renewed%countEvery == 0 {
				counting, cancel := context.WithTimeout(ctx, renewEvery/2)
				_, _ = l.readCount(counting) // Whatever rests on it reads it again.
				cancel()
			}
			renewed++
		}
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
	}
}

// keepSaving is apart from the renewals, so that a slow disk does not make the node seem dead.
func (l *Lease) keepSaving(ctx context.Context) {
	for failing := false; ; {
		select {
		case <-ctx.Done():
			return
		case <-l.unsaved:
		}
		err := durable.WriteJSON(l.config.File, l.witness())
		if err != nil && !failing {
			l.config.Log.Warn("cannot keep the number of the agent's renewals", "error", err)
		}
		failing = err != nil
	}
}

func (l *Lease) renew(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, renewEvery)
	defer cancel()
	if err := l.renewing.Acquire(ctx, 1); err != nil {
		return err
	}
	defer l.renewing.Release(1)
	if l.last != nil {
		if err := l.replace(ctx, l.last); !apierrors.IsConflict(err) && !apierrors.IsNotFound(err) {
			return err
		}
	}
	// Other parts of the agent annotate the Lease.
	return retry.RetryOnConflict(retry.DefaultRetry, func() error { return l.renewAsFound(ctx) })
}

func (l *Lease) renewAsFound(ctx context.Context) error {
	found, err := l.get(ctx, api.AgentLeaseName(l.config.Node))
	if err != nil {
		return err
	}
	seen, ranThrough := l.witness(), l.last != nil
	if !seen.contradicts(found) {
		return l.replace(ctx, found)
	}
	l.config.Log.Warn("etcd has been restored from a backup; every volume will be checked against its replicas")
	if err := l.raiseCount(ctx, seen.Restores+1); err != nil {
		return err
	}
	if ranThrough {
		signal(l.restored)
	}
	if err := l.replace(ctx, found); err != nil {
		return err
	}
	_, err = l.readCount(ctx)
	return err
}

// replace writes the next renewal over the one given.
func (l *Lease) replace(ctx context.Context, was *coordinationv1.Lease) error {
	lease, number := was.DeepCopy(), max(l.witness().Renewals, renewalsOf(was))+1
	metav1.SetMetaDataAnnotation(&lease.ObjectMeta, renewalsAnnotation, strconv.FormatUint(number, 10))
	lease.Spec = coordinationv1.LeaseSpec{
		HolderIdentity:       new(l.config.Node),
		LeaseDurationSeconds: new(int32(liveness.DeadAfter / time.Second)),
		RenewTime:            new(metav1.NowMicro()),
	}
	if err := l.write(ctx, was, lease); err != nil {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.last, l.seen.Lease, l.seen.Renewals = lease, lease.UID, number
	signal(l.unsaved)
	return nil
}

// write is a compare-and-swap.
func (l *Lease) write(ctx context.Context, was, lease *coordinationv1.Lease) error {
	metav1.SetMetaDataLabel(&lease.ObjectMeta, "app.kubernetes.io/name", "sluice")
	metav1.SetMetaDataLabel(&lease.ObjectMeta, "app.kubernetes.io/component", "agent")
	if was.ResourceVersion == "" {
		return l.config.Client.Create(ctx, lease)
	}
	return l.config.Client.Patch(ctx, lease, client.MergeFromWithOptions(was, client.MergeFromWithOptimisticLock{}))
}

func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
