package controllers

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/policy/placement"
)

const inDoubtWords = "its record has gone back in time, and any of its replicas may have the newest data. Bring back the nodes of them all."

// A finding is what keeps a node from stopping, for one volume or for all.
type finding struct {
	// holds says why it may not stop, or is empty. It names one volume.
	holds string
	// copying is set if that ends by itself, once a copy has been made.
	copying bool
	// reliesOn are the nodes whose replicas stand in for this one's.
	reliesOn []string
}

// inquire looks at all that a node stores. Before a removal it also waits for the replacements that can be made.
func (r *guardReconciler) inquire(ctx context.Context, from client.Reader, node string, removal bool) (all finding, err error) {
	var placements api.VolumePlacementList
	if err := from.List(ctx, &placements, client.HasLabels{api.NodeLabel(node)}, client.UnsafeDisableDeepCopy); err != nil {
		return all, err
	}
	// The cache lists in no fixed order, and the message must not flicker.
	slices.SortFunc(placements.Items, func(a, b api.VolumePlacement) int { return cmp.Compare(a.Name, b.Name) })
	s := inquiry{cluster: r.cluster, from: from, node: node, removal: removal, marks: map[string]placement.Stay{}}
	var stuck, copying []string
	for i := range placements.Items {
		found, err := s.about(ctx, &placements.Items[i])
		switch {
		case err != nil:
			return all, err
		case found.copying:
			copying = append(copying, found.holds)
		case found.holds != "":
			stuck = append(stuck, found.holds)
		}
		all.reliesOn = append(all.reliesOn, found.reliesOn...)
	}
	all.reliesOn = slices.Compact(slices.Sorted(slices.Values(all.reliesOn)))
	// What needs a person comes first.
	if holds := slices.Concat(stuck, copying); len(holds) > 0 {
		all.holds, all.copying = holds[0], len(copying) > 0
		if len(holds) > 1 {
			all.holds += fmt.Sprintf(" The drain waits for %d volumes in all.", len(holds))
		}
	}
	return all, nil
}

// An inquiry is one look at a node. It reads each other node, and the backends, at most once.
type inquiry struct {
	cluster
	from     client.Reader
	node     string
	removal  bool
	marks    map[string]placement.Stay
	surveyed survey
}

func (s *inquiry) about(ctx context.Context, p *api.VolumePlacement) (finding, error) {
	replicas, err := s.replicasOf(ctx, p)
	here := those(replicas, func(each replica) bool { return each.Node == s.node })
	if err != nil || len(here) == 0 {
		return finding{}, err
	}
	kept, keptHere := s.aboutCuts(p, replicas), slices.ContainsFunc(here, func(each replica) bool { return isMember(p, each.Backend) })
	switch {
	case kept.holds != "", kube.Deleting(p) && p.Spec.Erase, lost(p):
		return kept, nil
	case p.Status.InDoubt:
		return finding{holds: fmt.Sprintf("%s has a replica of %s: %s", s.node, titleOf(p), inDoubtWords)}, nil
	case p.RecordMissing():
		return finding{holds: fmt.Sprintf("%s has a replica of %s, whose VolumePlacement does not say who has the data. Run sluice recover.", s.node, titleOf(p))}, nil
	case !keptHere, dataLost(p) != nil:
		return kept, nil
	}
	safe := safeBeside(p, replicas, s.node)
	if len(safe) == 0 {
		return s.aboutLastCopy(ctx, p, replicas)
	}
	if s.removal && len(safe) < copiesOf(p) && slices.ContainsFunc(here, func(each replica) bool { return each.planned() && each.inSync() }) {
		if found, err := s.aboutReplacement(ctx, p, replicas); found.holds != "" || err != nil {
			return found, err
		}
	}
	return finding{reliesOn: append(kept.reliesOn, unlessEmpty(safe[0].Node)...)}, nil
}

// replicasOf is observe, with the Nodes as the inquiry's reader has them.
func (s *inquiry) replicasOf(ctx context.Context, p *api.VolumePlacement) ([]replica, error) {
	replicas, err := s.observe(ctx, p)
	for i, each := range replicas {
		if _, known := s.marks[each.Node]; !known {
			if s.marks[each.Node], err = markOn(ctx, s.from, each.Node); err != nil {
				return nil, err
			}
		}
		replicas[i].mark = s.marks[each.Node]
	}
	return replicas, err
}

// aboutCuts holds the node for a copy that can be finished only from there. A new replica has no cuts.
func (s *inquiry) aboutCuts(p *api.VolumePlacement, replicas []replica) (found finding) {
	for _, request := range p.Spec.Cuts {
		i := slices.IndexFunc(p.Status.Cuts, func(cut api.Cut) bool { return cut.UID == request.UID })
		if i < 0 {
			continue
		}
		locations := locationsOf(&p.Status.Cuts[i], p)
		if !slices.ContainsFunc(locations, func(at api.CutLocation) bool { return at.Node == s.node }) {
			continue
		}
		others := those(replicas, func(each replica) bool {
			return each.Node != s.node && !each.down() && each.mark == placement.Staying &&
				slices.ContainsFunc(locations, func(at api.CutLocation) bool { return at.Backend == each.Backend })
		})
		if len(others) == 0 {
			return finding{copying: true, holds: fmt.Sprintf("%s has the last copy of %s as it was when %s was asked for. The drain goes on once that is whole.",
				s.node, titleOf(p), request.For)}
		}
		found.reliesOn = append(found.reliesOn, others[0].Node)
	}
	return found
}

