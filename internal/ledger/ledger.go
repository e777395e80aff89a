// Package ledger keeps the reservations in the status of each StorageBackend and
// QoSQuota.
//
// A volume and its reservations are in different objects, and no write covers
// two. These rules keep them exact whenever a controller dies, and however many
// run at once:
//
//  1. A reservation is taken or raised by compare-and-swap on its book, if it fits
//     beside all that are there. So no book is over-committed.
//  2. It is stamped with the placement's UID and generation. The replica or the
//     new contract then comes by a compare-and-swap that ends that very generation.
//  3. It is lowered or given back only when that generation has ended, and to
//     what the placement needs then. Whoever wants more after that must stamp it
//     anew, which defeats a release under way. So no volume lacks its reservation.
package ledger

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/util/wait"
	"k8s.io/client-go/util/retry"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/admission"
	"github.com/sluice-storage/sluice/internal/policy/placement"
)

var (
	// ErrStale means that a choice was made from a view that no longer holds.
	ErrStale = errors.New("the room has changed since it was chosen")
	// ErrClaimable means that a reservation may yet be used. End the placement's
	// generation, and settle it again.
	ErrClaimable = errors.New("the reservation belongs to the placement's current generation")
)

var contention = wait.Backoff{Steps: 8, Duration: 5 * time.Millisecond, Factor: 1.5, Jitter: 1}

// Ledger takes and gives back reservations.
type Ledger struct {
	// Live must not be a cache.
	Live   client.Reader
	Status client.SubResourceWriter
	// Tenant has the allowance that reservations on backends must keep to.
	Tenant admission.Tenant
}

// Reserve sets next aside for a change that is to be made to p as it is now,
// and keeps what p needs until then.
func (l Ledger) Reserve(ctx context.Context, book Book, p *api.VolumePlacement, next placement.Booking) error {
	if err := l.checkDevice(ctx, book, p, next); err != nil {
		return err
	}
	err := l.change(ctx, book, func(book Book) (bool, error) {
		old, hold := book.Owed(p), next
		if old != (placement.Booking{}) {
			hold = old.Covering(next)
		}
		if held := find(book, p.Name); held != nil {
			if held.UID != p.UID || held.Generation > p.Generation {
				return false, ErrStale
			}
			if held.Generation == p.Generation {
				if hold = hold.Covering(admission.Booking(held)); hold == admission.Booking(held) {
					return false, nil
				}
			}
		}
		// Only one of the contracts that it covers will hold, and the others have been admitted.
		asked := next
		if asked.Size = hold.Size; !book.admits(l.Tenant, p.Name, old, asked) {
			return false, ErrStale
		}
		more := placement.Footprint(hold.Size) - placement.Footprint(max(old.Size, sizeOf(book, p.Name)))
		if err := l.checkNeighbours(ctx, book, more); err != nil {
			return false, err
		}
		enter(book, p, p.Generation, hold)
		return true, nil
	})
	if apierrors.IsNotFound(err) {
		return ErrStale
	} else if err != nil {
		return err
	}
	return l.checkDevice(ctx, book, p, next)
}

// Settle makes a volume's reservation what its placement needs. That is mostly
// to lower it or give it back. It also enters what is missing from a backend
// that was removed by force and made again, whether or not that fits.
func (l Ledger) Settle(ctx context.Context, book Book, volume string) error {
	return client.IgnoreNotFound(l.change(ctx, book, func(book Book) (bool, error) {
		// The placement is read after the book, so it is no older than the stamp.
		p, err := l.placement(ctx, volume)
		if err != nil || Settled(book, volume, p) {
			return false, err
		}
		if held := find(book, volume); held != nil && p != nil && held.UID == p.UID && held.Generation >= p.Generation {
			return false, ErrClaimable
		}
		remove(book, volume)
		enterOwed(book, p)
		return true, nil
	}))
}

// Settled reports whether a book has exactly what a volume needs. p is its
// placement, or nil if it has none.
func Settled(book Book, volume string, p *api.VolumePlacement) bool {
	held := find(book, volume)
	if p == nil {
		return held == nil
	}
	if held == nil {
		return book.Owed(p) == placement.Booking{}
	}
	owed := book.Owed(p)
	return held.UID == p.UID && admission.Booking(held) == owed && held.Namespace == payer(p, owed)
}

// Count enters in a new quota the volumes that its namespace already has. Until
// then the quota admits no floor.
func (l Ledger) Count(ctx context.Context, quota Quota) error {
	return l.change(ctx, quota, func(book Book) (bool, error) {
		quota := book.(Quota)
		if quota.Counted() {
			return false, nil
		}
		var list api.VolumePlacementList
		if err := l.Live.List(ctx, &list, client.MatchingFields{"spec.claim.namespace": quota.Namespace}); err != nil {
			return false, err
		}
		quota.Status = api.QoSQuotaStatus{Used: &api.QuotaUsage{}}
		for i := range list.Items {
			enterOwed(quota, &list.Items[i])
		}
		return true, nil
	})
}

// change applies edit to the book as it is now, and writes it if edit says so.
func (l Ledger) change(ctx context.Context, book Book, edit func(Book) (bool, error)) error {
	key := client.ObjectKeyFromObject(book.object())
	err := retry.RetryOnConflict(contention, func() error {
		live := book.blank()
		if err := l.Live.Get(ctx, key, live.object()); err != nil {
			return err
		}
		if write, err := edit(live); err != nil || !write {
			return err
		}
		live.tally()
		return l.Status.Update(ctx, live.object())
	})
	if err != nil {
		return fmt.Errorf("changing the reservations in %s: %w", key.Name, err)
	}
	return nil
}

// placement returns nil if there is none of that name.
func (l Ledger) placement(ctx context.Context, name string) (*api.VolumePlacement, error) {
	var p api.VolumePlacement
	if err := l.Live.Get(ctx, client.ObjectKey{Name: name}, &p); err != nil {
		return nil, client.IgnoreNotFound(err)
	}
	return &p, nil
}

func find(book Book, volume string) *api.Reservation {
	entries := *book.entries()
	for i := range entries {
		if entries[i].Volume == volume {
			return &entries[i]
		}
	}
	return nil
}

func sizeOf(book Book, volume string) placement.Bytes {
	if held := find(book, volume); held != nil {
		return admission.Booking(held).Size
	}
	return 0
}

// enterOwed stamps with a generation that has ended, as no change waits on it.
func enterOwed(book Book, p *api.VolumePlacement) {
	if p != nil && book.Owed(p) != (placement.Booking{}) {
		enter(book, p, p.Generation-1, book.Owed(p))
	}
}

func enter(book Book, p *api.VolumePlacement, generation int64, booking placement.Booking) {
	remove(book, p.Name)
	entry := Entry(payer(p, booking), p.Name, booking)
	entry.UID, entry.Generation = p.UID, generation
	*book.entries() = append(*book.entries(), entry)
}

// payer is the namespace against whose allowance a booking counts, or "".
func payer(p *api.VolumePlacement, booking placement.Booking) string {
	if p.Spec.Claim == nil || !booking.HasFloor() {
		return ""
	}
	return p.Spec.Claim.Namespace
}

// Entry is a volume's booking as a book holds it, with no stamp.
func Entry(namespace, volume string, booking placement.Booking) api.Reservation {
	return api.Reservation{Namespace: namespace, Volume: volume, Soft: booking.Soft, ReadPercent: int32(booking.ReadPercent), Resources: toAPI(booking.Resources)}
}

func remove(book Book, volume string) {
	*book.entries() = slices.DeleteFunc(*book.entries(), func(r api.Reservation) bool { return r.Volume == volume })
}
