//go:build cluster

package recover_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/cli/recovery"
	"github.com/sluice-storage/sluice/internal/policy/placement"
	"github.com/sluice-storage/sluice/internal/s3test"
	h "github.com/sluice-storage/sluice/test/internal/harness"
)

func awaitDescribed(t *testing.T, v *h.Volume, b h.Backend, parts ...string) {
	t.Helper()
	h.Await(t, "the description of "+v.Name+" on "+b.Name, func() error {
		text, _ := os.ReadFile(b.Node.Path(v.ReplicaDir(b) + "/description.json"))
		return h.Contains(string(text), append(parts, `"reclaimPolicy"`)...)
	})
}

func persistentVolume(t *testing.T, id string) *corev1.PersistentVolume {
	t.Helper()
	pv, err := h.TryGet[corev1.PersistentVolume]("", id)
	h.Must(t, err)
	return pv
}

func deleteClaim(t *testing.T, v *h.Volume) {
	claim := &corev1.PersistentVolumeClaim{ObjectMeta: metav1.ObjectMeta{Namespace: v.Namespace.Name, Name: v.Name}}
	h.Delete(t, claim)
	h.AwaitGone(t, claim)
	h.AwaitGone(t, v.Object())
}

func TestANewClusterGetsEverythingBack(t *testing.T) {
	others := withoutController(t)
	stale, fresh := others[0], others[1]
	s3 := s3test.Start(t)
	bucket := h.NewS3Backend(t, api.Bucket{Endpoint: h.Expose(t, s3.Endpoint), Name: s3test.Bucket}, s3test.AccessKeyID, s3test.SecretAccessKey, "{}")
	ssd := fresh.RatedBackend(t, 100*h.MiB, 5000)
	ssdSpec := ssd.Get(t).Spec
	portable := stale.RatedBackend(t, 100*h.MiB, 5000)
	folder := fresh.Folder(t) + "/disk"
	renamed := &api.StorageBackend{ObjectMeta: metav1.ObjectMeta{Name: "renamed"}, Spec: api.StorageBackendSpec{Disk: api.Disk{Node: string(fresh), Path: folder}}}
	t.Cleanup(func() { h.Delete(t, renamed) })
	keys, err := h.TryGet[corev1.Secret](h.SystemNamespace, bucket.Get(t).Spec.S3.SecretRef.Name)
	h.Must(t, err)

	ns := h.NewNamespace(t)
	db := ns.Volume("db", "{size: 32Mi, bandwidth: {reserved: 2Mi, limit: 40Mi}, iops: {limit: 900}, weight: 7}", h.On(stale, fresh))
	raw := ns.Volume("raw", "{size: 8Mi, volumeMode: Block}", []h.Backend{ssd, bucket})
	shared := ns.Volume("shared", "{size: 32Mi, accessMode: ReadOnlyMany}", h.On(h.Nodes...))
	moved := ns.Volume("moved", "{size: 8Mi, volumeMode: Block, replicas: {min: 1}}", []h.Backend{portable})
	unused := ns.Volume("unused", "{size: 32Mi}", h.On(h.Nodes...))
	class := ns.Class("{reclaimPolicy: Retain, mountOptions: [noatime], parameters: {iops.limit: '700'}}")
	retained := ns.Claim("logs", class, "32Mi")
	sums := map[*h.Volume]string{retained: fill(retained, fresh), raw: fill(raw, fresh), shared: fill(shared, fresh), moved: fill(moved, fresh)}
	retained.ID()
	deleteClaim(t, retained)
	logs := ns.Claim("logs", class, "32Mi")
	sums[logs] = fill(logs, fresh)
	logsClaim := &corev1.PersistentVolumeClaim{ObjectMeta: metav1.ObjectMeta{Namespace: ns.Name, Name: "logs"}}
	h.Must(t, h.TryPatch(logsClaim, "{metadata: {labels: {app: web}}}"))

	writer := db.Pod("writer", fresh)
	snapshotSum := writer.Fill(4)
	snapshot := db.Snapshot("monday")
	snapshot.AwaitReady()
	awaitDescribed(t, db, stale.Backend())
	h.Await(t, "the snapshot's description", func() error {
		text, _ := os.ReadFile(fresh.Path(snapshot.Stored.ReplicaDir(fresh.Backend()) + "/description.json"))
		return h.Contains(string(text), `"deletionPolicy"`, `"contents":"InUse"`)
	})

	// The stale replica has the same epoch, older data and an older contract.
	stale.Stop(t)
	sums[db] = writer.Fill(4)
	db.AwaitInSync(h.On(fresh))
	h.Must(t, h.TryPatch(db.Object(), "{spec: {iops: {limit: 1234}}}"))
	awaitDescribed(t, db, fresh.Backend(), `"limit":1234`, `\"limit\":1234`)
	volumes := []*h.Volume{db, raw, shared, unused, logs, moved}
	specs := map[*h.Volume]api.QoSVolumeSpec{}
	for _, v := range volumes {
		v.ID()
		specs[v] = v.Get().Spec
	}

	// One disk goes to another node, where it is a backend of another name.
	h.Must(t, errors.Join(os.Rename(stale.Path(portable.Path), fresh.Path(folder)), os.Remove(fresh.Path(folder+"/backend.json"))))

	h.ReplaceCluster(t, h.Nodes...)
	h.Await(t, "the CRDs", func() error { return h.Client.Create(t.Context(), renamed) })
	h.Create(t, &corev1.Secret{ObjectMeta: metav1.ObjectMeta{Namespace: keys.Namespace, Name: keys.Name}, Data: keys.Data})
	began := time.Now()
	report := mustRecover(t, "--all")
	t.Logf("all was back %v after helm install", time.Since(began).Round(time.Second))
	want(t, report, retained.ID(), recovery.Recovered, "had been deleted")
	want(t, report, snapshot.Stored.ID(), recovery.Recovered)

	for _, v := range volumes {
		want(t, report, v.ID(), recovery.Recovered)
		if got := v.Get(); got.Status.Placement != v.ID() || !equality.Semantic.DeepEqual(got.Spec, specs[v]) || !equality.Semantic.DeepEqual(v.Placement().Spec.Contract, specs[v].Contract) {
			t.Errorf("%s has %s, with %+v and in force %+v; it had %s with %+v", v.Name, got.Status.Placement, got.Spec, v.Placement().Spec.Contract, v.ID(), specs[v])
		}
	}
	for _, v := range []*h.Volume{db, raw, logs, moved} {
		expect(v, stale, sums[v])
	}
	expect(shared, stale, sums[shared], h.ReadOnly)
	expect(unused, stale, fill(unused, fresh))
	expect(snapshot.Restore("tuesday", "size: 32Mi", h.On(h.Nodes...)), stale, snapshotSum)
	db.AwaitInSync(h.On(stale, fresh))
	raw.AwaitInSync([]h.Backend{ssd, bucket})

	logsClaim, err = h.TryGet[corev1.PersistentVolumeClaim](ns.Name, "logs")
	h.Must(t, err)
	if pv := persistentVolume(t, logs.ID()); logsClaim.Labels["app"] != "web" || api.OriginOf(logsClaim) != api.OriginClaim || pv.Spec.StorageClassName != class ||
		pv.Spec.PersistentVolumeReclaimPolicy != corev1.PersistentVolumeReclaimRetain || !slices.Equal(pv.Spec.MountOptions, []string{"noatime"}) {
		t.Errorf("the claim has %+v, and its volume %+v", logsClaim.ObjectMeta, pv.Spec)
	}
	if b := ssd.Get(t); !equality.Semantic.DeepEqual(b.Spec, ssdSpec) || len(b.Status.Reservations) != 1 {
		t.Errorf("the backend has %+v, and the reservations %v", b.Spec, b.Status.Reservations)
	}
	if phase := persistentVolume(t, retained.ID()).Status.Phase; phase != corev1.VolumeReleased {
		t.Errorf("the retained volume is %s", phase)
	}
	mustRecover(t, retained.ID(), "--name", ns.Name+"/old-logs")
	expect(&h.Volume{Namespace: ns, Name: "old-logs"}, fresh, sums[retained])
	if again := mustRecover(t, "--all"); slices.ContainsFunc(again.Volumes, func(v recovery.Volume) bool { return v.State != recovery.Leftover }) {
		t.Error("a second run found more to do")
	}

	// The end of the test deletes them all, and their images must then go.
	for _, v := range []*h.Volume{retained, logs} {
		h.Must(t, h.TryPatch(persistentVolume(t, v.ID()), "{spec: {persistentVolumeReclaimPolicy: Delete}}"))
	}
}

