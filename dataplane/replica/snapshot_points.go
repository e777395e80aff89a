package replica

import (
	"errors"

	"github.com/sluice-storage/sluice/dataplane/wire"
)

var errNoPoints = errors.New("a replica in a bucket keeps no snapshot points")

// admitPointReader serves a snapshot point, which no epoch changes.
func (r *Replica) admitPointReader(s *Session, hello wire.Hello) error {
	keeper, ok := r.store.(SnapshotPointStore)
	if !ok {
		return errNoPoints
	}
	if keeper.Info().ID.String() != hello.Read {
		return errReplaced
	}
	point, err := keeper.SnapshotPoint(hello.SnapshotPoint)
	if err == nil {
		s.start(point, nil)
	}
	return err
}

// SnapshotPoints lists the snapshot points that the replica keeps.
func (r *Replica) SnapshotPoints() (names []string, err error) {
	err = r.withPoints(func(keeper SnapshotPointStore) error {
		names = keeper.SnapshotPoints()
		return nil
	})
	return names, err
}

// DropSnapshotPoint gives a snapshot point up. Its readers' reads then fail.
func (r *Replica) DropSnapshotPoint(name string) error {
	return r.withPoints(func(keeper SnapshotPointStore) error { return keeper.DropSnapshotPoint(name) })
}

func (r *Replica) withPoints(do func(SnapshotPointStore) error) error {
	r.admin.Lock()
	defer r.admin.Unlock()
	if r.store == nil {
		if err := r.open(); err != nil {
			return err
		}
	}
	keeper, ok := r.store.(SnapshotPointStore)
	if !ok {
		return errNoPoints
	}
	return do(keeper)
}
