package recovery

import (
	"testing"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
)

// One backend is made anew, and the other is a default one that gets its settings back.
func TestWhatWouldNowBeRefusedAsASlipComesBack(t *testing.T) {
	const slip = 0.999
	r := newRig(t, "a")
	r.findSound("pvc-1", 0, func(d *api.Description) {
		d.Spec.Contract.Availability = slip
		for i := range d.Spec.Recovery.Backends {
			d.Spec.Recovery.Backends[i].Spec.Availability = slip
		}
	})
	r.recover(Options{})
	for _, name := range []string{"a", "b"} {
		if b := found[api.StorageBackend](r, name); b == nil || b.Spec.Availability != slip {
			t.Fatalf("backend %s is %+v", name, b)
		}
	}
	r.openBackends()
	r.recover(Options{})
	r.wantObjects("pvc-1", whole)
}
