package controllers

import (
	"fmt"
	"strings"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/batch/homes"
	"github.com/sluice-storage/sluice/internal/bucketkeys"
	"github.com/sluice-storage/sluice/internal/s3test"
)

// homeWithoutKeys is never probed, as it has no Secret.
const homeWithoutKeys = `s3: {endpoint: "http://127.0.0.1:1", bucket: data, secretRef: {name: absent}}`

func cachePlacement(name string) *api.CachePlacement {
	return &api.CachePlacement{ObjectMeta: metav1.ObjectMeta{Name: name}}
}

func homeServer(name string) *api.HomeServer {
	return &api.HomeServer{ObjectMeta: metav1.ObjectMeta{Name: name}}
}

func (w *world) placeCache(name, size string) {
	w.Helper()
	w.create("CachePlacement", name, fmt.Sprintf("{namespace: %s, home: lab, path: genomes/, size: %s}", tenant, size))
}

func hasReason(conditions []metav1.Condition, kind, reason, words string) error {
	if c := meta.FindStatusCondition(conditions, kind); c == nil || c.Reason != reason || !strings.Contains(c.Message, words) {
		return fmt.Errorf("it is %v", c)
	}
	return nil
}

func (w *world) awaitCacheAdmitted(name, reason, words string) {
	w.Helper()
	await(w, name+" to be "+reason+": "+words, func() error {
		return hasReason(get(w, cachePlacement(name)).Status.Conditions, api.ConditionAdmitted, reason, words)
	})
}

// awaitShares waits until a cache, if it exists, and the ledgers both have just these shares of it.
func (w *world) awaitShares(name string, want ...string) {
	w.Helper()
	await(w, fmt.Sprintf("%s to have the shares %v", name, want), func() error {
		var backends api.StorageBackendList
		must(w, server.List(w.Context(), &backends))
		var booked, recorded []string
		for _, b := range backends.Items {
			for _, held := range b.Status.Caches {
				if held.Cache == name {
					booked = append(booked, b.Name+"="+held.Size.String())
				}
			}
		}
		if err := same(booked, want); err != nil || len(want) == 0 {
			return err
		}
		for _, share := range get(w, cachePlacement(name)).Status.Shares {
			recorded = append(recorded, share.Backend+"="+share.Size.String())
		}
		return same(recorded, want)
	})
}

func TestCachesAndVolumesShareTheLedger(t *testing.T) {
	w := newWorld(t)
	stop := w.start()
	w.backends("capacity: 100Mi", "a", "b")
	w.backends("capacity: 10Mi", "c")
	w.awaitReady("a", "b", "c")

	w.placeCache("first", "150Mi")
	w.awaitCacheAdmitted("first", api.ReasonHomeMissing, "lab")
	w.create("HomeServer", "lab", "{"+homeWithoutKeys+"}")
	w.awaitCacheAdmitted("first", api.ReasonNamespaceNotAllowed, "no namespaceSelector")
	w.awaitShares("first")
	w.patch(homeServer("lab"), "spec: {namespaceSelector: {}}")
	w.awaitShares("first", "a=70Mi", "b=70Mi", "c=10Mi")

	w.placeCache("huge", "211Mi")
	w.awaitCacheAdmitted("huge", api.ReasonTooLarge, "the capacity is 210Mi")
	w.placeCache("second", "100Mi")
	w.awaitCacheAdmitted("second", api.ReasonInsufficientCapacity, "40Mi more than is free: a has 30Mi free, b has 30Mi free")
	w.awaitCondition(w.place("db", "40Mi", ""), api.ConditionAdmitted, api.ReasonInsufficientCapacity)

	// A share stays booked until its agent has removed the files, or is away.
	w.delete(cachePlacement("first"))
	w.kill("c")
	w.awaitShares("first", "a=70Mi", "b=70Mi")
	editStatus(w, cachePlacement("first"), func(p *api.CachePlacement) { p.Status.Shares = nil })
	w.awaitGone(cachePlacement("first"))
	w.awaitShares("first")
	w.awaitShares("second", "a=50Mi", "b=50Mi")
	w.awaitReplicas("db", "a", "b")

	stop()
	must(t, server.Purge(cachePlacement("second")))
	w.start()
	w.awaitShares("second")
}

