package presence

import (
	"context"
	"fmt"
	"sync"
	"time"

	coordinationv1 "k8s.io/api/coordination/v1"
	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/keylock"
)

const (
	// silence is how long both of a node's Leases must be seen to stand still. The
	// kubelet renews its own every 10 s.
	silence = 12 * time.Second
	// longStale is the age at which Leases need no watching, if the node is not Ready.
	longStale = 40 * time.Second
	// Poll is the longest that a caller who waits for a death may leave between looks.
	Poll = 3 * time.Second
	// longestGap between looks starts the count again. The API server may have been
	// away, and then nobody could renew.
	longestGap = 2 * Poll
	// An answer is reused this long, since many volumes ask about one node.
	reuseVerdict  = 500 * time.Millisecond
	reusePresence = 5 * time.Second
	readTimeout   = 5 * time.Second
)

// Verdict is what is known of a node.
type Verdict struct {
	Dead bool
	// Silent is how long ago a dead node last renewed a Lease, by its clock and ours.
	Silent time.Duration
}

// Observer looks at other nodes when it is asked to. It watches nothing, so its
// cost does not grow with the cluster.
type Observer struct {
	reader    client.Reader
	namespace string
	now       func() time.Time
	locks     keylock.Locks

	mu    sync.Mutex
	nodes map[string]*history
}

// history is guarded by its node's lock.
type history struct {
	// renewals are the agent's and the kubelet's, and have stood since still.
	renewals      [2]time.Time
	still, judged time.Time
	verdict       Verdict

	agentRenewal, asked time.Time
	present             bool
}

// NewObserver takes a reader with no cache, and the namespace of the agents' Leases.
func NewObserver(reader client.Reader, namespace string, now func() time.Time) *Observer {
	return &Observer{reader: reader, namespace: namespace, now: now, nodes: map[string]*history{}}
}

// Present says whether a node's agent seems to be running. It is false if that cannot be told.
func (o *Observer) Present(ctx context.Context, node string) bool {
	if o.locks.Lock(ctx, node) != nil {
		return false
	}
	defer o.locks.Unlock(node)
	h := o.history(node)
	if o.now().Sub(h.asked) < reusePresence {
		return h.present
	}
	renewed, err := o.renewal(ctx, o.namespace, api.AgentLeaseName(node))
	if err != nil {
		return false
	}
	// A Lease that moves shows life however far the node's clock is from ours.
	now := o.now()
	moved := now.Sub(h.asked) < 3*reusePresence && renewed.After(h.agentRenewal)
	h.present = moved || now.Sub(renewed).Abs() < silence
	h.agentRenewal, h.asked = renewed, now
	return h.present
}

// Judge says whether a node is dead. An agent that is only restarting is not:
// its pods still have their devices, and its kubelet still renews.
func (o *Observer) Judge(ctx context.Context, node string) (Verdict, error) {
	if err := o.locks.Lock(ctx, node); err != nil {
		return Verdict{}, err
	}
	defer o.locks.Unlock(node)
	h := o.history(node)
	if o.now().Sub(h.judged) < reuseVerdict {
		return h.verdict, nil
	}
	seen, err := o.look(ctx, node)
	if err != nil {
		h.judged = time.Time{}
		return Verdict{}, fmt.Errorf("finding out whether node %s is alive: %w", node, err)
	}
	now := o.now()
	if now.Sub(h.judged) > longestGap || !seen.renewals[0].Equal(h.renewals[0]) || !seen.renewals[1].Equal(h.renewals[1]) {
		h.renewals, h.still = seen.renewals, now
	}
	age := min(now.Sub(seen.renewals[0]), now.Sub(seen.renewals[1]))
	h.judged, h.verdict = now, Verdict{}
	if seen.gone || now.Sub(h.still) >= silence || (!seen.ready && age >= longStale) {
		h.verdict = Verdict{Dead: true, Silent: age}
	}
	return h.verdict, nil
}

type sighting struct {
	renewals    [2]time.Time
	gone, ready bool
}

func (o *Observer) look(ctx context.Context, name string) (seen sighting, err error) {
	ctx, cancel := context.WithTimeout(ctx, readTimeout)
	defer cancel()
	var node corev1.Node
	if err := o.reader.Get(ctx, client.ObjectKey{Name: name}, &node); apierrors.IsNotFound(err) {
		return sighting{gone: true}, nil
	} else if err != nil {
		return seen, err
	}
	for _, condition := range node.Status.Conditions {
		if condition.Type == corev1.NodeReady {
			seen.ready = condition.Status == corev1.ConditionTrue
		}
	}
	if seen.renewals[0], err = o.renewal(ctx, o.namespace, api.AgentLeaseName(name)); err != nil {
		return seen, err
	}
	seen.renewals[1], err = o.renewal(ctx, corev1.NamespaceNodeLease, name)
	return seen, err
}

// renewal is zero for a Lease that does not exist.
func (o *Observer) renewal(ctx context.Context, namespace, name string) (time.Time, error) {
	ctx, cancel := context.WithTimeout(ctx, readTimeout)
	defer cancel()
	var lease coordinationv1.Lease
	err := o.reader.Get(ctx, client.ObjectKey{Namespace: namespace, Name: name}, &lease)
	if err != nil || lease.Spec.RenewTime == nil {
		return time.Time{}, client.IgnoreNotFound(err)
	}
	return lease.Spec.RenewTime.Time, nil
}

func (o *Observer) history(node string) *history {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.nodes[node] == nil {
		o.nodes[node] = &history{}
	}
	return o.nodes[node]
}
