//go:build cluster

// Package keep deletes and restores everything around volumes, and then reads
// them. It removes Sluice in several ways, so it needs the cluster to itself.
package keep

import (
	"fmt"
	"testing"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/types"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	h "github.com/sluice-storage/sluice/test/internal/harness"
)

func TestMain(m *testing.M) { h.Main(m) }

// ceiling is in each volume's contract, and in no class.
const ceiling = 4321

// written is a volume with known contents.
type written struct {
	*h.Volume
	t      *testing.T
	origin api.Origin
	sum    string
	claim  types.UID
}

// write makes a volume from either half, and fills it. It returns the pod, which is still running.
func write(t *testing.T, ns *h.Namespace, name string, origin api.Origin) (*written, *h.Pod) {
	t.Helper()
	v := &written{t: t, origin: origin}
	if origin == api.OriginQoSVolume {
		v.Volume = ns.Request(name, "{size: 64Mi}", h.On(h.Node1, h.Node2))
	} else {
		v.Volume = ns.Claim(name, "sluice", "64Mi")
	}
	pod := v.Pod(name, h.Node1)
	v.ID()
	h.Must(t, h.TryPatch(v.Object(), fmt.Sprintf("{spec: {iops: {limit: %d}}}", ceiling)))
	v.sum, v.claim = pod.Fill(4), v.getClaim().UID
	v.awaitPair()
	return v, pod
}

// writeBoth makes an idle volume from each half.
func writeBoth(t *testing.T, ns *h.Namespace) []*written {
	t.Helper()
	own, first := write(t, ns, "own", api.OriginQoSVolume)
	plain, second := write(t, ns, "plain", api.OriginClaim)
	h.Delete(t, first.Object())
	second.Delete()
	own.AwaitDetached()
	plain.AwaitDetached()
	return []*written{own, plain}
}

func (v *written) getClaim() *corev1.PersistentVolumeClaim {
	v.t.Helper()
	claim, err := h.TryGet[corev1.PersistentVolumeClaim](v.Namespace.Name, v.Name)
	h.Must(v.t, err)
	if claim.DeletionTimestamp != nil {
		v.t.Fatalf("the claim %s is being deleted", v.Name)
	}
	return claim
}

// awaitPair waits until the claim has a QoSVolume that is Replicated under the contract.
func (v *written) awaitPair() {
	v.t.Helper()
	h.Await(v.t, v.Name+" to be paired under its contract", func() error {
		claim := v.getClaim()
		object, err := h.TryGet[api.QoSVolume](v.Namespace.Name, v.Name)
		saved, _ := api.SavedVolumeOf(claim)
		switch status := object.Status; {
		case err != nil:
			return err
		case object.DeletionTimestamp != nil || api.OriginOf(object) != v.origin || api.OriginOf(claim) != v.origin || saved == nil || saved.Spec.IOPS.Limit != ceiling:
			return fmt.Errorf("they are %+v and %+v", object.ObjectMeta, claim.ObjectMeta)
		case !meta.IsStatusConditionTrue(status.Conditions, api.ConditionReady) || !meta.IsStatusConditionTrue(status.Conditions, api.ConditionReplicated) ||
			status.Contract.IOPS.Limit != ceiling || object.Spec.IOPS.Limit != ceiling:
			return fmt.Errorf("it has %+v", status)
		}
		return nil
	})
}

// expectKept reads each volume through the very claim that it had.
func expectKept(t *testing.T, volumes ...*written) {
	t.Helper()
	var pods []*h.Pod
	for _, v := range volumes {
		if v.awaitPair(); v.getClaim().UID != v.claim {
			t.Fatalf("the claim %s is another", v.Name)
		}
		pods = append(pods, v.RequestPod(v.Name+"-reader", h.Node3))
	}
	for i, pod := range pods {
		pod.AwaitReady()
		pod.Expect(4, volumes[i].sum)
		h.Delete(t, pod.Object())
	}
	for i, pod := range pods {
		h.AwaitGone(t, pod.Object())
		volumes[i].AwaitDetached()
	}
}

func kubectl(t *testing.T, stdin string, args ...string) string {
	t.Helper()
	out, err := h.TryKubectl(stdin, args...)
	h.Must(t, err)
	return out
}

func helm(t *testing.T, args ...string) string {
	t.Helper()
	out, err := h.TryHelm(args...)
	h.Must(t, err)
	return out
}

func install(t *testing.T, flags ...string) {
	t.Helper()
	helm(t, append([]string{"upgrade", "--install", "sluice", "charts/sluice", "--create-namespace", "--values", "hack/local/values.yaml"}, flags...)...)
}

// stopController returns a function that starts it again.
func stopController(t *testing.T) (start func()) {
	t.Helper()
	scale := func(replicas string) {
		kubectl(t, "", "--namespace", h.SystemNamespace, "scale", "deployment/sluice-controller", "--replicas", replicas)
	}
	scale("0")
	awaitNoPods(t, h.Controller)
	return func() { scale("1") }
}

func awaitNoPods(t *testing.T, components ...h.Component) {
	t.Helper()
	for _, c := range components {
		h.Await(t, "the "+string(c)+" to end", func() error {
			if pods := c.Pods(t); len(pods) > 0 {
				return fmt.Errorf("%d pods are left", len(pods))
			}
			return nil
		})
	}
}