func TestSharesLeaveBackendsThatDrainOrDie(t *testing.T) {
	w := newWorld(t)
	w.options.ReplaceAfter = time.Second
	w.start()
	w.backends("capacity: 50Mi", "a", "b", "c")
	w.awaitReady("a", "b", "c")
	w.create("HomeServer", "lab", "{namespaceSelector: {}, "+homeWithoutKeys+"}")
	w.placeCache("db", "60Mi")
	w.awaitShares("db", "a=20Mi", "b=20Mi", "c=20Mi")
	w.patch(backendNamed("c"), "spec: {drain: true}")
	w.awaitShares("db", "a=30Mi", "b=30Mi")
	revive := w.kill("b")
	w.awaitShares("db", "a=30Mi")
	w.awaitCacheAdmitted("db", api.ReasonReserved, "30Mi of 60Mi")
	revive()
	w.awaitShares("db", "a=45Mi", "b=15Mi")
}

func TestACacheIsHeldToItsQuotaAndItsHome(t *testing.T) {
	w := newWorld(t)
	w.start()
	w.backends("capacity: 500Mi", "a")
	must(t, server.Create(t.Context(), &corev1.ResourceQuota{
		ObjectMeta: metav1.ObjectMeta{Namespace: tenant, Name: "small"},
		Spec:       corev1.ResourceQuotaSpec{Hard: corev1.ResourceList{corev1.ResourceRequestsStorage: resource.MustParse("100Mi")}},
	}))
	w.create("HomeServer", "lab", "{namespaceSelector: {}, "+homeWithoutKeys+"}")
	w.placeCache("first", "60Mi")
	w.awaitShares("first", "a=60Mi")
	if uid := get(w, cachePlacement("first")).Status.HomeUID; uid != get(w, homeServer("lab")).UID {
		t.Errorf("its home is %q", uid)
	}
	w.placeCache("second", "60Mi")
	w.awaitCacheAdmitted("second", api.ReasonQuotaExceeded, "requests.storage 100Mi, and its other claims take 0, snapshots 0 and caches 60Mi")

	w.patch(homeServer("lab"), "spec: {namespaceSelector: {matchLabels: {team: other}}}")
	w.awaitCacheAdmitted("first", api.ReasonNamespaceNotAllowed, "does not match")
	w.awaitShares("first")
	if uid := get(w, cachePlacement("first")).Status.HomeUID; uid != "" {
		t.Errorf("the agents may still fetch from %s", uid)
	}
}

func TestAHomesKeysReachTheAgents(t *testing.T) {
	s3, w := s3test.Start(t), newWorld(t)
	stop := w.start()
	w.create("HomeServer", "lab", fmt.Sprintf("{s3: {endpoint: %q, bucket: %s, secretRef: {name: keys}}}", s3.Endpoint, s3test.Bucket))
	awaitReady := func(reason string) {
		await(t, "the home to be "+reason, func() error {
			return hasReason(get(w, homeServer("lab")).Status.Conditions, api.ConditionReady, reason, "")
		})
	}
	awaitReady(api.ReasonSecretInvalid)
	w.giveKeys("a-wrong-secret")
	awaitReady(api.ReasonBucketDenied)
	w.giveKeys(s3test.SecretAccessKey)
	awaitReady(api.ReasonAvailable)
	if homes.Bucket(homeServer("lab"), get(w, secret(bucketkeys.SecretName))).Keys.Secret != s3test.SecretAccessKey {
		t.Error("the agents do not have the keys")
	}
	stop()
	w.delete(homeServer("lab"))
	w.start()
	await(t, "the keys to be taken back", func() error {
		return same([]string{fmt.Sprint(len(get(w, secret(bucketkeys.SecretName)).Data))}, []string{"0"})
	})
}

func TestACachesPathStaysBelowThePrefix(t *testing.T) {
	newWorld(t)
	for i, path := range []string{"..", "../x", "a/../..", "a/./b", "/a", "a//b", "."} {
		err := server.Create(t.Context(), object(t, "CachePlacement", fmt.Sprint("c", i), fmt.Sprintf("{namespace: x, home: lab, size: 1Mi, path: %q}", path)))
		if err == nil || !strings.Contains(err.Error(), "must be a relative path") {
			t.Errorf("%q: %v", path, err)
		}
	}
}
