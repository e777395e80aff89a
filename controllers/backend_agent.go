package controllers

import (
	"context"
	"time"

	coordinationv1 "k8s.io/api/coordination/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/ownership"
)

const (
	// looksAtSilence is how often the API server itself must show that an agent's
	// Lease stands still, spread over the timeout. The cache's silence may be the
	// server's, and an agent needs a moment to renew once that is back.
	looksAtSilence = 2
	lookPatience   = 5 * time.Second
)

// heartbeat is what the leader knows of one agent's Lease. The nodes' clocks do
// not enter into it.
type heartbeat struct {
	lead ownership.Term
	// cached and live are the Lease's last versions from each source.
	cached, live string
	// since is when it last moved or was looked at, and looks counts those in vain.
	since time.Time
	looks int
}

// agentAliveFor is how long the agent counts as alive before it must be asked
// after again. It is zero for one that is absent.
func (r *backendReconciler) agentAliveFor(ctx context.Context, b *api.StorageBackend) (time.Duration, error) {
	key := client.ObjectKey{Namespace: r.namespace, Name: api.AgentLeaseName(b.Spec.Disk.Node)}
	lease, err := find[coordinationv1.Lease](ctx, r, key)
	if err != nil {
		return 0, err
	}
	last, known := r.heard[b.Name]
	switch lead := r.member.Lead(); {
	case !known || last.lead != lead:
		// A new leader keeps its predecessor's verdict until it has seen for itself.
		last = heartbeat{lead: lead, cached: versionOf(lease), since: time.Now()}
		if reason := readiness(b); lease == nil || reason == api.ReasonAgentAbsent || reason == api.ReasonNodeMissing {
			last.looks = looksAtSilence
		}
	case lease != nil && last.cached != lease.ResourceVersion:
		last = heartbeat{lead: lead, cached: lease.ResourceVersion, since: time.Now()}
	}
	pause := r.agentTimeout / looksAtSilence
	if last.looks < looksAtSilence && time.Since(last.since) >= pause {
		r.look(ctx, key, &last)
	}
	r.heard[b.Name] = last
	if last.looks == looksAtSilence {
		return 0, nil
	}
	return max(pause-time.Since(last.since), time.Millisecond), nil
}

func (r *backendReconciler) look(ctx context.Context, key client.ObjectKey, last *heartbeat) {
	ctx, cancel := context.WithTimeout(ctx, lookPatience)
	defer cancel()
	lease, err := find[coordinationv1.Lease](ctx, r.live, key)
	last.since = time.Now()
	switch version := versionOf(lease); {
	case err != nil:
		last.looks = 0
	case lease != nil && version != last.cached && version != last.live:
		last.live, last.looks = version, 0
	default:
		last.looks++
	}
}

func versionOf(lease *coordinationv1.Lease) string {
	if lease == nil {
		return ""
	}
	return lease.ResourceVersion
}
