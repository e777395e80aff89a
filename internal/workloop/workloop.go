// Package workloop runs a reconcile function for each name that needs it.
//
// A controller-runtime controller does not start until its caches have synced,
// and gives up if they do not. A node's work must go on without the API server.
package workloop

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"k8s.io/client-go/util/workqueue"

	"github.com/sluice-storage/sluice/internal/panics"
)

// Reconcile handles one name. It is called again after the time that it
// returns, unless that is zero, and with a back-off after an error.
type Reconcile func(ctx context.Context, name string) (again time.Duration, err error)

// Loop is a queue of names. No name is handled twice at once.
type Loop struct {
	queue workqueue.TypedRateLimitingInterface[string]
	log   *slog.Logger
}

// New returns a loop that takes names at once, and handles them when it is run.
func New(log *slog.Logger) *Loop {
	backoff := workqueue.NewTypedItemExponentialFailureRateLimiter[string](100*time.Millisecond, 15*time.Second)
	return &Loop{queue: workqueue.NewTypedRateLimitingQueue(backoff), log: log}
}

// Add asks for a name to be handled. It never blocks.
func (l *Loop) Add(name string) { l.queue.Add(name) }

// Run handles names until ctx ends, and returns once the calls under way have.
func (l *Loop) Run(ctx context.Context, workers int, reconcile Reconcile) {
	var running sync.WaitGroup
	for range workers {
		running.Go(func() {
			for l.next(ctx, reconcile) {
			}
		})
	}
	<-ctx.Done()
	l.queue.ShutDown()
	running.Wait()
}

func (l *Loop) next(ctx context.Context, reconcile Reconcile) bool {
	name, closed := l.queue.Get()
	if closed || ctx.Err() != nil {
		return false
	}
	defer l.queue.Done(name)

	var again time.Duration
	err := panics.Contain(func() (err error) {
		again, err = reconcile(ctx, name)
		return err
	})
	if err != nil {
		if ctx.Err() == nil {
			l.log.Warn("will try again", "name", name, "error", err)
		}
		l.queue.AddRateLimited(name)
		return true
	}
	l.queue.Forget(name)
	if again > 0 {
		l.queue.AddAfter(name, again)
	}
	return true
}
