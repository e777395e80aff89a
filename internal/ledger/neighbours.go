package ledger

import (
	"context"

	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/policy/placement"
)

// checkNeighbours returns ErrStale if some more bytes no longer fit, because backends on the
// same filesystem have taken the room since the agent worked out the capacity.
func (l Ledger) checkNeighbours(ctx context.Context, book Book, more placement.Bytes) error {
	b, isBackend := book.(Backend)
	if !isBackend || more <= 0 || b.Spec.Capacity != nil || b.Status.Space == nil || len(b.Status.Space.SharedWith) == 0 {
		return nil
	}
	since := -placement.Bytes(b.Status.Space.ReservedByOthers.Value())
	for _, name := range b.Status.Space.SharedWith {
		other := Backend{&api.StorageBackend{}}
		if err := l.Live.Get(ctx, client.ObjectKey{Name: name}, other.StorageBackend); client.IgnoreNotFound(err) != nil {
			return err
		}
		since += other.Room().Stored
	}
	if since > 0 && more > b.Room().Free().Size-since {
		return ErrStale
	}
	return nil
}
