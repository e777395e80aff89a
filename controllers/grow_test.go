package controllers

import (
	"errors"
	"fmt"
	"slices"
	"testing"

	corev1 "k8s.io/api/core/v1"
	eventsv1 "k8s.io/api/events/v1"
	storagev1 "k8s.io/api/storage/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/ledger"
	"github.com/sluice-storage/sluice/internal/volume"
)

// booked fails the test if p is larger than a reservation of its own, and returns
// an error until it and they have a size.
func (w *world) booked(name, size string) (err error) {
	p := get(w, volumeNamed(name))
	for _, replica := range p.Spec.Replicas {
		held := get(w, backendNamed(replica.Backend)).Status.Reservations
		booked := held[slices.IndexFunc(held, func(h api.Reservation) bool { return h.Volume == name })]
		if booked.Size.Cmp(p.Spec.Size) < 0 || booked.Bandwidth.Value() != replica.Floor.BytesPerSecond {
			w.Fatalf("%s has %+v booked for %v and %v", replica.Backend, booked, &p.Spec.Size, replica.Floor)
		}
		err = errors.Join(err, same([]string{booked.Size.String(), p.Spec.Size.String()}, []string{size, size}))
	}
	return err
}

func (w *world) awaitSize(name, size string) {
	w.Helper()
	await(w, name+" to have "+size, func() error { return w.booked(name, size) })
}

func TestGrowthIsBookedOnEveryReplicaOrRefused(t *testing.T) {
	w, p := replicated(t, never, "bandwidth: {reserved: 10Mi}")
	w.kill("b")
	w.awaitCondition(p, api.ConditionReplicated, api.ReasonDegraded)
	w.patch(p, "{spec: {requestedSize: 2Gi}}")
	w.awaitCondition(p, api.ConditionResized, api.ReasonGrown, "2Gi")
	w.awaitSize("v", "2Gi")
	if p.Spec.RequestedSize != nil {
		t.Error("the request still stands")
	}

	w.patch(backendNamed("b"), "{spec: {capacity: 3Gi}}")
	w.patch(p, "{spec: {requestedSize: 16Ti}}")
	w.awaitCondition(p, api.ConditionResized, api.ReasonFixedSize, "at most 16777215Mi")
	w.patch(p, "{spec: {requestedSize: 11Gi}}")
	w.awaitCondition(p, api.ConditionResized, api.ReasonInsufficientCapacity, "cannot grow from 2Gi to 11Gi", "b has 1Gi free", "Ask for 3Gi")
	w.awaitSize("v", "2Gi")
	w.patch(p, "{spec: {requestedSize: 3Gi}}")
	w.awaitSize("v", "3Gi")
}

func TestGrowthStopsAtTheLargestFileOfAnyReplica(t *testing.T) {
	w, p := replicated(t, never, "")
	limit := func(name, size string) {
		w.patch(backendNamed(name), "{spec: {capacity: 100Ti}}")
		editStatus(w, backendNamed(name), func(b *api.StorageBackend) { b.Status.MaxFileSize = new(resource.MustParse(size)) })
	}
	limit("a", "1Ei")
	limit("b", "2199023251456")
	w.patch(p, "{spec: {requestedSize: 2Ti}}")
	w.awaitCondition(p, api.ConditionResized, api.ReasonFixedSize, "b holds volumes of up to 2097151Mi", "Ask for at most 2097151Mi")
	w.awaitSize("v", "1Gi")
	limit("b", "1Ei")
	w.awaitSize("v", "2Ti")
	w.patch(p, "{spec: {requestedSize: 17Ti}}")
	w.awaitCondition(p, api.ConditionResized, api.ReasonFixedSize, "no volume is larger than 16Ti")
	w.patch(p, "{spec: {requestedSize: 16Ti}}")
	w.awaitSize("v", "16Ti")
}

func TestGrowthWaitsForASnapshotPointAndPassesOverSnapshots(t *testing.T) {
	w, source := replicated(t, never, "")
	p := w.snapshotOf("v", "snap")
	w.awaitRequests(source, "snap")
	w.patch(source, "{spec: {requestedSize: 2Gi}}")
	w.awaitCondition(source, api.ConditionResized, api.ReasonPending, "snapshot point")
	w.takePoint(source, p)
	w.awaitSize("v", "2Gi")
	w.patch(p, "{spec: {requestedSize: 2Gi}}")
	w.awaitCondition(p, api.ConditionResized, api.ReasonFixedSize, "a snapshot keeps its size")
	if volume.SourceLost(p) {
		t.Errorf("the snapshot is lost: %s", p.Status.Fill.Obstacle)
	}
}

