package attach

import (
	"context"
	"fmt"
	"sync"
	"time"

	"k8s.io/apimachinery/pkg/api/equality"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/dataplane"
)

const (
	// engineTimeout bounds an attach or a detach while members cannot be reached.
	engineTimeout = 45 * time.Second
	// releaseTimeout is short, as Reconcile clears a holder that is left behind.
	releaseTimeout = 3 * time.Second
)

// localVolume is what every mode of one volume works with.
type localVolume struct {
	*node
	name string

	mu    sync.Mutex
	facts facts
}

// facts are what is needed of a placement where the API server cannot be asked.
type facts struct {
	claim   api.ClaimReference
	ceiling *Ceiling
}

func (v *localVolume) learn(p *api.VolumePlacement) {
	v.Usage.Learn(p)
	ceiling := Ceiling{BytesPerSecond: p.Spec.Contract.Bandwidth.Ceiling(), IOPS: p.Spec.Contract.IOPS.Limit}
	v.mu.Lock()
	changed := v.facts.ceiling == nil || *v.facts.ceiling != ceiling
	v.facts.ceiling = &ceiling
	if p.Spec.Claim != nil {
		v.facts.claim = *p.Spec.Claim
	}
	v.mu.Unlock()
	if changed {
		v.CeilingChanged(v.name)
	}
}

func (v *localVolume) warn(reason, format string, args ...any) {
	v.Events.Warn(v.name, reason, fmt.Sprintf(format, args...))
}

// presence says whether a node's agent seems to run.
func (v *localVolume) presence(ctx context.Context) func(node string) bool {
	return func(node string) bool { return node == v.Record.Node || v.Nodes.Present(ctx, node) }
}

func (v *localVolume) freeSlots() {
	v.repairs.free(v.name)
	v.scrubs.free(v.name)
	v.hydrations.free(v.name)
}

// recordSoon makes changes that a detach need not wait for, as the reconcilers make up for them.
func (v *localVolume) recordSoon(ctx context.Context, changes ...func(ctx context.Context, volume string) error) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), releaseTimeout)
	defer cancel()
	for _, change := range changes {
		if err := change(ctx, v.name); err != nil {
			v.Log.Warn("cannot record a detach yet", "volume", v.name, "error", err)
		}
	}
}

// markUsed comes before the record says that a volume is in use, so that no earlier record can have it formatted or hydrated.
func (v *localVolume) markUsed(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, engineTimeout)
	defer cancel()
	if err := v.Engines.MarkUsed(ctx, v.name); err != nil {
		return fmt.Errorf("telling the replicas of volume %s that it is in use: %w", v.name, err)
	}
	return nil
}

// followSize needs a placement of the engine's epoch.
func (v *localVolume) followSize(ctx context.Context, p *api.VolumePlacement, status dataplane.Status) error {
	if p.Spec.Size.Value() <= status.Size {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, engineTimeout)
	defer cancel()
	if err := v.Engines.Grow(ctx, v.name, p.Spec.Size.Value()); err != nil {
		return fmt.Errorf("growing volume %s: %w", v.name, err)
	}
	return nil
}

// upToDate says whether a cached placement already has a change, which then needs no request.
func upToDate(cached *api.VolumePlacement, change func(*api.VolumePlacement) error) bool {
	draft := cached.DeepCopy()
	return change(draft) == nil && equality.Semantic.DeepEqual(draft.Status, cached.Status)
}
