package controllers

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/controllers/bucket"
	"github.com/sluice-storage/sluice/internal/bucketkeys"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/s3test"
	"github.com/sluice-storage/sluice/internal/volume"
)

func (w *world) bucketBackend(name, endpoint, bucket, prefix string) {
	w.Helper()
	w.create("StorageBackend", name, fmt.Sprintf("{anyVolume: true, s3: {endpoint: %q, bucket: %s, prefix: %q, secretRef: {name: keys}}}", endpoint, bucket, prefix))
}

func (w *world) giveKeys(secretKey string) {
	w.Helper()
	keys := secret("keys")
	must(w, server.Purge(keys))
	keys.StringData = map[string]string{"AWS_ACCESS_KEY_ID": s3test.AccessKeyID, "AWS_SECRET_ACCESS_KEY": secretKey + "\n"}
	must(w, server.Create(w.Context(), keys))
}

func TestBucketReadiness(t *testing.T) {
	s3, w := s3test.Start(t), newWorld(t)
	w.start()
	b := backendNamed("s3")
	w.bucketBackend("s3", s3.Endpoint, s3test.Bucket, "one")
	w.awaitCondition(b, api.ConditionReady, api.ReasonSecretInvalid, "no Secret keys")
	w.giveKeys(s3test.SecretAccessKey)
	w.awaitReady("s3")

	w.bucketBackend("absent", s3.Endpoint, "no-such-bucket", "")
	w.awaitCondition(backendNamed("absent"), api.ConditionReady, api.ReasonBucketMissing)

	w.giveKeys("a-wrong-secret")
	w.awaitCondition(b, api.ConditionReady, api.ReasonBucketDenied)
	if text, _ := json.Marshal(b); strings.Contains(string(text), "a-wrong-secret") {
		t.Errorf("the backend shows the secret: %s", text)
	}
	handed := get(w, secret(bucketkeys.SecretName))
	if len(handed.Data) != 1 || bucketkeys.Credentials(handed, "s3").Secret != s3test.SecretAccessKey {
		t.Errorf("the agents should have the keys that worked, and no others: %d entries", len(handed.Data))
	}
	w.delete(b)
	await(t, "the keys to be taken back", func() error {
		return same([]string{fmt.Sprint(len(get(w, secret(bucketkeys.SecretName)).Data))}, []string{"0"})
	})
}

func TestReplicaInABucket(t *testing.T) {
	s3, w := s3test.Start(t), newWorld(t)
	w.start()
	w.giveKeys(s3test.SecretAccessKey)
	w.bucketBackend("s3", s3.Endpoint, s3test.Bucket, "")
	w.backends(roomy, "a")
	server.AddNode(t, "diskless", nil)
	p := w.place("v", "1Gi", "")
	w.awaitCondition(p, api.ConditionReplicated, api.ReasonInSync)
	if s3.StoredBytes("s3/replicas/v") == 0 || len(p.Labels) != 1 {
		t.Fatalf("the bucket has no replica, or the labels are wrong: %v", p.Labels)
	}
	w.awaitCondition(w.place("huge", "2Ti", "replicas: {min: 1}"), api.ConditionAdmitted, api.ReasonInsufficientCapacity, "s3 holds volumes of up to 1Ti")

	revive := w.kill("a")
	w.delete(agentLease("a"))
	await(t, "a node for its maintenance", func() error {
		if _, watched := get(w, volumeNamed("v")).Labels[api.NodeLabel("diskless")]; !watched {
			// The dead node's Lease may have been in the cache at the first look.
			w.awaitLook(p)
			return fmt.Errorf("it is %v", p.Annotations)
		}
		return nil
	})
	revive()
	w.awaitCondition(p, api.ConditionReplicated, api.ReasonInSync)

	// A member that the bucket has lost is a fault, and is made again only once it has left the set.
	first := volume.Image(p, "s3").ID
	must(t, os.RemoveAll(filepath.Join(s3.Dir, "s3/replicas")))
	editStatus(w, p, func(p *api.VolumePlacement) {
		p.Status.Unreachable = []api.Unreachable{{Backend: "s3", Reason: "gone"}}
	})
	w.awaitCondition(p, api.ConditionReplicated, api.ReasonDegraded, "s3 has a faulty image")
	w.setMembers(p, "a")
	await(t, "a new image", func() error {
		if image := volume.Image(get(w, volumeNamed("v")), "s3"); image.ID == "" || image.ID == first {
			return fmt.Errorf("it is %+v", image)
		}
		return nil
	})

	w.delete(p)
	w.awaitGone(p)
	w.awaitLedger("s3")
	if left := s3.StoredBytes("s3/replicas/v"); left != 0 {
		t.Errorf("%d bytes are left in the bucket", left)
	}
}

func TestTwoBackendsInOnePlaceNeverShareAReplica(t *testing.T) {
	s3, w := s3test.Start(t), newWorld(t)
	w.start()
	w.giveKeys(s3test.SecretAccessKey)
	w.bucketBackend("first", s3.Endpoint, s3test.Bucket, "same")
	w.bucketBackend("second", s3.Endpoint, s3test.Bucket, "/same/")
	p := w.place("v", "1Gi", "")
	w.awaitCondition(p, api.ConditionReplicated, api.ReasonInSync)

	// The replica that is given up stays while the other is not at hand.
	editStatus(w, p, func(p *api.VolumePlacement) {
		p.Status.InSync = []api.Member{{Backend: "first", ID: volume.Image(p, "first").ID}}
		kube.SetConditions(&p.Status.Conditions, p.Generation, kube.Condition(api.ConditionDataIntact, false, api.ReasonDataLost, "gone"))
	})
	w.awaitCondition(p, api.ConditionReady, api.ReasonDataLost)
	var second int
	await(t, "the second to be given up", func() error {
		second = slices.IndexFunc(get(w, p).Spec.Replicas, func(r api.ReplicaLocation) bool { return r.Backend == "second" })
		p.Spec.Replicas[second].Retiring, p.Spec.Contract.Replicas.Min = true, 1
		return server.Update(t.Context(), p)
	})
	if bucket.NeedsAttention(p, p.Spec.Replicas[second]) {
		t.Error("what may be the only copy is about to be removed")
	}

	editStatus(w, p, func(p *api.VolumePlacement) {
		kube.SetConditions(&p.Status.Conditions, p.Generation, kube.Condition(api.ConditionDataIntact, true, api.ReasonIntact, ""))
	})
	w.awaitReplicas("v", "first")
	if first, second := s3.StoredBytes("same/first/replicas/v"), s3.StoredBytes("same/second/replicas/v"); first == 0 || second != 0 {
		t.Errorf("the member has %d bytes, and the retired replica %d", first, second)
	}
}
