package claim

import (
	"testing"

	"k8s.io/apimachinery/pkg/api/resource"
)

func TestTheSizeThatAUserEditedHolds(t *testing.T) {
	for _, c := range []struct {
		why, volume, claim, record, want string
	}{
		{"the first edit", "2Gi", "1Gi", "", "2Gi"},
		{"the first edit", "1Gi", "2Gi", "", "2Gi"},
		{"the claim is lowered", "9Gi", "2Gi", "9Gi", "2Gi"},
		{"the claim is lowered just after it was raised", "9Gi", "2Gi", "1Gi 9Gi", "2Gi"},
		{"the QoSVolume is lowered", "2Gi", "9Gi", "9Gi", "2Gi"},
		{"the QoSVolume is lowered just after it was raised", "2Gi", "9Gi", "1Gi 9Gi", "2Gi"},
		{"the controller died before it wrote the claim", "2Gi", "9Gi", "9Gi 2Gi", "2Gi"},
		{"both are edited", "2Gi", "3Gi", "1Gi", "3Gi"},
		{"the record is damaged", "3Gi", "2Gi", "lots", "3Gi"},
	} {
		if got := volumeLeads(resource.MustParse(c.volume), resource.MustParse(c.claim), c.record); got != (c.want == c.volume) {
			t.Errorf("%+v: the QoSVolume leads: %t", c, got)
		}
	}
}
