package admission

import (
	"testing"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
)

func TestABucketTakesOnlyWhatWasMeantForIt(t *testing.T) {
	for _, c := range []struct {
		selector         string
		anyVolume, takes bool
	}{
		{"", false, false},
		{"tier notin (ssd)", false, false},
		{"!fast", false, false},
		{"tier=archive", false, true},
		{"tier in (ssd, archive)", false, true},
		{"tier, !fast", false, true},
		{"tier=ssd", false, false},
		{"", true, true},
		{"!fast", true, true},
		{"tier=ssd", true, false},
	} {
		selector, err := metav1.ParseToLabelSelector(c.selector)
		if err != nil {
			t.Fatal(err)
		}
		bucket := api.StorageBackend{
			ObjectMeta: metav1.ObjectMeta{Name: "bucket", Labels: map[string]string{"tier": "archive"}},
			Spec:       api.StorageBackendSpec{S3: &api.S3{}, AnyVolume: c.anyVolume},
		}
		largest, err := Largest(api.Contract{Replicas: api.ReplicaCount{Min: 1}, BackendSelector: selector}, false, []api.StorageBackend{bucket})
		if err != nil || (largest > 0) != c.takes {
			t.Errorf("%+v: it has room for %v, %v", c, largest, err)
		}
	}
}
