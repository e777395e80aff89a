package controllers

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"

	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/client-go/rest"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/ledger"
	"github.com/sluice-storage/sluice/internal/policy/placement"
	"github.com/sluice-storage/sluice/internal/volume"
)

// mortal is a controller's connection. Its last write reaches the server, but
// the controller does not hear so, and writes nothing after: to the cluster, it
// was killed at that step.
type mortal struct {
	next http.RoundTripper
	*life
}

type life struct {
	sync.Mutex
	writes int
	over   bool
}

func (m mortal) RoundTrip(req *http.Request) (*http.Response, error) {
	if req.Method == http.MethodGet || strings.HasSuffix(req.URL.Path, "/events") || strings.Contains(req.URL.Path, "/leases") {
		return m.next.RoundTrip(req)
	}
	m.Lock()
	defer m.Unlock()
	if m.over {
		return nil, errors.New("killed")
	}
	resp, err := m.next.RoundTrip(req)
	// Conditions are no part of the protocol, so only the other writes are steps.
	if err != nil || resp.StatusCode != http.StatusOK || strings.Contains(req.URL.Path, "/volumeplacements/") && strings.HasSuffix(req.URL.Path, "/status") {
		return resp, err
	}
	if m.writes--; m.writes > 0 {
		return resp, nil
	}
	m.over = true
	return nil, errors.Join(errors.New("killed"), resp.Body.Close())
}

// race is twenty volumes of two replicas, and backends with room for six.
type race struct{ *world }

const racers, winners = 20, 6

func newRace(t *testing.T) race {
	r := race{newWorld(t)}
	stop := r.start()
	r.backends("bandwidth: 70Mi", "a", "b")
	r.awaitReady("a", "b")
	stop()
	for i := range racers {
		r.place(fmt.Sprint("v", i), "1Gi", "bandwidth: {reserved: 10Mi}")
	}
	return r
}

// settled fails the test if a backend is over-committed or a replica lacks its
// reservation, and returns an error until all of n volumes have their verdict
// and nothing else is reserved.
func (r race) settled(n int) error {
	var placements api.VolumePlacementList
	var backends api.StorageBackendList
	must(r, errors.Join(server.List(r.Context(), &placements), server.List(r.Context(), &backends)))
	var admitted []string
	refused := 0
	for _, p := range placements.Items {
		if len(p.Spec.Replicas) > 0 {
			admitted = append(admitted, p.Name)
		} else if meta.IsStatusConditionFalse(p.Status.Conditions, api.ConditionAdmitted) {
			refused++
		}
	}
	var unsettled error
	for _, b := range backends.Items {
		var held []string
		for _, reservation := range b.Status.Reservations {
			held = append(held, reservation.Volume)
		}
		if len(held) > winners {
			r.Fatalf("%s is over-committed, with %v", b.Name, held)
		}
		for _, p := range placements.Items {
			if !kube.Deleting(&p) && volume.HasReplica(&p, b.Name) && !slices.Contains(held, p.Name) {
				r.Fatalf("%s has a replica on %s, and no reservation", p.Name, b.Name)
			}
		}
		unsettled = errors.Join(unsettled, same(held, admitted))
	}
	if len(placements.Items) != n || len(admitted) != winners || refused != n-winners {
		return fmt.Errorf("of %d, %d are admitted and %d refused", len(placements.Items), len(admitted), refused)
	}
	return unsettled
}

func (r race) deleteWinners(n int) {
	for _, held := range get(r.world, backendNamed("a")).Status.Reservations[:n] {
		r.delete(volumeNamed(held.Volume))
	}
}

// dieUntil kills controllers one after another, each after its first, second or
// third step, until check passes.
func (r race) dieUntil(check func() error) (kills int) {
	for settled := false; !settled; kills++ {
		l := &life{writes: 1 + kills%3}
		config := rest.CopyConfig(server.Controller)
		config.Wrap(func(next http.RoundTripper) http.RoundTripper { return mortal{next, l} })
		stop := r.startWith(config, never)
		await(r, "the controller to die or to finish", func() error {
			l.Lock()
			defer l.Unlock()
			err := check()
			if settled = err == nil; l.over {
				return nil
			}
			return err
		})
		stop()
		if kills > 200 {
			r.Fatalf("no progress: %v", check())
		}
	}
	return kills
}

func TestLedgerIsExactWhenTheControllerIsKilled(t *testing.T) {
	r := newRace(t)
	kills := r.dieUntil(func() error { return r.settled(racers) })
	r.deleteWinners(2)
	kills += r.dieUntil(func() error { return r.settled(racers - 2) })
	t.Logf("%d controllers were killed", kills)
}