func TestAPersonDecidesWhatCannotBeKnown(t *testing.T) {
	others := withoutController(t)
	stale, newest := others[0], others[1]
	third := slices.DeleteFunc(slices.Clone(h.Nodes), func(n h.Node) bool { return slices.Contains(others, n) })[0]
	ns := h.NewNamespace(t)
	const spec = "{size: 8Mi, volumeMode: Block, replicas: {min: 1}}"
	db := ns.Volume("db", "{size: 8Mi, volumeMode: Block}", h.On(stale, newest))
	synced, unwanted := ns.Volume("synced", spec, h.On(third)), ns.Volume("unwanted", spec, h.On(third))
	syncedSum, writer := fill(synced, third), db.Pod("writer", newest)
	older := writer.Fill(4)
	awaitDescribed(t, db, stale.Backend())
	awaitDescribed(t, unwanted, third.Backend())
	stale.Stop(t)
	newer := writer.Fill(4)

	t.Cleanup(func() { newest.Start(t) })
	h.ReplaceCluster(t, stale, third)
	// What a GitOps tool would make before anyone has thought of recovery.
	h.Create(t, &corev1.Namespace{ObjectMeta: metav1.ObjectMeta{Name: ns.Name}})
	for _, n := range []h.Node{stale, third} {
		n.Backend().Await(t, h.True(api.ConditionReady))
	}
	h.Must(t, h.TryPatch(third.Backend().Object(), fmt.Sprintf("{metadata: {labels: {test.sluice.dev/backend: %s}}}", third)))
	empty := ns.Volume("synced", spec, h.On(third))

	report, err := tryRecover(t, ns.Name+"/db", synced.ID())
	h.Refused(t, err, "volumes that are not back: 2")
	want(t, report, db.ID(), recovery.Waiting, string(newest), "--accept-loss")
	want(t, report, synced.ID(), recovery.NameTaken, "never used")
	db.Await(h.False(api.ConditionReady, api.ReasonInDoubt))
	list := mustRecover(t)
	want(t, list, db.ID(), recovery.Waiting, "--accept-loss")
	want(t, list, unwanted.ID(), recovery.Recoverable)

	h.Delete(t, empty.Object())
	h.AwaitGone(t, empty.Object())
	if again := ns.Volume("synced", spec, h.On(third)); again.ID() != synced.ID() {
		t.Fatalf("the claim that was made again has %s, and not %s", again.ID(), synced.ID())
	}
	expect(synced, third, syncedSum)

	want(t, mustRecover(t, db.ID(), "--accept-loss"), db.ID(), recovery.Recovered, "lost")
	expect(db, third, older)

	// The node that was given up returns with the writes that were given up.
	newest.Start(t)
	var fork recovery.Image
	h.Await(t, "its backend", h.LabelBackends)
	db.AwaitInSync(h.On(stale, newest))
	h.Await(t, "the fork to be listed", func() error {
		v, err := has(mustRecover(t), db.ID(), recovery.Leftover, "--erase")
		if err != nil || len(v.Images) != 1 || v.Images[0].Role != recovery.Fork {
			return fmt.Errorf("it has %v: %w", v.Images, err)
		}
		fork = v.Images[0]
		return nil
	})
	image := filepath.Join(t.TempDir(), "fork.img")
	h.Must(t, h.Contains(h.Run(t, "bin/sluice", "export", newest.Path(fork.Path), image), db.ID(), ns.Name+"/db", "the only member"))
	if got := h.Run(t, "sh", "-c", `head -c 4M "$1" | cksum`, "sh", image); got != newer {
		t.Errorf("the fork has %s, and %s was written", got, newer)
	}
	expect(db, newest, older)

	awaitUnnamed := func(want int64) {
		h.Await(t, "the orphan to count against its backend", func() error {
			if s := third.Backend().Get(t).Status; s.Space.Unnamed.Value() != want || s.Reserved.Size.Value() != want+int64(placement.Footprint(8*h.MiB)) {
				return fmt.Errorf("%v is reserved, of which %v has no name", &s.Reserved.Size, &s.Space.Unnamed)
			}
			return nil
		})
	}
	awaitUnnamed(8 * h.MiB)
	mustRecover(t, "--erase", fork.Name, unwanted.ID())
	for _, path := range []string{newest.Path(fork.Path), third.Path(unwanted.ReplicaDir(third.Backend()))} {
		if _, err := os.Stat(path); !os.IsNotExist(err) {
			t.Errorf("%s is not gone: %v", path, err)
		}
	}
	expect(db, newest, older)
	awaitUnnamed(0)
}
