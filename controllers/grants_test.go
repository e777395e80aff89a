package controllers

import (
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/volume"
)

// share makes a ReadOnlyMany volume and its claim, in the tenant's namespace.
func (w *world) share(name, contract string) *api.VolumePlacement {
	w.Helper()
	w.liftAllowance()
	w.create("VolumePlacement", name, fmt.Sprintf("{size: 1Gi, readOnlyMany: true, claim: {namespace: %s, name: %s, uid: %q}, contract: {%s}}",
		tenant, name, w.plainClaim(name).UID, contract))
	return volumeNamed(name)
}

// ask files each node's request, as its agent would.
func (w *world) ask(p *api.VolumePlacement, access api.Access, nodes ...string) {
	w.Helper()
	editStatus(w, p, func(p *api.VolumePlacement) {
		for _, node := range nodes {
			p.Status.Requests = append(p.Status.Requests, api.Request{Node: node, ID: "id-" + node, Access: access, Since: metav1.Now()})
		}
	})
}

func (w *world) withdraw(p *api.VolumePlacement, nodes ...string) {
	w.Helper()
	editStatus(w, p, func(p *api.VolumePlacement) {
		p.Status.Requests = slices.DeleteFunc(p.Status.Requests, func(r api.Request) bool { return slices.Contains(nodes, r.Node) })
	})
}

// awaitGrants waits for the grants to be these, each as node:backend or node:reason.
func (w *world) awaitGrants(name string, want ...string) {
	w.Helper()
	await(w, fmt.Sprintf("%s to have the grants %v", name, want), func() error {
		var got []string
		for _, g := range get(w, volumeNamed(name)).Spec.Grants {
			got = append(got, g.Node+":"+g.Backend+g.Reason)
		}
		return same(got, want)
	})
}

// awaitReserved waits until the bandwidth in backends' ledgers is this, each as backend:amount.
func (w *world) awaitReserved(want ...string) {
	w.Helper()
	await(w, fmt.Sprintf("the ledgers to hold %v", want), func() error {
		var list api.StorageBackendList
		must(w, server.List(w.Context(), &list))
		var got []string
		for _, b := range list.Items {
			got = append(got, fmt.Sprint(b.Name, ":", &b.Status.Reserved.Bandwidth))
		}
		return same(got, want)
	})
}

func TestReadersBidForTheirFloors(t *testing.T) {
	w := newWorld(t)
	w.start()
	w.backends(roomy, "a")
	w.backends("capacity: 10Gi, bandwidth: 50Mi, iops: 1000", "b")
	w.awaitReady("a", "b")
	p := w.share("v", "bandwidth: {reserved: 40Mi}")
	w.awaitCondition(p, api.ConditionReplicated, api.ReasonInSync)
	w.awaitReserved("a:0", "b:0")

	w.ask(p, api.AccessWrite, "w")
	w.awaitGrants("v", "w:")
	w.awaitReserved("a:40Mi", "b:40Mi")
	w.withdraw(p, "w")
	w.awaitReserved("a:0", "b:0")

	w.ask(p, api.AccessRead, "n1", "n2", "n3", "n4")
	w.awaitGrants("v", "n1:a", "n2:a", "n3:b", "n4:"+api.ReasonInsufficientBandwidth)
	w.awaitReserved("a:80Mi", "b:40Mi")
	w.awaitCondition(p, api.ConditionContractMet, api.ReasonFloorRefused, "node n4", "40Mi/s", "a has 10Mi/s free", "b has 5Mi/s free")
	if _, watched := p.Labels[api.NodeLabel("n4")]; !watched || volume.Location(p, "a").Floor.BytesPerSecond != 80<<20 {
		t.Errorf("the agents are not told: the labels are %v, and the replicas %+v", p.Labels, p.Spec.Replicas)
	}

	w.withdraw(p, "n3")
	w.awaitGrants("v", "n1:a", "n2:a", "n4:b")
	w.awaitCondition(p, api.ConditionContractMet, api.ReasonMet)
	editStatus(w, p, func(p *api.VolumePlacement) {
		p.Status.Requests[0].Missed = &api.Miss{Reason: api.ReasonBackendSlow, Message: "it gets half"}
	})
	w.awaitCondition(p, api.ConditionContractMet, api.ReasonBackendSlow, "on node n1: it gets half")

	// A reader leaves a dead backend as soon as another has room for it.
	w.kill("b")
	w.awaitCondition(p, api.ConditionReplicated, api.ReasonDegraded)
	w.awaitGrants("v", "n1:a", "n2:a", "n4:b")
	w.withdraw(p, "n1")
	w.awaitGrants("v", "n2:a", "n4:a")
	w.awaitReserved("a:80Mi", "b:0")
}

