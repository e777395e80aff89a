// Package record reads and changes the status of VolumePlacements. Every read
// goes to the API server, and every change is a compare-and-swap.
package record

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"k8s.io/apimachinery/pkg/api/equality"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/forward"
	"github.com/sluice-storage/sluice/internal/policy/lineage"
	"github.com/sluice-storage/sluice/internal/volume"
)

// timeout bounds a read, or a change with all its tries.
const timeout = 10 * time.Second

// attachLength gives 80 random bits.
const attachLength = 16

// ErrGone means that the API server has said that there is no such placement.
var ErrGone = errors.New("the volume's placement does not exist")

// ErrNotEntitled means that this node may not write the placement. For what the node
// has yet to report that is as if the placement were gone, so it is also ErrGone.
var ErrNotEntitled error = notEntitled{}

type notEntitled struct{}

func (notEntitled) Error() string {
	return "this node has no replica of the volume, and no pod that uses it"
}

func (notEntitled) Is(target error) bool { return target == ErrGone }

// Record is one node's access to the placements.
type Record struct {
	// Client must not read from a cache.
	Client client.Client
	Node   string
	// Restores is needed to change the epoch or the in-sync set.
	Restores Restores
}

// Get returns a placement as it is now.
func (r Record) Get(ctx context.Context, name string) (*api.VolumePlacement, error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	return get(ctx, r.Client, name)
}

func get(ctx context.Context, live client.Reader, name string) (*api.VolumePlacement, error) {
	p := &api.VolumePlacement{}
	err := live.Get(ctx, client.ObjectKey{Name: name}, p)
	// A server that does not serve the kind yet, or a proxy, also answers 404.
	if apierrors.IsNotFound(err) && !apierrors.IsUnexpectedServerError(err) {
		return nil, ErrGone
	} else if err != nil {
		return nil, fmt.Errorf("reading the placement of volume %s: %w", name, err)
	}
	return p, nil
}

// Update is the function of that name, with the node's client. It sends no change that
// the admission policy would refuse for lack of entitlement.
func (r Record) Update(ctx context.Context, name string, change func(*api.VolumePlacement) error) (*api.VolumePlacement, error) {
	return Update(ctx, r.Client, r.Client, name, func(p *api.VolumePlacement) error {
		refusal := r.CheckEntitled(p)
		if refusal == nil {
			return change(p)
		}
		before := p.Status.DeepCopy()
		if err := change(p); err != nil || equality.Semantic.DeepEqual(before, &p.Status) {
			return err
		}
		return refusal
	})
}

// CheckEntitled returns ErrNotEntitled or nil. A Record with no Node is not confined.
func (r Record) CheckEntitled(p *api.VolumePlacement) error {
	if r.Node != "" && !volume.Entitled(p, r.Node) {
		return ErrNotEntitled
	}
	return nil
}

// Update applies change to the latest placement's status, again after each conflict, and
// returns the result. An error from change ends it with nothing written. live must not be a cache.
func Update(ctx context.Context, live client.Reader, writer client.StatusClient, name string, change func(*api.VolumePlacement) error) (*api.VolumePlacement, error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	for {
		before, err := get(ctx, live, name)
		if err != nil {
			return nil, err
		}
		p := before.DeepCopy()
		if err := change(p); err != nil {
			return nil, err
		}
		if equality.Semantic.DeepEqual(before.Status, p.Status) {
			return p, nil
		}
		// A patch keeps the fields of a later version, which an update would drop.
		err = writer.Status().Patch(ctx, p, client.MergeFromWithOptions(before, client.MergeFromWithOptimisticLock{}))
		if err == nil {
			return p, nil
		} else if !apierrors.IsConflict(err) && !apierrors.IsNotFound(err) {
			return nil, fmt.Errorf("writing the placement of volume %s: %w", name, err)
		}
	}
}

// UpdateAt is Update for the holder of an epoch. It returns lineage.ErrDeposed
// if the epoch has been passed, or the placement is gone.
func (r Record) UpdateAt(ctx context.Context, name string, epoch uint64, change func(*api.VolumePlacement) error) (*api.VolumePlacement, error) {
	p, err := r.Update(ctx, name, func(p *api.VolumePlacement) error {
		if err := forward.StateOf(p).Holds(epoch, ""); err != nil {
			return err
		}
		return change(p)
	})
	if errors.Is(err, ErrGone) {
		return nil, lineage.ErrDeposed
	}
	return p, err
}