func TestRaiseSurvivesAKillAtEachStep(t *testing.T) {
	r := newRace(t)
	stop := r.start()
	await(t, "the race to end", func() error { return r.settled(racers) })
	stop()
	r.patch(backendNamed("a"), "{spec: {bandwidth: 72Mi}}")
	r.patch(backendNamed("b"), "{spec: {bandwidth: 72Mi}}")
	p := volumeNamed(get(r.world, backendNamed("a")).Status.Reservations[0].Volume)
	for _, floor := range []int64{14 << 20, 8 << 20} {
		r.patch(p, fmt.Sprintf("{spec: {requested: {bandwidth: {reserved: %d}}}}", floor))
		r.dieUntil(func() (err error) {
			inForce := get(r.world, p).Spec.Contract.Bandwidth.Floor()
			for _, name := range []string{"a", "b"} {
				held := get(r.world, backendNamed(name)).Status.Reservations
				booked := held[slices.IndexFunc(held, func(h api.Reservation) bool { return h.Volume == p.Name })].Bandwidth.Value()
				if booked < inForce {
					t.Fatalf("%s has %d booked for a floor of %d", name, booked, inForce)
				}
				if booked != floor || inForce != floor {
					err = fmt.Errorf("%s has %d booked, and %d is in force", name, booked, inForce)
				}
			}
			return err
		})
	}
}

func TestLedgerIsExactWhenAllReplicasBelieveThatTheyOwnEverything(t *testing.T) {
	r := newRace(t)
	for range 3 {
		r.start()
	}
	await(t, "the race to end", func() error { return r.settled(racers) })
	r.deleteWinners(4)
	await(t, "the room to be taken again", func() error { return r.settled(racers - 4) })
}

var bookA = ledger.Backend{StorageBackend: backendNamed("a")}

func sized(size placement.Bytes) placement.Booking {
	return placement.Booking{Resources: placement.Resources{Size: size}}
}

func TestReservationsOfAnInterruptedAttemptAreGivenBack(t *testing.T) {
	w := newWorld(t)
	w.backends(roomy, "a")
	book := ledger.Ledger{Live: server, Status: server.Status()}
	// One volume cannot be completed for want of a second node, and one is gone.
	for _, name := range []string{"refused", "gone"} {
		must(t, book.Reserve(t.Context(), bookA, w.place(name, "1Gi", ""), sized(1<<30)))
	}
	w.delete(volumeNamed("gone"))
	w.start()
	w.awaitLedger("a")
}

// interposer runs a function once, just after a placement has been read.
type interposer struct {
	client.Reader
	then func()
}

func (i interposer) Get(ctx context.Context, key client.ObjectKey, into client.Object, _ ...client.GetOption) error {
	err := i.Reader.Get(ctx, key, into)
	if _, is := into.(*api.VolumePlacement); is {
		i.then()
	}
	return err
}

func TestReleaseNeverTakesAReservationFromAReplica(t *testing.T) {
	w := newWorld(t)
	w.backends(roomy, "a")
	ctx, demand := t.Context(), sized(1<<30)
	book := ledger.Ledger{Live: server, Status: server.Status()}
	p := w.place("v", "1Gi", "")
	outdated := p.DeepCopy()

	must(t, book.Reserve(ctx, bookA, p, demand))
	if err := book.Settle(ctx, bookA, "v"); !errors.Is(err, ledger.ErrClaimable) {
		t.Fatalf("releasing what may yet be used: %v", err)
	}

	// The attempt is abandoned. While its reservation is being released, another
	// controller chooses the same backend and adds the replica.
	w.patch(p, "{spec: {abandonedAttempts: 1}}")
	racing := ledger.Ledger{Status: server.Status(), Live: interposer{server, sync.OnceFunc(func() {
		must(t, book.Reserve(ctx, bookA, p, demand))
		w.patch(p, "{spec: {replicas: [{backend: a, node: a}]}}")
	})}}
	must(t, racing.Settle(ctx, bookA, "v"))
	if len(get(w, backendNamed("a")).Status.Reservations) == 0 {
		t.Fatal("the replica has lost its reservation")
	}

	if err := book.Reserve(ctx, bookA, outdated, demand); !errors.Is(err, ledger.ErrStale) {
		t.Errorf("reserving for an ended generation: %v", err)
	}
	if err := book.Reserve(ctx, bookA, w.place("large", "10Gi", ""), sized(10<<30)); !errors.Is(err, ledger.ErrStale) {
		t.Errorf("reserving more than is free: %v", err)
	}
}
