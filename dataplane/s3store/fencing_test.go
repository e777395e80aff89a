package s3store

import (
	"errors"
	"testing"

	"github.com/sluice-storage/sluice/dataplane/store"
	"github.com/sluice-storage/sluice/internal/objectstore"
)

func TestDeposedOpenerCompletesNoFlush(t *testing.T) {
	for name, written := range map[string]int64{"empty": 0, "in the head": 1, "with a segment": 6} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t, small, testRegion, testRegion)
			old := s.open(1)
			old.put(0, 8, 1)
			s.open(2)
			must(t, old.Write(0, blocks(written, 9)))
			if err := old.Flush(); !isStale(err) {
				t.Errorf("the flush: %v", err)
			}
			if err := s.newOpener().open(1); !isStale(err) {
				t.Errorf("opening again: %v", err)
			}
			s.recovered().want(0, 8, 1)
		})
	}
}

func TestLateCommitLandsBeforeTheNextClaimOrNever(t *testing.T) {
	for when, want := range map[string]byte{"before": 2, "during": 2, "after": 1} {
		t.Run(when, func(t *testing.T) {
			s := newSite(t, small, testRegion, testRegion)
			old, next := s.open(1), s.newOpener()
			old.put(0, 6, 1)
			var late request
			old.once("PUT", true, func(r request) error { late = r; return errTimeout })
			must(t, old.Write(0, blocks(6, 2)))
			if first, second := old.Flush(), old.Flush(); first == nil || second == nil || old.Check() == nil {
				t.Fatal("the store goes on after a commit that timed out")
			}
			switch when {
			case "before":
				must(t, late.run())
			case "during":
				next.once("PUT", true, func(request) error { return late.run() })
			}
			must(t, next.open(1))
			next.rest()
			if err := late.run(); !errors.Is(err, objectstore.ErrCondition) {
				t.Errorf("the late commit: %v", err)
			}
			next.want(0, 6, want)
			must(t, next.Flush())
			s.recovered().want(0, 6, want)
		})
	}
}

func TestCommitWhoseReplyWasLostCounts(t *testing.T) {
	s := newSite(t, small, testRegion, testRegion)
	o := s.open(1)
	o.once("PUT", true, func(r request) error { return r.run() })
	o.put(0, 1, 1)
	o.put(1, 1, 1)
	s.recovered().want(0, 2, 1)
}

func TestBusyHolderGivesWay(t *testing.T) {
	s := newSite(t, small, testRegion, testRegion)
	holder, next := s.open(1), s.newOpener()
	next.before = func(r request) error {
		if r.is("PUT", true) {
			// It gets commits in ahead of every attempt, for as long as it is willing.
			for range listenEvery {
				_ = errors.Join(holder.Write(0, blocks(1, 1)), holder.Flush())
			}
			holder.tick()
		}
		return nil
	}
	must(t, next.open(2))
	if err := holder.Flush(); !isStale(err) {
		t.Errorf("the holder's flush: %v", err)
	}
}

func TestDeposedCollectorHarmsNobody(t *testing.T) {
	for _, at := range []string{"LIST", "DELETE", "PUT"} {
		t.Run(at, func(t *testing.T) {
			s := newSite(t, small, 2*testRegion, testRegion)
			old := s.open(1)
			for range 3 {
				old.put(0, 8, 1)
			}
			old.put(8, 8, 1)
			var next *opener
			old.once(at, false, func(request) error {
				next = s.open(2)
				next.put(16, 8, 2)
				return nil
			})
			old.rest()
			for _, o := range []*opener{next, s.recovered()} {
				o.want(0, 16, 1)
				o.want(16, 8, 2)
			}
		})
	}
}

func TestDeposedReaderReportsNoDamage(t *testing.T) {
	s := newSite(t, small, testRegion, testRegion)
	old := s.open(1)
	old.put(0, 8, 1)
	next := s.open(2)
	next.put(0, 8, 2)
	next.rest()
	if _, err := old.Read(0, blockSize); !isStale(err) {
		t.Errorf("a read of what has been collected: %v", err)
	}
}

func TestRemovedReplicaStaysRemoved(t *testing.T) {
	s := newSite(t, small, testRegion, testRegion)
	must(t, Remove(background, s, folder))
	var late []request
	slow := s.newOpener()
	slow.before = func(r request) error {
		slow.mu.Lock()
		defer slow.mu.Unlock()
		late = append(late, r)
		return nil
	}
	_, err := Ensure(background, slow, folder, store.Info{ID: store.ID{2}, Size: testRegion, Region: testRegion})
	must(t, err)
	creation := late

	o := s.open(1)
	for range 12 {
		o.put(0, 8, 1)
	}
	late = nil
	must(t, Remove(background, slow, folder))
	if keys, _ := s.Contents(); len(keys) > 0 {
		t.Errorf("%v are left", keys)
	}
	if err := errors.Join(o.Write(0, blocks(1, 2)), o.Flush()); !errors.Is(err, store.ErrMissing) {
		t.Errorf("a flush: %v", err)
	}

	for i := range creation {
		_ = creation[len(creation)-1-i].run()
	}
	if _, _, err := Describe(background, s, folder); !errors.Is(err, store.ErrMissing) {
		t.Errorf("after a late attempt at creation: %v", err)
	}
	_, err = Ensure(background, s, folder, store.Info{ID: store.ID{3}, Size: testRegion, Region: testRegion})
	must(t, err)
	for _, r := range late {
		_ = r.run()
	}
	s.open(1).want(0, 8, 0)
}

func TestRacingEnsuresAgree(t *testing.T) {
	for race := range 2 {
		s := newSite(t, small, testRegion, testRegion)
		must(t, Remove(background, s, folder))
		var other store.Info
		slow, puts := s.newOpener(), 0
		slow.before = func(r request) (err error) {
			if r.verb == "PUT" {
				if puts++; puts == race+1 {
					other, err = Ensure(background, s, folder, store.Info{ID: store.ID{2}, Size: testRegion, Region: testRegion})
				}
			}
			return err
		}
		got, err := Ensure(background, slow, folder, store.Info{ID: store.ID{3}, Size: testRegion, Region: testRegion})
		if err != nil || got != other {
			t.Errorf("one made %v and the other %v, %v", other, got, err)
		}
	}
}

func TestRemovalSparesAReplicaMadeMeanwhile(t *testing.T) {
	for _, at := range []string{"LIST", "DELETE"} {
		s := newSite(t, small, testRegion, testRegion)
		s.open(1).put(0, 8, 1)
		slow := s.newOpener()
		slow.once(at, false, func(request) error {
			_, err := Ensure(background, s, folder, store.Info{ID: store.ID{2}, Size: testRegion, Region: testRegion})
			s.open(1).put(0, 8, 2)
			return err
		})
		must(t, Remove(background, slow, folder))
		s.recovered().want(0, 8, 2)
	}
}
