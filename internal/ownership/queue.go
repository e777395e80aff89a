package ownership

import (
	"time"

	"k8s.io/utils/ptr"
	"sigs.k8s.io/controller-runtime/pkg/controller/priorityqueue"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"
)

// A queue drops the requests that are not this replica's, both as they come and
// as they leave, and times the others. A request of low priority is not timed:
// a replica that looks over the shards that it has gained is not slow.
type queue struct {
	priorityqueue.PriorityQueue[reconcile.Request]
	mine func(reconcile.Request) bool
	// meter is nil if the queue is not timed.
	meter *meter
}

// A ticket is a request in one queue.
type ticket struct {
	*queue
	reconcile.Request
}

func (q *queue) AddWithOpts(options priorityqueue.AddOpts, requests ...reconcile.Request) {
	for _, request := range requests {
		if !q.mine(request) {
			q.Forget(request)
			continue
		}
		if q.meter != nil && !options.RateLimited && ptr.Deref(options.Priority, 0) >= 0 {
			q.meter.arrive(ticket{q, request}, time.Now().Add(options.After))
		}
		q.PriorityQueue.AddWithOpts(options, request)
	}
}

func (q *queue) Add(request reconcile.Request) { q.AddWithOpts(priorityqueue.AddOpts{}, request) }

func (q *queue) AddAfter(request reconcile.Request, after time.Duration) {
	q.AddWithOpts(priorityqueue.AddOpts{After: after}, request)
}

func (q *queue) AddRateLimited(request reconcile.Request) {
	q.AddWithOpts(priorityqueue.AddOpts{RateLimited: true}, request)
}

func (q *queue) GetWithPriority() (reconcile.Request, int, bool) {
	for {
		request, priority, shutdown := q.PriorityQueue.GetWithPriority()
		if shutdown {
			return request, priority, true
		}
		mine := q.mine(request)
		if q.meter != nil {
			q.meter.begin(ticket{q, request}, mine && priority >= 0, time.Now())
		}
		if mine {
			return request, priority, false
		}
		q.Forget(request)
		q.PriorityQueue.Done(request)
	}
}

func (q *queue) Get() (reconcile.Request, bool) {
	request, _, shutdown := q.GetWithPriority()
	return request, shutdown
}

func (q *queue) Done(request reconcile.Request) {
	if q.meter != nil {
		q.meter.end(ticket{q, request}, time.Now())
	}
	q.PriorityQueue.Done(request)
}
