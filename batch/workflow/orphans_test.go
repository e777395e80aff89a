package workflow

import (
	"testing"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/apitest"
	"github.com/sluice-storage/sluice/internal/crds"
)

func TestScratchOutlastsTheCRDAndARestore(t *testing.T) {
	r := newRig(t, "1Gi")
	r.follow(holdFirst("align"))
	r.start(nil)
	must(t, r.create("Workflow", "search", search(2)))
	r.awaitHeld(2)
	scratch := func() []api.QoSVolume {
		var list api.QoSVolumeList
		must(t, server.List(t.Context(), &list, client.InNamespace(r.namespace)))
		return list.Items
	}
	before := scratch()
	if len(before) == 0 {
		t.Fatal("the Workflow has no scratch volumes")
	}
	expectOrdinary := func() {
		t.Helper()
		r.awaitLeft(0)
		after := scratch()
		if len(after) != len(before) {
			t.Fatalf("%d of %d volumes are left", len(after), len(before))
		}
		for _, v := range after {
			if v.DeletionTimestamp != nil || len(v.OwnerReferences) > 0 {
				t.Errorf("the garbage collector would take %+v", v.ObjectMeta)
			}
		}
	}

	must(t, server.Delete(t.Context(), apitest.CRD(crds.Workflows)))
	server.AwaitNoCRD(t, crds.Workflows)
	server.InstallCRD(t, crds.Workflows)
	expectOrdinary()

	for _, v := range before {
		must(t, server.Purge(v.DeepCopy()))
		must(t, server.Create(t.Context(), &api.QoSVolume{ObjectMeta: metav1.ObjectMeta{Namespace: v.Namespace, Name: v.Name, Labels: v.Labels}, Spec: v.Spec}))
	}
	expectOrdinary()
}
