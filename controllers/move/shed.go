package move

import (
	"cmp"
	"context"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/controllers/auction"
	"github.com/sluice-storage/sluice/controllers/inventory"
	"github.com/sluice-storage/sluice/internal/admission"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/ledger"
	"github.com/sluice-storage/sluice/internal/policy/hotspot"
	"github.com/sluice-storage/sluice/internal/policy/placement"
	"github.com/sluice-storage/sluice/internal/volume"
)

// surveyLasts is how old a view of the destinations may be. The volume's owner
// checks their room again.
const surveyLasts = time.Second

// A sheddable is a volume that is sound and still, so that it can be copied.
type sheddable struct {
	// p is the cache's own.
	p    *api.VolumePlacement
	load hotspot.Volume
	set  []placement.Backend
}

// shed orders the copies that the policy asks of b.
func (r *reconciler) shed(ctx context.Context, b *api.StorageBackend, moves traffic) (time.Duration, error) {
	waiting, err := placementsAwaitingRoom.List(ctx, r, b.Name)
	if err != nil || b.Status.Shedding.CrowdedSince == nil && len(waiting) == 0 {
		return 0, err
	}
	source := asEnd(b, admission.Room(b, ""), moves)
	if rest := time.Until(source.LastCopy.Add(r.options.Cooldown)); rest > 0 || source.Copying {
		return max(rest, 0), nil
	}
	volumes, err := r.sheddables(ctx, b, waiting)
	if err != nil || len(volumes) == 0 || !r.hasSlot(moves, b.Name) {
		return lookAgain, err
	}
	early := time.Until(source.CrowdedSince.Add(r.options.MoveAfter))
	if early > 0 && !slices.ContainsFunc(volumes, func(v sheddable) bool { return v.load.ReadOnly }) {
		return min(early, lookAgain), nil
	}
	if time.Since(r.surveyed.Taken) > surveyLasts {
		if r.surveyed, err = inventory.TakeSurvey(ctx, r); err != nil {
			return 0, err
		}
	}
	copies := r.copiesFor(source, volumes, moves)
	for _, v := range volumes {
		move, memory := moveOf(b.Name, v.p.Name, copies)
		if move == nil || !r.hasSlot(moves, endsOf(move)...) {
			continue
		}
		p := v.p.DeepCopy()
		auction.Remember(p, memory)
		if err := r.order(ctx, p, move, moves); err != nil {
			return 0, err
		}
	}
	return lookAgain, nil
}

func asEnd(b *api.StorageBackend, room placement.Room, moves traffic) hotspot.Backend {
	s := b.Status.Shedding
	return hotspot.Backend{
		Backend:      admission.Bidder(b, room),
		CrowdedSince: kube.TimeOf(s.CrowdedSince), Copying: s.Copying || moves.at(b.Name) > 0, LastCopy: kube.TimeOf(s.LastCopy),
	}
}

// copiesFor asks first for copies in zones that their volumes are not in yet.
func (r *reconciler) copiesFor(source hotspot.Backend, volumes []sheddable, moves traffic) []hotspot.Copy {
	var backends []hotspot.Backend
	for i := range r.surveyed.Backends {
		// A bucket's use is not measured, so nothing says that it has time to spare.
		if b := &r.surveyed.Backends[i]; b.Spec.S3 == nil && r.hasSlot(moves, b.Name) {
			backends = append(backends, asEnd(b, r.surveyed.Views[i].Room, moves))
		}
	}
	rng := rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64()))
	for _, newZone := range []bool{true, false} {
		loads := make([]hotspot.Volume, len(volumes))
		for i, v := range volumes {
			loads[i] = v.load
			loads[i].Allows = r.allows(v, newZone)
		}
		if copies := r.options.Shed(time.Now(), source, loads, backends, rng); len(copies) > 0 {
			return copies
		}
	}
	return nil
}

