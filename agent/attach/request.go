package attach

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/sluice-storage/sluice/agent/record"
	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/dataplane"
)

// A placement's requests are those of readers, or that of one writer. Each is added by
// compare-and-swap, before the attach, and only once all that conflict are dead nodes'.
// A node that is wrongly taken for dead is kept from the data by the write epoch.

// tryShare attaches a ReadOnlyMany volume. Its request stays after a failure, until Detach.
func (a *Attacher) tryShare(ctx context.Context, name string, access api.Access) error {
	if err := a.requestLocks.Lock(ctx, name); err != nil {
		return err
	}
	defer a.requestLocks.Unlock(name)
	// A dead device stays until it is replaced, so that its number goes to no other volume.
	v := a.volume(name)
	if status, ok := a.Engines.ReaderStatus(name); ok {
		a.announceReader(v, status)
	}
	p, err := a.ask(ctx, name, access)
	if err != nil {
		return err
	}
	asked := record.Request(p, a.Record.Node).Access
	// Recovery after a dead writer is brief, and must not wait for a writer's floor.
	if asked == access {
		if err := checkGranted(p, a.Record.Node); err != nil {
			return err
		}
	}
	if asked == api.AccessWrite {
		return a.tryAttach(ctx, name)
	}
	if err := a.stopWriter(ctx, v); err != nil {
		return err
	}
	return a.startReader(ctx, v, p)
}

// ask files this node's request. A reader asks to write if the volume is not sealed.
func (a *Attacher) ask(ctx context.Context, name string, access api.Access) (*api.VolumePlacement, error) {
	var dead []api.Request
	p, err := a.Record.Update(ctx, name, func(p *api.VolumePlacement) (err error) {
		if err := errors.Join(record.Attachable(p), checkUsable(p)); err != nil {
			return err
		}
		if err := a.checkReadable(ctx, p); err != nil {
			return err
		}
		asked := access
		if !record.Sealed(p) {
			asked = api.AccessWrite
		}
		if _, err := a.deadHolder(ctx, p); err != nil {
			return err
		}
		dead = conflicts(p, a.Record.Node, asked)
		if err := a.checkDead(ctx, p, dead); err != nil {
			return err
		}
		if access == api.AccessRead && p.Status.Contents != api.ContentsInUse {
			return errNeverFilled
		}
		for _, request := range dead {
			record.DropRequest(p, request.Node)
		}
		return a.putRequest(p, asked)
	})
	if err == nil && len(dead) > 0 && dead[0].Access == api.AccessRead {
		var nodes []string
		for _, request := range dead {
			nodes = append(nodes, request.Node)
		}
		a.Events.Warn(name, "TakenOver", fmt.Sprintf("Node %s has taken the volume for writing from the readers on %.200s, which stopped answering.", a.Record.Node, strings.Join(nodes, ", ")))
	}
	return p, err
}

// conflicts returns the other nodes' requests that cannot stand beside one for this access.
func conflicts(p *api.VolumePlacement, node string, access api.Access) []api.Request {
	return slices.DeleteFunc(slices.Clone(p.Status.Requests), func(r api.Request) bool {
		return r.Node == node || r.Access == api.AccessRead && access == api.AccessRead
	})
}

func onlyWriter(p *api.VolumePlacement, node string) bool {
	request := record.Request(p, node)
	return request != nil && request.Access == api.AccessWrite && len(p.Status.Requests) == 1
}

// checkDead stops at the first node that lives, so that a wait for many costs no more than one for one.
func (a *Attacher) checkDead(ctx context.Context, p *api.VolumePlacement, requests []api.Request) error {
	for i, request := range requests {
		verdict, err := a.Nodes.Judge(ctx, request.Node)
		switch {
		case err != nil:
			return err
		case verdict.Dead:
		case request.Access == api.AccessWrite:
			return waitForHolder(p, request.Node, request.Since)
		default:
			return waitForReaders(requests[i:])
		}
	}
	return nil
}

func (a *Attacher) putRequest(p *api.VolumePlacement, access api.Access) error {
	if request := record.Request(p, a.Record.Node); request != nil && request.Access == access {
		return nil
	}
	if record.DropRequest(p, a.Record.Node); len(p.Status.Requests) >= api.MaxRequests {
		return errTooMany
	}
	p.Status.Requests = append(p.Status.Requests, api.Request{Node: a.Record.Node, ID: rand.Text(), Access: access, Since: metav1.NewTime(a.Now())})
	return nil
}

// checkGranted lets a volume with no floor be used while the controller is away.
func checkGranted(p *api.VolumePlacement, node string) error {
	switch grant := record.Answer(p, node); {
	case !hasFloor(p.Spec.Contract):
	case grant == nil:
		return errUnanswered
	case grant.Refusal != "":
		return waitForRoom(grant.Refusal)
	}
	return nil
}

// ReconcileRequest keeps this node's request for a ReadOnlyMany volume in step with
// the pods here, and a reader's engine in step with the placement.
func (a *Attacher) ReconcileRequest(ctx context.Context, name string) (time.Duration, error) {
	p := a.Cached(name)
	if p != nil && !p.Spec.ReadOnlyMany {
		return 0, nil
	}
	if !a.requestLocks.TryLock(name) {
		return busyPoll, nil
	}
	defer a.requestLocks.Unlock(name)

	listed := p != nil && record.Request(p, a.Record.Node) != nil
	status, attached := a.workload(name)
	if (!attached || status.ReadOnly) && (attached || listed) && !a.Staged(name) {
		if err := a.stopReader(ctx, a.volume(name)); err != nil {
			return 0, err
		}
		return 0, a.Record.Withdraw(ctx, name)
	}
	if !attached {
		if listed {
			return workPoll, nil
		}
		return 0, nil
	}

	var again time.Duration
	if status.ReadOnly {
		again = a.announceReader(a.volume(name), status)
	}
	if ended(status) {
		return workPoll, nil
	}
	if !listed {
		var err error
		if p, err = a.restoreRequest(ctx, status); errors.Is(err, record.ErrGone) {
			return again, nil
		} else if err != nil {
			return 0, err
		}
		// Without a request this node may hear of no change.
		if p.Spec.ReadOnlyMany && record.Request(p, a.Record.Node) == nil {
			again = workPoll
		}
	}
	if status.ReadOnly {
		return again, a.keepReading(ctx, a.volume(name), p, status)
	}
	return again, nil
}

// restoreRequest puts back the request of a node that was taken for dead, if what it has is still good.
func (a *Attacher) restoreRequest(ctx context.Context, status dataplane.Status) (*api.VolumePlacement, error) {
	return a.Record.Update(ctx, status.Volume, func(p *api.VolumePlacement) error {
		access, epoch := api.AccessWrite, p.Status.Epoch
		if status.ReadOnly {
			access, epoch = api.AccessRead, p.Status.WriteEpoch
		}
		if !p.Spec.ReadOnlyMany || uint64(epoch) != status.Epoch || len(conflicts(p, a.Record.Node, access)) > 0 || len(p.Status.Requests) >= api.MaxRequests {
			return nil
		}
		return a.putRequest(p, access)
	})
}
