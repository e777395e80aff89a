//go:build cluster

package floors

import (
	"fmt"
	"math"
	"slices"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	storagev1 "k8s.io/api/storage/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	h "github.com/sluice-storage/sluice/test/internal/harness"
)

func edit(t *testing.T, v *h.Volume, contract string) {
	t.Helper()
	h.Must(t, h.TryPatch(v.Object(), "{spec: {"+contract+"}}"))
}

// A route is a way to change a volume's bandwidth.
type route struct {
	name         string
	node         h.Node
	change       func(t *testing.T, v *h.Volume, floorMiB, ceilingMiB int)
	awaitRefusal func(v *h.Volume) (message string)
}

var routes = []route{{
	name: "QoSVolume", node: h.Node1,
	change: func(t *testing.T, v *h.Volume, floorMiB, ceilingMiB int) {
		edit(t, v, fmt.Sprintf("bandwidth: {reserved: %dMi, limit: %dMi}", floorMiB, ceilingMiB))
	},
	awaitRefusal: func(v *h.Volume) string {
		return v.Await(h.False(api.ConditionContractApplied, api.ReasonInsufficientBandwidth)).Message
	},
}, {
	name: "VolumeAttributesClass", node: h.Node3,
	change: func(t *testing.T, v *h.Volume, floorMiB, ceilingMiB int) {
		class := &storagev1.VolumeAttributesClass{
			ObjectMeta: metav1.ObjectMeta{GenerateName: v.Namespace.Name + "-"},
			DriverName: api.DriverName,
			Parameters: map[string]string{
				"bandwidth.reserved": fmt.Sprint(floorMiB, "Mi"), "bandwidth.limit": fmt.Sprint(ceilingMiB, "Mi")},
		}
		h.Create(t, class)
		t.Cleanup(func() { h.Delete(t, class) })
		claim := &corev1.PersistentVolumeClaim{ObjectMeta: v.Object().ObjectMeta}
		h.Must(t, h.TryPatch(claim, "{spec: {volumeAttributesClassName: "+class.Name+"}}"))
	},
	awaitRefusal: func(v *h.Volume) string { return v.AwaitEvent(v.Name, "VolumeModifyFailed", "cannot") },
}}

// A step is a change, and the rates in MiB/s between which it must put the volume.
type step struct {
	name                 string
	floorMiB, ceilingMiB int
	least, most          float64
	window               window
}

func (s step) holds(rate float64) bool { return s.least <= rate && rate <= s.most }

// One run of fio, on a file that stays open, goes through all the changes.
func TestContractChangesWhileMounted(t *testing.T) {
	t.Parallel()
	const within, held = 5 * time.Second, 3 * time.Second
	for _, r := range routes {
		t.Run(r.name, func(t *testing.T) {
			t.Parallel()
			backend := newBackend(t, r.node, r.node.Folder(t), 90)
			ns := h.NewNamespace(t).Unbounded()
			volume := ns.Request("data", "{size: 64Mi, replicas: {min: 1}, bandwidth: {reserved: 2Mi, limit: 4Mi}}", []h.Backend{backend})
			pod := volume.RequestPod("user", r.node, withCPU)
			// A floor, however small, puts the neighbours in the volume's class.
			// With their weight they then leave it little but its floor.
			c := requestCrowd(ns, r.node, slices.Repeat([]string{"weight: 10000, bandwidth: {reserved: 4Ki}"}, 2), backend)
			c.fill()
			pod.AwaitReady()
			pod.Fill(workingMiB)
			const mount = "grep ' " + h.MountPath + " ' /proc/self/mountinfo"
			mounted, epoch := pod.Sh(mount), volume.Placement().Status.Epoch

			var steps []step
			take := func(s step) {
				asked := time.Now()
				r.change(t, volume, s.floorMiB, s.ceilingMiB)
				s.window = window{asked, within + held}
				observe(time.Until(asked.Add(s.window.length)))
				steps = append(steps, s)
			}
			own := startLoad(t, pod, ofBytes.job(pod, "read"))
			take(step{name: "ceiling raised", floorMiB: 2, ceilingMiB: 16, least: 16 * 0.95, most: 16 * 1.05})
			take(step{name: "ceiling lowered", floorMiB: 2, ceilingMiB: 8, least: 8 * 0.95, most: 8 * 1.05})
			c.start(t, "--rw=randread --bs=64k --iodepth=16")
			take(step{name: "floor raised", floorMiB: 12, ceilingMiB: 20, least: 12 * leastAttained, most: math.Inf(1)})
			take(step{name: "floor lowered", floorMiB: 5, ceilingMiB: 20, least: 5 * leastAttained, most: 6})
			take(step{name: "raise refused", floorMiB: 19, ceilingMiB: 20, least: 5 * leastAttained, most: 6})
			refusal := r.awaitRefusal(volume)
			t.Log(refusal)
			h.Must(t, h.Contains(refusal, "19Mi", backend.Name))
			requests := own.stop()[0]

			for _, s := range steps {
				took, rate := requests.reaches(s.window, ofBandwidth(h.MiB), s.holds), requests.rate(s.window.after(within), ofBandwidth(h.MiB))
				t.Logf("%s: as it should be after %v, and %.2f MiB/s from %v on", s.name, took, rate, within)
				if took > within || !s.holds(rate) {
					t.Errorf("want from %.2f to %.2f MiB/s within %v", s.least, s.most, within)
				}
			}
			placement := volume.Placement()
			if got := placement.Spec.Contract.Bandwidth.Floor(); got != 5*h.MiB {
				t.Errorf("the floor in force after the refusal is %d, want 5Mi", got)
			}
			if now := pod.Sh(mount); now != mounted || placement.Status.Epoch != epoch {
				t.Errorf("the mount was %q at epoch %d, and is %q at epoch %d", mounted, epoch, now, placement.Status.Epoch)
			}
		})
	}
}