// allows returns the test of whether a copy keeps v's contract.
func (r *reconciler) allows(v sheddable, newZone bool) func(add, remove string) bool {
	contract := inventory.Contract(v.p, v.p.Spec.Contract)
	destinations := sync.OnceValue(func() map[string]placement.Backend {
		// A selector that is not valid allows none.
		all, _ := r.surveyed.Confined().Destinations(v.p, contract, r.options.Weights)
		byName := make(map[string]placement.Backend, len(all))
		for _, b := range all {
			byName[b.Name] = b
		}
		return byName
	})
	return func(add, remove string) bool {
		to, matches := destinations()[add]
		staying, attaches := inventory.Without(v.set, remove), 1
		if remove != "" {
			attaches = volume.AttachesOn(v.p.Spec.Grants, remove)
		}
		return matches && placement.CanAdd(contract.Carrying(attaches), staying, to) &&
			(!newZone || !placement.SharesZone(staying, to.Site)) &&
			(remove == "" || placement.CanBecome(contract, v.set, append(staying, to)))
	}
}

// moveOf gathers one volume's copies into an order, or returns nil if it has none.
func moveOf(source, volume string, copies []hotspot.Copy) (move *api.Move, memory hotspot.Memory) {
	for _, each := range copies {
		if each.Volume != volume {
			continue
		}
		if move == nil {
			move = &api.Move{Cause: api.MoveCauseLoad, From: source, KeepSource: true, Why: each.Why}
		}
		move.To, move.KeepSource, memory = append(move.To, each.To), move.KeepSource && !each.Move, each.Memory
	}
	return move, memory
}

// sheddables are b's busiest volumes, those with its largest floors, and those
// whose readers wait for it. However many it holds, they are few.
func (r *reconciler) sheddables(ctx context.Context, b *api.StorageBackend, waiting []api.VolumePlacement) ([]sheddable, error) {
	names := append(auction.Busiest(b), largestFloors(b)...)
	for i := range waiting {
		names = append(names, waiting[i].Name)
	}
	slices.Sort(names)
	var volumes []sheddable
	for _, name := range slices.Compact(names) {
		p := &api.VolumePlacement{}
		if err := r.Get(ctx, kube.Named(name), p, client.UnsafeDisableDeepCopy); client.IgnoreNotFound(err) != nil {
			return nil, err
		}
		replicas, err := inventory.Replicas(ctx, r, p)
		if err != nil {
			return nil, err
		}
		settled := replicas.Where(volume.Replica.Settled)
		if settled.On(b.Name) == nil || p.Spec.Move != nil || volume.Deleting(p) || len(replicas.Lagging()) > 0 || inventory.CheckLocations(p, 1) != nil {
			continue
		}
		bidders, err := auction.Bidders(ctx, r, p, replicas, r.options.Weights)
		if err != nil {
			return nil, err
		}
		set, err := inventory.Backends(ctx, r, p, settled)
		if err != nil {
			return nil, err
		}
		volumes = append(volumes, sheddable{p, auction.Load(p, bidders, p.Spec.Grants), set})
	}
	return volumes, nil
}

func largestFloors(b *api.StorageBackend) []string {
	rates := admission.Rates(b)
	rate := func(held api.Reservation) placement.BytesPerSecond {
		return admission.Rate(rates, admission.Booking(&held).Resources)
	}
	floors := slices.DeleteFunc(slices.Clone(b.Status.Reservations), func(held api.Reservation) bool { return rate(held) <= 0 })
	slices.SortFunc(floors, func(x, y api.Reservation) int { return cmp.Compare(rate(y), rate(x)) })
	return ledger.Volumes(floors[:min(len(floors), api.MaxBusiest)])
}

// awaitsRoom names p's backends if some reader fits on none of them.
func awaitsRoom(p *api.VolumePlacement) []string {
	if !slices.ContainsFunc(p.Spec.Grants, volume.WaitsForRoom) {
		return nil
	}
	return volume.Backends(p)
}