func TestRefusalEndsWhenAnotherVolumeGivesRoomBack(t *testing.T) {
	w := claimWorld(t)
	hog := w.place("hog", "1Gi", "bandwidth: {reserved: 60Mi}")
	w.awaitReserved("a:60Mi", "b:60Mi")
	p := w.share("v", "bandwidth: {reserved: 40Mi}")
	w.awaitCondition(w.share("vast", "bandwidth: {reserved: 91Mi}"), api.ConditionAdmitted, api.ReasonInsufficientBandwidth, "to 90Mi")
	w.awaitCondition(p, api.ConditionReplicated, api.ReasonInSync)
	w.ask(p, api.AccessWrite, "w")
	w.awaitCondition(p, api.ConditionContractMet, api.ReasonFloorRefused, "the writer", "a has 30Mi/s free")
	w.delete(hog)
	w.awaitGrants("v", "w:")
	w.awaitReserved("a:40Mi", "b:40Mi")
}

func TestReadersUnderChangesOfContractAndQuotas(t *testing.T) {
	w := claimWorld(t)
	w.create("QoSQuota", "floors", "{bandwidth: 200Mi}")
	p := w.share("v", "bandwidth: {reserved: 40Mi}")
	w.awaitCondition(p, api.ConditionReplicated, api.ReasonInSync)
	w.awaitUsed("40Mi 0")
	w.ask(p, api.AccessRead, "b", "a", "n3")
	w.awaitGrants("v", "a:a", "b:b", "n3:a")
	w.awaitUsed("120Mi 0")
	v := qosVolume("v")
	await(t, "the tenant to see the readers", func() error {
		return same([]string{fmt.Sprint(get(w, v).Spec.AccessMode, v.Status.Readers)}, []string{"ReadOnlyMany[{a a } {b b } {n3 a }]"})
	})

	w.patch(v, "{spec: {bandwidth: {reserved: 50Mi}}}")
	w.awaitCondition(p, api.ConditionContractApplied, api.ReasonInsufficientBandwidth, "100Mi/s", "Lower bandwidth.reserved to 45Mi")
	w.awaitReserved("a:80Mi", "b:40Mi")
	w.patch(v, "{spec: {admission: Soft}}")
	w.awaitReserved("a:100Mi", "b:50Mi")

	w.ask(p, api.AccessRead, "n4", "n5")
	w.awaitGrants("v", "a:a", "b:b", "n3:a", "n4:b", "n5:"+api.ReasonQuotaExceeded)
	w.awaitCondition(p, api.ConditionContractMet, api.ReasonFloorRefused, "250Mi/s for 5 readers", "Lower bandwidth.reserved to 40Mi")
	w.awaitReserved("a:100Mi", "b:100Mi")
	if over := get(w, backendNamed("b")).Status.OverAllocatedPercent; over != 10 {
		t.Errorf("b is over-allocated by %d%%, want 10%%", over)
	}
	w.patch(quotaNamed(), "{spec: {bandwidth: 250Mi}}")
	w.awaitUsed("250Mi 0")
	w.withdraw(p, "a", "b", "n3", "n4", "n5")
	w.awaitUsed("50Mi 0")
	w.awaitReserved("a:0", "b:0")
}

