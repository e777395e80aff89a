package ledger

import (
	"context"
	"slices"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/policy/placement"
)

// Cached is what a cache has reserved on the backend, or the zero value.
func (b Backend) Cached(cache string) api.CacheReservation {
	for _, held := range b.Status.Caches {
		if held.Cache == cache {
			return held
		}
	}
	return api.CacheReservation{}
}

// FreeFor is the largest share that a cache could have on the backend.
func (b Backend) FreeFor(cache string) placement.Bytes {
	held, room := b.Cached(cache), b.Room()
	room.Stored -= placement.Bytes(held.Size.Value())
	return room.Space()
}

// ReserveCache sets space aside for a share that is about to be recorded.
func (l Ledger) ReserveCache(ctx context.Context, b Backend, want api.CacheReservation) error {
	err := l.change(ctx, b, func(book Book) (bool, error) {
		b := book.(Backend)
		held := b.Cached(want.Cache)
		if held.UID == want.UID && held.Size.Cmp(want.Size) >= 0 {
			return false, nil
		}
		if b.FreeFor(want.Cache) < placement.Bytes(want.Size.Value()) {
			return false, ErrStale
		}
		if err := l.checkNeighbours(ctx, b, placement.Bytes(want.Size.Value()-held.Size.Value())); err != nil {
			return false, err
		}
		b.setCached(want.Cache, want)
		return true, nil
	})
	if apierrors.IsNotFound(err) {
		return ErrStale
	}
	return err
}

// SettleCache makes a cache's reservation the size of the share that it records.
//
// A second controller may take back a reservation whose share is about to be
// recorded. That is put right by the next call, whether or not it then fits:
// a cache holds nothing that cannot be fetched again.
func (l Ledger) SettleCache(ctx context.Context, b Backend, cache string) error {
	return client.IgnoreNotFound(l.change(ctx, b, func(book Book) (bool, error) {
		b, p := book.(Backend), &api.CachePlacement{}
		if err := l.Live.Get(ctx, client.ObjectKey{Name: cache}, p); client.IgnoreNotFound(err) != nil {
			return false, err
		}
		settled := b.CacheSettled(cache, p)
		b.setCached(cache, b.owedTo(p))
		return !settled, nil
	}))
}

// CacheSettled reports whether the backend has exactly what a cache needs. p is its
// placement, or nil if it has none.
func (b Backend) CacheSettled(cache string, p *api.CachePlacement) bool {
	held, owed := b.Cached(cache), b.owedTo(p)
	return held.UID == owed.UID && held.Size.Equal(owed.Size)
}

func (b Backend) owedTo(p *api.CachePlacement) api.CacheReservation {
	if p != nil {
		for _, share := range p.Status.Shares {
			if share.Backend == b.Name {
				return api.CacheReservation{Cache: p.Name, UID: p.UID, Size: share.Size}
			}
		}
	}
	return api.CacheReservation{}
}

func (b Backend) setCached(cache string, r api.CacheReservation) {
	b.Status.Caches = slices.DeleteFunc(b.Status.Caches, func(held api.CacheReservation) bool { return held.Cache == cache })
	if !r.Size.IsZero() {
		b.Status.Caches = append(b.Status.Caches, r)
	}
}
