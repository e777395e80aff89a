//go:build cluster

package keep

import (
	"fmt"
	"os"
	"testing"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	h "github.com/sluice-storage/sluice/test/internal/harness"
)

func awaitErased(t *testing.T, v *h.Volume) {
	t.Helper()
	h.AwaitGone(t, &api.VolumePlacement{ObjectMeta: metav1.ObjectMeta{Name: v.ID()}})
	for _, node := range h.Nodes {
		if _, err := os.Stat(node.Path(v.ReplicaDir(node.Backend()))); !os.IsNotExist(err) {
			t.Errorf("the image of %s is still on %s: %v", v.Name, node, err)
		}
	}
}

// The garbage collector is done with each before the controller sees it.
func TestDeletingOneQoSVolume(t *testing.T) {
	ns, doomed := h.NewNamespace(t), h.NewLastingNamespace(t)
	orphan, pod := write(t, ns, "orphan", api.OriginQoSVolume)
	pod.Delete()
	erased := []*h.Volume{doomed.Volume("namespace", "{size: 64Mi}", h.On(h.Nodes...))}
	for _, cascade := range []string{"background", "foreground"} {
		erased = append(erased, ns.Volume(cascade, "{size: 64Mi}", h.On(h.Nodes...)))
	}

	start := stopController(t)
	kubectl(t, "", "delete", "namespace", doomed.Name, "--wait=false")
	for _, v := range append(erased[1:], orphan.Volume) {
		kubectl(t, "", "--namespace", ns.Name, "delete", "qosvolume", v.Name, "--cascade="+v.Name, "--wait=false")
		h.Await(t, "the garbage collector", func() error {
			if finalizers := v.Get().Finalizers; len(finalizers) > 1 {
				return fmt.Errorf("%s has %v", v.Name, finalizers)
			}
			return nil
		})
	}
	start()

	for _, v := range erased {
		h.AwaitGone(t, v.Object())
		awaitErased(t, v)
	}
	h.AwaitGone(t, &corev1.Namespace{ObjectMeta: metav1.ObjectMeta{Name: doomed.Name}})
	orphan.origin = api.OriginClaim
	expectKept(t, orphan)
}