func TestDeadReaderGivesItsFloorBack(t *testing.T) {
	w := newWorld(t)
	stop := w.start()
	w.backends(roomy, "a")
	p := w.share("v", "replicas: {min: 1}, bandwidth: {reserved: 40Mi}")
	w.awaitCondition(p, api.ConditionReplicated, api.ReasonInSync)
	w.ask(p, api.AccessRead, "a", "dead")
	w.awaitReserved("a:80Mi")
	stop()

	w.startWith(server.Controller, time.Second)
	w.awaitGrants("v", "a:a")
	w.awaitReserved("a:40Mi")
	w.awaitEvent("v", "RequestExpired", "dead")
}

// Three volumes have twelve readers between them, and two backends have room for four.
func TestGrantsAreExactUnderRacesAndKills(t *testing.T) {
	r := race{newWorld(t)}
	stop := r.start()
	r.backends(roomy, "a", "b")
	names := []string{"u", "v", "w"}
	for _, name := range names {
		r.awaitCondition(r.share(name, "bandwidth: {reserved: 40Mi}"), api.ConditionReplicated, api.ReasonInSync)
	}
	stop()
	for _, name := range names {
		r.ask(volumeNamed(name), api.AccessRead, "n1", "n2", "n3", "n4")
	}
	settled := func(requests int) error {
		var placements api.VolumePlacementList
		var backends api.StorageBackendList
		must(t, errors.Join(server.List(t.Context(), &placements), server.List(t.Context(), &backends)))
		var unsettled error
		answers := 0
		for _, b := range backends.Items {
			granted := 0
			for _, p := range placements.Items {
				granted += volume.ReadersOn(p.Spec.Grants, b.Name)
				answers += len(p.Spec.Grants)
			}
			if reserved := b.Status.Reserved.Bandwidth.Value(); reserved > 90<<20 || granted > 2 {
				t.Fatalf("%s is over-committed: it has %d readers and %+v", b.Name, granted, b.Status.Reservations)
			} else if granted != 2 || reserved != 80<<20 {
				unsettled = fmt.Errorf("%s has %d readers and %d reserved", b.Name, granted, reserved)
			}
		}
		if answers != 2*requests {
			return fmt.Errorf("%d of %d requests are answered", answers/2, requests)
		}
		return unsettled
	}
	t.Logf("%d controllers were killed", r.dieUntil(func() error { return settled(12) }))

	r.start()
	r.start()
	for _, name := range names {
		r.withdraw(volumeNamed(name), "n1", "n2")
	}
	await(t, "two controllers to grant the floors anew", func() error { return settled(6) })
}

func TestTheRecordGuardsItsWriteEpochs(t *testing.T) {
	w := newWorld(t)
	p := get(w, w.share("v", ""))
	// As a restore from a backup would.
	must(t, server.Status().Patch(t.Context(), p, mergePatch(t, "{status: {epoch: 9, writeEpoch: 7, sealedEpoch: 5}}")))
	for edit, refusal := range map[string]string{
		"{epoch: 10}":                 "",
		"{epoch: 10, writeEpoch: 10}": "",
		"{sealedEpoch: 7}":            "",
		"{writeEpoch: 8}":             "status.writeEpoch",
		"{writeEpoch: 10}":            "status.writeEpoch",
		"{writeEpoch: 5}":             "status.writeEpoch",
		"{writeEpoch: null}":          "status.writeEpoch",
		"{sealedEpoch: 6}":            "status.sealedEpoch",
		"{sealedEpoch: 9}":            "status.sealedEpoch",
		"{sealedEpoch: null}":         "status.sealedEpoch",
		"{requests: [{node: a, id: x, access: Both, since: '2020-01-01T00:00:00Z'}]}": "access",
	} {
		expect(t, edit, server.Status().Patch(t.Context(), p.DeepCopy(), mergePatch(t, "{status: "+edit+"}"), client.DryRunAll), refusal)
	}
	expect(t, "another mode", server.Patch(t.Context(), p, mergePatch(t, "{spec: {readOnlyMany: null}}")), "spec.readOnlyMany")
}
