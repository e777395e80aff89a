package presence

import (
	"context"
	"errors"
	"fmt"
	"strconv"

	coordinationv1 "k8s.io/api/coordination/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/client-go/util/retry"
	"k8s.io/utils/ptr"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/durable"
	"github.com/sluice-storage/sluice/internal/kube"
)

// A stale replica that answers alone cannot tell a restored record from a member's
// failure. But its node can: each agent numbers its renewals, in its Lease and on its
// disk, and a Lease that is behind the disk has been restored. Whoever finds that
// raises a count that all agents share, and each volume is then checked once.

// renewalsAnnotation on an agent's Lease is the number of its last renewal.
const renewalsAnnotation = "storage.sluice.dev/renewals"

// witness is what an agent has last seen of the API server. It is stored as JSON.
type witness struct {
	durable.Stamp
	Lease    types.UID `json:"lease"`
	Renewals uint64    `json:"renewals"`
	Restores int32     `json:"restores"`
}

var witnessStamp = durable.Stamp{Format: "sluice-lease", Version: 1}

func renewalsOf(lease *coordinationv1.Lease) uint64 {
	n, _ := strconv.ParseUint(lease.Annotations[renewalsAnnotation], 10, 64) // Without one it is zero.
	return n
}

// contradicts is false of another Lease. A record that lacks the node's lacks its replicas too.
func (w witness) contradicts(lease *coordinationv1.Lease) bool {
	return lease.UID == w.Lease && renewalsOf(lease) < w.Renewals
}

func (l *Lease) witness() witness {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.seen
}

// LastCount is the number of restores of etcd, as last read.
func (l *Lease) LastCount() int32 { return l.witness().Restores }

// Count returns the number of restores of etcd, with any that this node can tell of by now.
func (l *Lease) Count(ctx context.Context) (int32, error) {
	seen := l.witness()
	own, err := l.get(ctx, api.AgentLeaseName(l.config.Node))
	if err == nil && seen.contradicts(own) {
		err = l.renew(ctx)
	}
	if err != nil {
		return 0, fmt.Errorf("finding out whether etcd has been restored: %w", err)
	}
	return l.readCount(ctx)
}

func (l *Lease) readCount(ctx context.Context) (int32, error) {
	count, _, err := kube.Restores(ctx, l.config.Client, l.config.Namespace)
	if err != nil {
		return 0, fmt.Errorf("finding out whether etcd has been restored: %w", err)
	}
	l.mu.Lock()
	changed := l.seen.Restores != count
	l.seen.Restores = count
	l.mu.Unlock()
	if changed {
		l.config.CountChanged()
	}
	return count, nil
}

// raiseCount changes nothing if another node has told of the same restore.
func (l *Lease) raiseCount(ctx context.Context, to int32) error {
	lostRace := func(err error) bool { return apierrors.IsConflict(err) || apierrors.IsAlreadyExists(err) }
	return retry.OnError(retry.DefaultRetry, lostRace, func() error {
		was, err := l.get(ctx, api.RestoresLeaseName)
		if err != nil || ptr.Deref(was.Spec.LeaseTransitions, 0) >= to {
			return err
		}
		shared := was.DeepCopy()
		shared.Spec = coordinationv1.LeaseSpec{LeaseTransitions: &to, AcquireTime: new(metav1.NowMicro())}
		return l.write(ctx, was, shared)
	})
}

// get returns a Lease with only its name if there is none.
func (l *Lease) get(ctx context.Context, name string) (*coordinationv1.Lease, error) {
	lease := &coordinationv1.Lease{ObjectMeta: metav1.ObjectMeta{Namespace: l.config.Namespace, Name: name}}
	return lease, client.IgnoreNotFound(l.config.Client.Get(ctx, client.ObjectKeyFromObject(lease), lease))
}

// ErrRestored means that etcd has gone back in time under this process. Its watches
// would never say so, and may pass over later changes too.
var ErrRestored = errors.New("etcd has been restored, so the agent must read everything anew")
