package hotspot

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/sluice-storage/sluice/internal/policy/bidding"
)

// A Copy is a new replica to make.
type Copy struct {
	Volume, To string
	// Move is set if the source's replica is to go once the new one is in sync.
	Move bool
	// Why is a sentence for an event.
	Why string
	// Memory is to be stored with the volume if the copy is begun.
	Memory Memory
}

// Rep is the paper's Rep(n, max) as it stands. A crowded source copies the
// volumes that make up the busier half of its load, and gives up its own
// replica of those that may have no more.
//
// The volumes are the source's busiest, in any order. The backends are all that could take a replica.
func (c Config) Rep(now time.Time, source Backend, volumes []Volume, backends []Backend, rng *rand.Rand) []Copy {
	if !c.Crowded(source.Backend) || c.resting(now, source) {
		return nil
	}
	r := round{c, now, source, slices.Clone(backends), rng}
	var copies []Copy
	rest := source.Load.Peak() / 2
	for _, v := range busiest(source.Name, volumes) {
		copies = append(copies, r.copy(v, func(Volume, Backend, bool) bool { return true })...)
		if rest -= r.own(v).Load.Peak(); rest <= 0 {
			break
		}
	}
	return copies
}

// Shed is Rep without the copies that would not help or would be undone, and
// is what the controller runs. A volume that it passes over gives its turn to
// the next busiest, as does one that is unsettled. It also answers readers that
// are refused by a backend that is not crowded.
func (c Config) Shed(now time.Time, source Backend, volumes []Volume, backends []Backend, rng *rand.Rand) []Copy {
	if c.resting(now, source) {
		return nil
	}
	r := round{c, now, source, slices.Clone(backends), rng}
	var copies []Copy
	rest := source.Load.Peak() / 2
	for _, v := range busiest(source.Name, volumes) {
		own := r.own(v)
		if len(v.Unsettled) > 0 || v.Waiting == 0 && (rest <= 0 || !c.crowds(own)) {
			continue
		}
		if made := r.copy(v, r.worthwhile); len(made) > 0 {
			copies, rest = append(copies, made...), rest-own.Load.Peak()
		}
	}
	return copies
}

// A round is one source's turn to shed. Its loads follow the moves that it has decided on.
type round struct {
	Config
	now      time.Time
	source   Backend
	backends []Backend
	rng      *rand.Rand
}

func (r *round) own(v Volume) bidding.Offer {
	own := v.Replicas[v.on(r.source.Name)]
	own.Backend = r.source.Backend
	return own
}

// copy moves the source's replica of a volume, or adds up to Copies of them.
func (r *round) copy(v Volume, worthwhile func(v Volume, to Backend, move bool) bool) []Copy {
	own := r.own(v)
	count, removed := min(r.Copies, v.Max-len(v.Replicas)-len(v.Unsettled)), ""
	move := !v.ReadOnly || count <= 0
	if move {
		count, removed = 1, r.source.Name
	}
	var copies []Copy
	for range count {
		to := r.choose(r.backends, r.rng,
			func(b Backend) bool { return r.accepts(b.Backend, v, own) && worthwhile(v, b, move) },
			func(b Backend) bool { return v.allows(b.Name, removed) })
		if to == nil {
			break
		}
		copies = append(copies, Copy{
			Volume: v.Name, To: to.Name, Move: move, Why: r.explain(v, own), Memory: r.afterCopy(r.now, v.Memory, move),
		})
		v.Unsettled = append(slices.Clip(v.Unsettled), to.Name)
		if move {
			to.Load, r.source.Load = to.Load.Plus(own.Load), r.source.Load.Minus(own.Load)
		}
	}
	return copies
}

func (r *round) worthwhile(v Volume, to Backend, move bool) bool {
	if move {
		return r.worthMoving(v, to)
	}
	return r.worthAdding(v, to)
}

// worthMoving asks that the crowding has lasted, that the volume has rested,
// and that it will not crowd the destination, whose report is up to date.
func (r *round) worthMoving(v Volume, to Backend) bool {
	own, since := r.own(v), r.source.CrowdedSince
	return r.crowds(own) && !since.IsZero() && r.now.Sub(since) >= r.MoveAfter &&
		r.now.Sub(v.Memory.ChangedAt) >= r.backoff(v.Memory) &&
		!r.resting(r.now, to) && !r.Crowded(with(to.Backend, own.Load))
}

// worthAdding asks that a reader would use the new replica, and has no other to go to.
func (r *round) worthAdding(v Volume, to Backend) bool {
	if v.Waiting > 0 {
		return len(v.Unsettled) < v.Waiting
	}
	own := r.own(v)
	hasOther := slices.ContainsFunc(v.Replicas, func(o bidding.Offer) bool {
		return o.Backend.Name != r.source.Name && r.draws(v.Request, own, o, gainToTransfer)
	})
	// Each copy is for a reader of its own, and one reader can stay.
	return !hasOther && len(v.Unsettled) < max(own.Readers-1, 1) && r.draws(v.Request, own, bidding.Offer{Backend: to.Backend}, gainToCopy)
}

// busiest returns the volumes that load a backend or wait for it, the heaviest first.
func busiest(backend string, volumes []Volume) []Volume {
	load := func(v Volume) bidding.BytesPerSecond {
		if i := v.on(backend); i >= 0 {
			return v.Replicas[i].Load.Peak() + v.Request.Floor*bidding.BytesPerSecond(v.Waiting)
		}
		return 0
	}
	volumes = slices.DeleteFunc(slices.Clone(volumes), func(v Volume) bool { return load(v) == 0 })
	slices.SortFunc(volumes, func(a, b Volume) int { return cmp.Or(cmp.Compare(load(b), load(a)), cmp.Compare(a.Name, b.Name)) })
	return volumes
}

func (c Config) explain(v Volume, own bidding.Offer) string {
	switch b := own.Backend; {
	case v.Waiting > 0:
		return fmt.Sprintf("no replica has room for another floor of %v (readers waiting: %d)", v.Request.Floor, v.Waiting)
	case overbooked(b, c.HeadroomPercent) && own.Load.Reserved > 0:
		return fmt.Sprintf("%s has under %d%% left: %v of %v is reserved, %v of it by this volume",
			b.Name, c.HeadroomPercent, b.Load.Reserved, b.Reservable, own.Load.Reserved)
	default:
		return fmt.Sprintf("%s has under %d%% left: %v of %v is in use, %v of it by this volume",
			b.Name, c.HeadroomPercent, b.Load.Measured, b.Bandwidth, own.Load.Measured)
	}
}
