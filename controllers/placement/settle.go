package placement

import (
	"context"
	"errors"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/controllers/inventory"
	"github.com/sluice-storage/sluice/internal/ledger"
)

// settle makes the volume's reservations what it needs. p is nil if the cache
// has no such placement.
func (r *reconciler) settle(ctx context.Context, name string, p *api.VolumePlacement) error {
	books, err := r.booksOf(ctx, name, p)
	if err != nil {
		return err
	}
	for _, book := range books {
		if ledger.Settled(book, name, p) {
			continue
		}
		err := r.room.Ledger.Settle(ctx, book, name)
		if errors.Is(err, ledger.ErrClaimable) {
			if p == nil {
				return ledger.ErrStale
			}
			p.Spec.AbandonedAttempts++
			if err = r.Update(ctx, p); err == nil {
				err = r.room.Ledger.Settle(ctx, book, name)
			}
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// booksOf are the books that have a reservation for the volume, or should. One
// that does both may come twice.
func (r *reconciler) booksOf(ctx context.Context, name string, p *api.VolumePlacement) ([]ledger.Book, error) {
	backends, errBackends := backendsByVolume.List(ctx, r, name)
	charged, errCharged := quotasByVolume.List(ctx, r, name)
	quotas, errQuotas := r.room.QuotasOf(ctx, p)
	var books []ledger.Book
	for i := range backends {
		books = append(books, ledger.Backend{StorageBackend: &backends[i]})
	}
	for i := range charged {
		books = append(books, ledger.Quota{QoSQuota: &charged[i]})
	}
	for _, quota := range quotas {
		books = append(books, quota)
	}
	if p != nil {
		replicas, err := inventory.Replicas(ctx, r, p)
		if err != nil {
			return nil, err
		}
		for _, each := range replicas {
			if each.StorageBackend != nil {
				books = append(books, ledger.Backend{StorageBackend: each.StorageBackend})
			}
		}
	}
	return books, errors.Join(errBackends, errCharged, errQuotas)
}
