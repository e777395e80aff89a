package backend

import (
	"fmt"
	"strings"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/ledger"
	"github.com/sluice-storage/sluice/internal/policy/placement"
)

// covered says by how much a backend is short of what is firmly reserved on it.
func covered(b *api.StorageBackend, room placement.Room) metav1.Condition {
	short := room.Shortfall()
	reason := api.ReasonOverbooked
	var lacks []string
	if short.Size > 0 {
		take := room.Stored.String()
		if room.ByFootprint {
			take += " with their checksums and logs,"
		}
		lacks = append(lacks, fmt.Sprintf("replicas take %s and the capacity is %v, which is %v short.", take, room.Capacity, short.Size))
		if space := b.Status.Space; space != nil && !space.Unnamed.IsZero() {
			lacks = append(lacks, fmt.Sprintf("Images that no volume names take %v of that; sluice recover lists them.", &space.Unnamed))
		}
	}
	if room.Short() {
		bound := fmt.Sprintf("realTimeShare.max is %d%%", ledger.Percent(room.Share))
		if delivered := b.Status.DeliveredPercent; delivered != nil && *delivered == ledger.Percent(room.Share) {
			reason, bound = api.ReasonBackendSlow, fmt.Sprintf("the disk delivers %d%% of its rates", *delivered)
		}
		var by []string
		if short.Bandwidth > 0 {
			by = append(by, short.Bandwidth.String())
		}
		if short.IOPS > 0 {
			by = append(by, short.IOPS.String())
		}
		lack := fmt.Sprintf("Firm floors take %d%% of the backend's time and %s", ledger.Percent(room.Firm), bound)
		if len(by) > 0 {
			lack += ", which is " + strings.Join(by, " or ") + " short"
		}
		lacks = append(lacks, lack+".")
	} else if room.Firm > 0 && room.Device.Short() {
		bound := "they may fill"
		if delivered := b.Status.DeliveredPercent; delivered != nil && *delivered == ledger.Percent(room.Device.Share) {
			reason, bound = api.ReasonBackendSlow, "it delivers"
		}
		lacks = append(lacks, fmt.Sprintf("Firm floors on the backends of the device %s take %d%% of its time, and %s %d%%.",
			b.Status.Device, ledger.Percent(room.Device.Firm), bound, ledger.Percent(room.Device.Share)))
	}
	if len(lacks) == 0 {
		return kube.Condition(api.ConditionReservationsCovered, true, api.ReasonCovered, "the backend has all that is firmly reserved on it")
	}
	return kube.Condition(api.ConditionReservationsCovered, false, reason,
		strings.Join(lacks, " ")+" Nothing is evicted, and no more of what is short is admitted.")
}