func TestGrowthSurvivesAKillAtEachStep(t *testing.T) {
	r := race{newWorld(t)}
	stop := r.start()
	r.backends(roomy, "a", "b")
	p := r.place("v", "1Gi", "bandwidth: {reserved: 10Mi}")
	r.awaitCondition(p, api.ConditionReady, api.ReasonAvailable)
	stop()
	r.patch(p, "{spec: {requestedSize: 2Gi}}")
	r.dieUntil(func() error { return r.booked("v", "2Gi") })

	// The controller died with one backend booked, and then the other has no room any more.
	r.patch(p, "{spec: {requestedSize: 4Gi}}")
	booking := ledger.Backend{StorageBackend: get(r.world, backendNamed("a"))}.Owed(p)
	booking.Size = 4 << 30
	must(t, ledger.Ledger{Live: server, Status: server.Status()}.Reserve(t.Context(), bookA, p, booking))
	r.patch(backendNamed("b"), "{spec: {capacity: 3Gi}}")
	r.dieUntil(func() error { return r.booked("v", "2Gi") })
}

// boundPair makes a QoSVolume of 1Gi with all that stands behind it.
func boundPair(t *testing.T) (*world, *api.QoSVolume, *corev1.PersistentVolumeClaim, *api.VolumePlacement) {
	w := claimWorld(t)
	w.create("QoSVolume", "db", "{size: 1Gi}")
	v, c := qosVolume("db"), claimNamed("db")
	p := w.provision(c, "")
	w.bind(c, p, p.Name)
	editStatus(w, c, func(c *corev1.PersistentVolumeClaim) { c.Status.Capacity = oneGi })
	w.awaitCondition(v, api.ConditionReady, api.ReasonAvailable)
	return w, v, c, p
}

func (w *world) allowExpansion() {
	class := &storagev1.StorageClass{ObjectMeta: metav1.ObjectMeta{Name: "sluice"}, Provisioner: api.DriverName, AllowVolumeExpansion: new(true)}
	must(w, server.Create(w.Context(), class))
	w.Cleanup(func() { must(w, server.Purge(class)) })
}

func TestSizesOfAQoSVolumeAndItsClaimFollowEachOther(t *testing.T) {
	w, v, c, p := boundPair(t)
	awaitBoth := func(size string) {
		t.Helper()
		await(t, "both to ask for "+size, func() error {
			get(w, v)
			return same([]string{v.Spec.Size.String(), v.Annotations["storage.sluice.dev/agreed-size"], get(w, c).Spec.Resources.Requests.Storage().String()}, []string{size, size, size})
		})
	}
	w.patch(v, "{spec: {size: 100Gi}}")
	w.awaitCondition(v, api.ConditionResized, api.ReasonClaimRefused, "cannot set the claim's size to 100Gi", "must support resize")
	w.allowExpansion()
	w.patch(v, "{spec: {size: 50Gi}}")
	awaitBoth("50Gi")
	w.awaitCondition(v, api.ConditionResized, api.ReasonPending, "from 1Gi to 50Gi")
	w.patch(p, "{spec: {requestedSize: 50Gi}}")
	w.awaitCondition(v, api.ConditionResized, api.ReasonInsufficientCapacity)
	w.patch(p, "{spec: {requestedSize: null}}")

	// A refused size can be lowered in either.
	w.patch(v, "{spec: {size: 40Gi}}")
	awaitBoth("40Gi")
	w.patch(c, "{spec: {resources: {requests: {storage: 2Gi}}}}")
	awaitBoth("2Gi")
	w.patch(c, "{spec: {resources: {requests: {storage: 3Gi}}}}")
	awaitBoth("3Gi")
	w.patch(p, "{spec: {requestedSize: 3Gi}}")
	w.awaitCondition(v, api.ConditionResized, api.ReasonGrown, "3Gi")
	expect(t, "shrinking", server.Patch(t.Context(), v, mergePatch(t, "{spec: {size: 2Gi}}")), "cannot shrink")
}

func TestClaimHearsOfItsVolumesHealth(t *testing.T) {
	w, _, c, _ := boundPair(t)
	awaitEvents := func(want ...string) {
		t.Helper()
		await(t, fmt.Sprint("the events ", want), func() error {
			var events eventsv1.EventList
			must(t, server.List(t.Context(), &events, client.MatchingFields{"regarding.uid": string(c.UID)}))
			var got []string
			for _, e := range events.Items {
				got = append(got, e.Type+" "+e.Reason)
			}
			return same(got, want)
		})
	}
	revive := w.kill("b")
	awaitEvents("Warning Degraded")
	revive()
	awaitEvents("Warning Degraded", "Normal InSync")
}
