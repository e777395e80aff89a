package attach

import (
	"cmp"
	"context"
	"crypto/rand"
	"slices"
	"strings"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/sluice-storage/sluice/agent/record"
	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/dataplane"
	"github.com/sluice-storage/sluice/internal/volume"
)

// request is this node's entry among a ReadOnlyMany volume's requests.
//
// Those are all readers', or are one writer's. Each is added by
// compare-and-swap, before the attach, and only once all that conflict are dead nodes'.
// A node that is wrongly taken for dead is kept from the data by the write epoch.
type request struct{ *localVolume }

// file makes the request. A reader asks to write if the volume is not sealed.
func (r request) file(ctx context.Context, access api.Access) (*api.VolumePlacement, error) {
	var dead []api.Request
	p, err := r.Record.Update(ctx, r.name, func(p *api.VolumePlacement) (err error) {
		if err := cmp.Or(record.Attachable(p), checkUsable(p), r.Record.CheckEntitled(p)); err != nil {
			return err
		}
		if err := r.checkReadable(ctx, p); err != nil {
			return err
		}
		asked := access
		if !volume.Sealed(p) {
			asked = api.AccessWrite
		}
		if _, err := r.deadWriter(ctx, p); err != nil {
			return err
		}
		dead = conflicts(p, r.Record.Node, asked)
		if err := r.checkDead(ctx, p, dead); err != nil {
			return err
		}
		if access == api.AccessRead && p.Status.Contents != api.ContentsInUse {
			return errNeverFilled
		}
		for _, other := range dead {
			volume.DropRequest(p, other.Node)
		}
		return r.put(p, asked)
	})
	if err == nil && len(dead) > 0 && dead[0].Access == api.AccessRead {
		var nodes []string
		for _, other := range dead {
			nodes = append(nodes, other.Node)
		}
		r.warn("TakenOver", "Node %s has taken the volume for writing from the readers on %.200s, which stopped answering.", r.Record.Node, strings.Join(nodes, ", "))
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
	own := volume.Request(p, node)
	return own != nil && own.Access == api.AccessWrite && len(p.Status.Requests) == 1
}

// checkDead stops at the first node that lives, so that a wait for many costs no more than one for one.
func (r request) checkDead(ctx context.Context, p *api.VolumePlacement, requests []api.Request) error {
	for i, other := range requests {
		verdict, err := r.Nodes.Judge(ctx, other.Node)
		switch {
		case err != nil:
			return err
		case verdict.Dead:
		case other.Access == api.AccessWrite:
			return waitForHolder(p, other.Node, other.Since)
		default:
			return waitForReaders(requests[i:])
		}
	}
	return nil
}

func (r request) put(p *api.VolumePlacement, access api.Access) error {
	if own := volume.Request(p, r.Record.Node); own != nil && own.Access == access {
		return nil
	}
	if volume.DropRequest(p, r.Record.Node); len(p.Status.Requests) >= api.MaxRequests {
		return errTooMany
	}
	p.Status.Requests = append(p.Status.Requests, api.Request{Node: r.Record.Node, ID: rand.Text(), Access: access, Since: metav1.NewTime(r.Now())})
	return nil
}

// checkGranted lets a volume with no floor be used while the controller is away.
func checkGranted(p *api.VolumePlacement, node string) error {
	switch grant := volume.Answer(p, node); {
	case !hasFloor(p.Spec.Contract):
	case grant == nil:
		return errUnanswered
	case grant.Refusal != "":
		return waitForRoom(grant.Refusal)
	}
	return nil
}

// restore puts back the request of a node that was taken for dead, if what it has is still good.
func (r request) restore(ctx context.Context, status dataplane.Status) (*api.VolumePlacement, error) {
	return r.Record.Update(ctx, r.name, func(p *api.VolumePlacement) error {
		access, epoch := api.AccessWrite, p.Status.Epoch
		if status.ReadOnly {
			access, epoch = api.AccessRead, p.Status.WriteEpoch
		}
		if !p.Spec.ReadOnlyMany || uint64(epoch) != status.Epoch || len(conflicts(p, r.Record.Node, access)) > 0 || len(p.Status.Requests) >= api.MaxRequests {
			return nil
		}
		return r.put(p, access)
	})
}
