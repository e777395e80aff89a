package replica

import (
	"errors"

	"github.com/sluice-storage/sluice/dataplane/wire"
)

var errNoCuts = errors.New("a replica in a bucket keeps no cuts")

// admitCutReader serves a cut, which no epoch changes.
func (r *Replica) admitCutReader(s *Session, hello wire.Hello) error {
	keeper, ok := r.store.(CutStore)
	if !ok {
		return errNoCuts
	}
	if keeper.Info().ID.String() != hello.Read {
		return errReplaced
	}
	cut, err := keeper.Cut(hello.Cut)
	if err == nil {
		s.start(cut, nil)
	}
	return err
}

// Cuts lists the cuts that the replica keeps.
func (r *Replica) Cuts() (names []string, err error) {
	err = r.withCuts(func(keeper CutStore) error {
		names = keeper.Cuts()
		return nil
	})
	return names, err
}

// DropCut gives a cut up. Its readers' reads then fail.
func (r *Replica) DropCut(name string) error {
	return r.withCuts(func(keeper CutStore) error { return keeper.DropCut(name) })
}

func (r *Replica) withCuts(do func(CutStore) error) error {
	r.admin.Lock()
	defer r.admin.Unlock()
	if r.store == nil {
		if err := r.open(); err != nil {
			return err
		}
	}
	keeper, ok := r.store.(CutStore)
	if !ok {
		return errNoCuts
	}
	return do(keeper)
}