// SetMembers implements dataplane.Record. A placement that is gone deposes nobody: one that was deleted in use is made again.
func (r Record) SetMembers(ctx context.Context, name string, proposal lineage.Proposal) (recorded lineage.Lineage, err error) {
	_, err = r.Update(ctx, name, func(p *api.VolumePlacement) (err error) {
		was := forward.StateOf(p)
		if proposal.Drops(was) {
			if err := r.NoteRestore(ctx, p); err != nil {
				return err
			}
		}
		if recorded, err = lineage.Accept(was, p.Status.InDoubt, proposal); err != nil {
			return err
		}
		for _, member := range proposal.Members {
			// Its image may be removed at any moment.
			if replica := volume.Location(p, member.Backend); !slices.Contains(was.Members, member) && (replica == nil || volume.ReplicaPhaseOf(p, *replica).GivenUp()) {
				return fmt.Errorf("the replica on backend %s cannot join the in-sync set: it is retiring, or is not the volume's", member.Backend)
			}
		}
		forward.SetMembers(p, proposal.Members, recorded)
		p.Status.Revision = int64(proposal.Revision)
		return nil
	})
	return recorded, err
}

// Take raises the epoch in this node's name, if allowed agrees to the placement
// that is replaced. The result is good for one attach. After an error the epoch
// may still have been raised, and is then never used.
func (r Record) Take(ctx context.Context, name string, purpose api.Purpose, allowed func(*api.VolumePlacement) error) (*api.VolumePlacement, error) {
	return r.Update(ctx, name, func(p *api.VolumePlacement) error {
		if err := cmp.Or(Attachable(p), r.CheckEntitled(p)); err != nil {
			return err
		}
		if err := r.NoteRestore(ctx, p); err != nil {
			return err
		}
		if err := allowed(p); err != nil {
			return err
		}
		p.Status.Epoch++
		p.Status.Attach, p.Status.Revision = strings.ToLower(rand.Text()[:attachLength]), 0
		p.Status.Holder = &api.Holder{Node: r.Node, Purpose: purpose, Since: metav1.Now()}
		if p.Spec.ReadOnlyMany && purpose == api.PurposeWorkload {
			p.Status.WriteEpoch = p.Status.Epoch
		}
		return nil
	})
}

// Attachable says why a volume can have no engine at all.
func Attachable(p *api.VolumePlacement) error {
	switch {
	case volume.Deleting(p):
		return fmt.Errorf("volume %s is being deleted: %w", p.Name, ErrGone)
	case !volume.Formed(p):
		return fmt.Errorf("volume %s has no replicas yet; see the conditions of its QoSVolume", p.Name)
	}
	return nil
}

// Seal lets readers have what was written in an epoch, unless a later writer has
// come. It ends this node's turn in the same change.
func (r Record) Seal(ctx context.Context, name string, epoch uint64) error {
	return r.updateUnlessGone(ctx, name, func(p *api.VolumePlacement) {
		if uint64(p.Status.WriteEpoch) == epoch {
			p.Status.SealedEpoch = p.Status.WriteEpoch
		}
		r.clearHolder(p)
		volume.DropRequest(p, r.Node)
	})
}

// Withdraw takes away this node's request, if it has one.
func (r Record) Withdraw(ctx context.Context, name string) error {
	return r.updateUnlessGone(ctx, name, func(p *api.VolumePlacement) { volume.DropRequest(p, r.Node) })
}

// Release clears the holder if it is this node, which must have no engine for the volume.
func (r Record) Release(ctx context.Context, name string) error {
	return r.updateUnlessGone(ctx, name, r.clearHolder)
}

func (r Record) updateUnlessGone(ctx context.Context, name string, change func(*api.VolumePlacement)) error {
	_, err := r.Update(ctx, name, func(p *api.VolumePlacement) error { change(p); return nil })
	return IgnoreGone(err)
}

func (r Record) clearHolder(p *api.VolumePlacement) {
	if holder := p.Status.Holder; holder != nil && holder.Node == r.Node {
		p.Status.Holder = nil
	}
}

// IgnoreGone returns nil for ErrGone, and any other error as it is.
func IgnoreGone(err error) error {
	if errors.Is(err, ErrGone) {
		return nil
	}
	return err
}

// Restores counts the times that etcd has been restored from a backup.
type Restores interface {
	Count(context.Context) (int32, error)
	// LastCount makes no request.
	LastCount() int32
}

// NoteRestore puts p in doubt, unless it has been since the last restore.
func (r Record) NoteRestore(ctx context.Context, p *api.VolumePlacement) error {
	count, err := r.Restores.Count(ctx)
	if err == nil && p.Status.Restores != count && volume.Formed(p) {
		p.Status.Restores, p.Status.InDoubt = count, true
	}
	return err
}

// Forward brings a placement up to what a replica has said, and returns it as it then is.
func (r Record) Forward(ctx context.Context, volume string, replica lineage.Replica) (p *api.VolumePlacement, outcome forward.Outcome, err error) {
	p, err = r.Update(ctx, volume, func(p *api.VolumePlacement) error {
		if err := r.NoteRestore(ctx, p); err != nil {
			return err
		}
		outcome = forward.To(p, replica)
		// It may have had no members before.
		return r.NoteRestore(ctx, p)
	})
	return p, outcome, err
}
