package backend

import (
	"testing"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/kube"
)

func TestADeletedBackendOutlastsADiskThatIsMountedLate(t *testing.T) {
	deleted := time.Now()
	for _, c := range []struct {
		reason        string
		since, waited time.Duration
		want          bool
	}{
		{api.ReasonPathMissing, -time.Hour, 0, true},
		{api.ReasonNodeMissing, 5 * time.Second, 0, true},
		{api.ReasonPathMissing, time.Hour, time.Minute, false},
		{api.ReasonPathInUse, time.Hour, awaitDisk, true},
		{api.ReasonAgentAbsent, -time.Hour, time.Hour, false},
		{api.ReasonFull, -time.Hour, time.Hour, false},
	} {
		b, ready := &api.StorageBackend{}, kube.Condition(api.ConditionReady, false, c.reason, "")
		ready.LastTransitionTime = metav1.NewTime(deleted.Add(c.since))
		b.DeletionTimestamp, b.Status.Conditions = new(metav1.NewTime(deleted)), []metav1.Condition{ready}
		if gone, _ := diskGone(b, deleted.Add(max(c.since, 0)+c.waited)); gone != c.want {
			t.Errorf("%+v: got %v", c, gone)
		}
	}
}
