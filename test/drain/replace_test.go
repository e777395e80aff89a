//go:build cluster

package drain

import (
	"fmt"
	"strconv"
	"testing"
	"time"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	h "github.com/sluice-storage/sluice/test/internal/harness"
)

func TestIdleVolumeOutlivesBothItsNodes(t *testing.T) {
	first, second, third := awayFromController(t)
	ns := h.NewNamespace(t)
	mendAfter(t)
	var volume *h.Volume
	var sum string
	onlyOn(t, []h.Node{first, second}, func() { volume, sum = written(ns, "data", "{size: 32Mi}", first) })
	volume.AwaitInSync(h.On(first, second))
	// Both are drained before either stops, so nothing but the second drain can have made the copy.
	drainAsKubectl(t, first)
	drainAsKubectl(t, second)
	terminate(t, first)
	terminate(t, second)
	volume.Pod("reader", third).Expect(4, sum)
}

func TestAllNodesAreReplacedByKubectl(t *testing.T) { replaceAll(t, drainAsKubectl) }

func TestAllNodesAreReplacedByKarpenter(t *testing.T) { replaceAll(t, drainAsKarpenter) }

// replaceAll goes on to the next node as soon as the new one is Ready, as an upgrade does.
func replaceAll(t *testing.T, drainNode func(*testing.T, h.Node)) {
	ns := h.NewNamespace(t)
	idle, idleSum := written(ns, "idle", "{size: 16Mi}", h.Node1)
	single, singleSum := written(ns, "single", "{size: 16Mi, replicas: {min: 1}}", h.Node2)
	reclaim, retainedSum := retained(t, ns)
	source, snapshotSum := written(ns, "source", "{size: 16Mi}", h.Node3)
	snapshot := source.Snapshot("before")
	snapshot.AwaitReady()
	h.Delete(t, source.Object())
	load := startLoad(t, ns.Volume("busy", "{size: 64Mi}", nil))
	mendAfter(t)

	for _, node := range h.Nodes {
		passes, began := load.awaitPassAfter(t, 0), time.Now()
		drainNode(t, node)
		t.Logf("the drain of %s took %v", node, time.Since(began).Round(time.Second))
		terminate(t, node)
		node.Start(t)
		h.Await(t, "the new "+string(node), func() error {
			_, err := h.TryKubectl("", "wait", "--for=condition=Ready", "--timeout=5s", "node/"+string(node))
			return err
		})
		load.awaitPassAfter(t, passes)
	}

	for volume, sum := range map[*h.Volume]string{
		idle: idleSum, single: singleSum, reclaim(): retainedSum, snapshot.Restore("restored", "size: 16Mi", nil): snapshotSum,
	} {
		reader := volume.Pod("read-"+volume.Name, h.Node1)
		reader.Expect(4, sum)
		reader.Delete()
	}
	for _, volume := range []*h.Volume{idle, single, load.Volume} {
		volume.Await(h.True(api.ConditionReplicated))
	}
	load.awaitPassAfter(t, load.awaitPassAfter(t, 0))
}

// retained makes a volume whose claim has been deleted. reclaim gives it a new one.
func retained(t *testing.T, ns *h.Namespace) (reclaim func() *h.Volume, sum string) {
	class := ns.Class("{reclaimPolicy: Retain}")
	pod := ns.Claim("first", class, "16Mi").Pod("first", h.Node1)
	sum = pod.Fill(4)
	pod.Delete()
	claim, err := h.TryGet[corev1.PersistentVolumeClaim](ns.Name, "first")
	h.Must(t, err)
	h.Delete(t, claim)
	h.AwaitGone(t, claim)
	pv := &corev1.PersistentVolume{ObjectMeta: metav1.ObjectMeta{Name: claim.Spec.VolumeName}}
	t.Cleanup(func() { h.Must(t, h.TryPatch(pv, "{spec: {persistentVolumeReclaimPolicy: Delete}}")) })
	return func() *h.Volume {
		h.Must(t, h.TryPatch(pv, "{spec: {claimRef: {name: retained, uid: null, resourceVersion: null}}}"))
		return ns.Claim("retained", class, "16Mi")
	}, sum
}

// verifying overwrites a file in passes, each with a pattern of its own that it then reads back.
// A pod that takes over first checks the last pass of the one before. A failure ends it for good.
const verifying = `cd /data
trap 'stop=1' TERM
job() { fio --name=job --filename=file --size=8M --bs=16k --rw=randwrite --direct=1 --fsync=16 --rate=,4m --verify=pattern --verify_pattern="$@" --verify_state_save=0 >/dev/null; }
fail() { echo "$1 failed" >pass; sync; exec sleep infinity; }
pass=$(cat pass 2>/dev/null || echo 0)
[ "$pass" = 0 ] || job "$pass" --verify_only || fail "the check of pass $pass"
while [ -z "$stop" ]; do
  job $((++pass)) || fail "pass $pass"
  echo $pass >next && mv next pass && sync --file-system .
done`

// A load is a StatefulSet's pod, which follows its volume from node to node.
type load struct{ *h.Pod }

func startLoad(t *testing.T, volume *h.Volume) load {
	set := &appsv1.StatefulSet{ObjectMeta: metav1.ObjectMeta{Namespace: volume.Namespace.Name, Name: "fio"}}
	h.Decode(t, fmt.Sprintf(`{selector: {matchLabels: {app: fio}}, template: {metadata: {labels: {app: fio}}, spec: {
		terminationGracePeriodSeconds: 120,
		containers: [{name: main, image: "localhost/sluice-tools:dev", command: [bash, -c, %q], volumeMounts: [{name: data, mountPath: /data}]}],
		volumes: [{name: data, persistentVolumeClaim: {claimName: %s}}]}}}`, verifying, volume.Name), &set.Spec)
	h.Create(t, set)
	t.Cleanup(func() { h.Delete(t, set) })
	return load{&h.Pod{Volume: volume, Name: "fio-0"}}
}

// awaitPassAfter returns the number of the latest pass, once that is above another.
func (l load) awaitPassAfter(t *testing.T, after int) (pass int) {
	t.Helper()
	h.Await(t, fmt.Sprint("fio to get past pass ", after), func() error {
		out, err := l.TrySh("cat /data/pass")
		if err != nil {
			return err
		}
		if pass, err = strconv.Atoi(out); err != nil || pass < after {
			t.Fatalf("after pass %d the volume says %q", after, out)
		}
		if pass == after {
			return fmt.Errorf("it is still at %d", pass)
		}
		return nil
	})
	return pass
}