func (s *inquiry) aboutLastCopy(ctx context.Context, p *api.VolumePlacement, replicas []replica) (finding, error) {
	var others []string
	for _, each := range those(replicas, func(each replica) bool { return each.Node != s.node }) {
		others = append(others, each.Backend+" "+whyUnsafe(p, each))
	}
	last := fmt.Sprintf("%s has the last in-sync replica of %s: %s. ", s.node, titleOf(p), cmp.Or(strings.Join(others, ", "), "there is no other"))
	switch {
	case kube.Deleting(p):
		return finding{holds: last + "Its VolumePlacement has been deleted, so no copy can be made. Delete the " + keptBy(p) + " to erase the data."}, nil
	case !slices.ContainsFunc(replicas, replica.inSync):
		return finding{holds: last + "No copy can be made until its backend is Ready again. Mend that, or add --disable-eviction to the drain and keep the disk."}, nil
	}
	if !s.catchingUp(replicas) {
		if refusal, err := s.whyNoRoom(ctx, p, replicas); refusal != "" || err != nil {
			return finding{holds: last + "No copy can be made: " + refusal + " Or uncordon another node, or add --disable-eviction to a drain that is only for a reboot."}, err
		}
	}
	return finding{copying: true, holds: last + "The drain goes on once its copy on a node that stays is in sync."}, nil
}

// aboutReplacement lets the node go if there is no room, as the volume has a safe copy.
func (s *inquiry) aboutReplacement(ctx context.Context, p *api.VolumePlacement, replicas []replica) (finding, error) {
	if kube.Deleting(p) {
		return finding{}, nil
	}
	if !s.catchingUp(replicas) {
		if count(replicas, func(each replica) bool {
			return each.planned() && each.Node != s.node && each.stay() != placement.Departing
		}) >= copiesOf(p) {
			return finding{}, nil
		}
		if refusal, err := s.whyNoRoom(ctx, p, replicas); refusal != "" || err != nil {
			return finding{}, err
		}
	}
	return finding{copying: true, holds: fmt.Sprintf("%s is being removed, and has a replica of %s. The drain goes on once its replacement is in sync.", s.node, titleOf(p))}, nil
}

// catchingUp reports whether a replica is on its way to being safe.
func (s *inquiry) catchingUp(replicas []replica) bool {
	return slices.ContainsFunc(replicas, func(each replica) bool {
		return each.Node != s.node && each.state == api.ReplicaSyncing && !each.leaving() && each.mark == placement.Staying
	})
}

// whyNoRoom says why p's owner finds no place for one more replica, or is empty.
func (s *inquiry) whyNoRoom(ctx context.Context, p *api.VolumePlacement, replicas []replica) (_ string, err error) {
	if refusal := checkLocations(p, 1); refusal != nil {
		return refusal.Message, nil
	}
	if s.surveyed.taken.IsZero() {
		if s.surveyed, err = s.survey(ctx); err != nil {
			return "", err
		}
	}
	contract := contractOf(p, p.Spec.Contract)
	others, err := s.surveyed.destinations(p, contract, DefaultMoveOptions().Weights)
	if err != nil {
		return fmt.Sprintf("%.500v.", err), nil //nolint:nilerr // It is the tenant's fault, and is reported.
	}
	if _, refusal := placement.ChooseMore(contract, apartFrom(those(replicas, replica.planned), others), nil, 1); refusal != nil {
		return refusal.Message, nil
	}
	return "", nil
}

// safeBeside are the replicas that p can rely on if a node stops for good.
func safeBeside(p *api.VolumePlacement, replicas []replica, node string) []replica {
	return those(replicas, func(each replica) bool { return each.Node != node && whyUnsafe(p, each) == "" })
}

// whyUnsafe says why a replica cannot be relied on, in words that follow its backend's name, or is empty.
func whyUnsafe(p *api.VolumePlacement, each replica) string {
	switch {
	case each.mark != placement.Staying:
		return each.mark.Words()
	case !each.inSync():
		return each.why
	case each.leaving():
		return "is being given up"
	case slices.ContainsFunc(p.Status.Unreachable, func(u api.Unreachable) bool { return u.Backend == each.Backend }):
		return "cannot be reached"
	}
	return ""
}

// titleOf names a placement as its user knows it.
func titleOf(p *api.VolumePlacement) string {
	switch snapshot := p.Spec.Snapshot; {
	case snapshot != nil && snapshot.Name != "":
		return "the snapshot " + snapshot.Namespace + "/" + snapshot.Name
	case p.Spec.Claim != nil:
		return fmt.Sprintf("%v (%s)", claimKey(p), p.Name)
	}
	return p.Name
}
