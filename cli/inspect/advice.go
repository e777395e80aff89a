package inspect

import (
	"encoding/json"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	"k8s.io/apimachinery/pkg/util/duration"
	"k8s.io/utils/ptr"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/cli/textual"
	"github.com/sluice-storage/sluice/internal/admission"
	"github.com/sluice-storage/sluice/internal/policy/placement"
	"github.com/sluice-storage/sluice/internal/policy/workload"
)

// Advice says what contract to ask for.
type Advice struct {
	// Workload is absent until the volume has been busy.
	Workload *api.Workload `json:"workload,omitempty"`
	// Suggested would cover that, but for Cuts, and would be admitted now.
	Suggested *Suggested `json:"suggested,omitempty"`
	// Cuts say where it falls short of that, and why.
	Cuts []string `json:"cuts,omitempty"`
	// Most is the most that the volume could be given now, within its namespace's quotas.
	Most *Most `json:"most,omitempty"`
}

// Most is an offer, and for one who may list the backends the largest size too.
type Most struct {
	api.Offer
	Size *resource.Quantity `json:"size,omitempty"`
}

// Suggested is a merge patch for a QoSVolume's spec. A floor of zero and a null
// latency take away what the spec has.
type Suggested struct {
	Bandwidth   *Floor[resource.Quantity] `json:"bandwidth,omitempty"`
	IOPS        *Floor[int64]             `json:"iops,omitempty"`
	Latency     *api.Latency              `json:"latency"`
	ReadPercent *int32                    `json:"readPercent,omitempty"`
}

// A Floor leaves the ceiling as it is.
type Floor[T resource.Quantity | int64] struct {
	Reserved T `json:"reserved"`
}

var unbounded = workload.Floors{Bandwidth: math.MaxInt64, IOPS: math.MaxInt64}

// advise goes by the backends if there are any, and otherwise by the controller's offer.
func advise(v *api.QoSVolume, backends []api.StorageBackend, quotas []api.QoSQuota) (a Advice, notes []string) {
	a.Workload = v.Status.Workload
	offer, offered := admission.Terms(ptr.Deref(v.Status.Offer, api.Offer{})), v.Status.Offer != nil
	if len(backends) > 0 {
		offer, offered = admission.TenantOf(v.Namespace, quotas).Best(v, backends)
		offer = offer.Rounded()
	}
	switch {
	case !offered && v.Status.Contract == nil:
		// Its refusal says what would fit.
		return a, nil
	case !offered && len(backends) == 0 && a.Workload == nil:
		return a, []string{"the most that it could be given shows once a pod uses it"}
	case !offered:
		return a, []string{"no floor or latency target can be offered while its backends do not keep the rest of its spec"}
	}
	quota := quotaLeft(v, quotas)
	a.Most = &Most{Offer: admission.OfferOf(workload.Terms{Floors: offer.Within(quota), Latency: offer.Latency})}
	if len(backends) > 0 {
		a.Most.Size = resource.NewQuantity(int64(largestSize(v, backends)), resource.BinarySI)
	}
	if a.Workload != nil {
		a.suggest(v, offer, quota)
	}
	return a, nil
}

func (a *Advice) suggest(v *api.QoSVolume, offer workload.Terms, quota workload.Floors) {
	ceilings := unbounded
	if limit := v.Spec.Bandwidth.Ceiling(); limit > 0 {
		ceilings.Bandwidth = placement.BytesPerSecond(limit)
	}
	if limit := v.Spec.IOPS.Limit; limit > 0 {
		ceilings.IOPS = placement.IOPS(limit)
	}
	// Any other figure would be spelled as bare bytes, which the API may take for a slip.
	const kib = 1 << 10
	ceilings.Bandwidth, quota.Bandwidth = ceilings.Bandwidth/kib*kib, quota.Bandwidth/kib*kib
	s := workload.Suggest(admission.Profile(a.Workload), offer, quota.Within(ceilings))
	a.Cuts = slices.Concat(
		cut("bandwidth", s.Wanted.Bandwidth, s.Given.Bandwidth, ceilings.Bandwidth, quota.Bandwidth),
		cut("iops", s.Wanted.IOPS, s.Given.IOPS, ceilings.IOPS, quota.IOPS),
		only(s.Given.Latency > s.Wanted.Latency, fmt.Sprintf("latency.within is eased from %v to %v, the best that its backends promise", s.Wanted.Latency, s.Given.Latency)),
		only(s.Given.Latency < s.Wanted.Latency, fmt.Sprintf("a latency target of %v is left out, since its backends promise none", s.Wanted.Latency)),
	)
	if s.Given == (workload.Terms{}) {
		return
	}
	c := admission.Under(v, s.Given)
	a.Suggested = &Suggested{Latency: c.Latency, ReadPercent: c.ReadPercent}
	if c.Bandwidth.Floor() > 0 || v.Spec.Bandwidth.Floor() > 0 {
		a.Suggested.Bandwidth = &Floor[resource.Quantity]{*c.Bandwidth.Reserved}
	}
	if c.IOPS.Reserved > 0 || v.Spec.IOPS.Reserved > 0 {
		a.Suggested.IOPS = &Floor[int64]{c.IOPS.Reserved}
	}
}

func cut[T ~int64](field string, wanted, given, ceiling, quota T) []string {
	why := "all that its backends have free for its namespace"
	switch given {
	case wanted:
		return nil
	case ceiling:
		why = "its " + field + ".limit"
	case quota:
		why = "all that the namespace's QoSQuota leaves"
	}
	return []string{fmt.Sprintf("%s.reserved is cut from %v to %v, which is %s", field, wanted, given, why)}
}

// quotaLeft is the highest floors that all quotas allow the volume, for each of its readers.
func quotaLeft(v *api.QoSVolume, quotas []api.QoSQuota) workload.Floors {
	var readers int64
	for _, reader := range v.Status.Readers {
		if reader.Refusal == "" {
			readers++
		}
	}
	readers = max(readers, 1)
	left, has := unbounded, admission.Floors(ptr.Deref(v.Status.Contract, api.Contract{}))
	for i := range quotas {
		quota := admission.Quota(&quotas[i], v.Status.Placement)
		free := quota.Limit.Minus(quota.Used)
		left = left.Within(workload.Floors{
			Bandwidth: max(free.Bandwidth/placement.BytesPerSecond(readers), has.Bandwidth),
			IOPS:      max(free.IOPS/placement.IOPS(readers), has.IOPS),
		})
	}
	return left
}

func largestSize(v *api.QoSVolume, backends []api.StorageBackend) placement.Bytes {
	if v.Status.Contract == nil {
		// Best has found the selector valid.
		size, _ := admission.Largest(admission.Under(v, workload.Terms{}), v.Spec.AccessMode == corev1.ReadOnlyMany, backends)
		return size
	}
	size := placement.Bytes(math.MaxInt64)
	for _, held := range admission.Held(v, backends) {
		size = min(size, max(held.Backend.Free().Size, held.Booking.Size))
	}
	return size / placement.MiB * placement.MiB
}

func (a Advice) text(namespace, name string, now time.Time) string {
	var text strings.Builder
	if u := a.Workload; u != nil {
		fmt.Fprintf(&text, "\nWhat it uses when busy, over %d s, as of %s ago:\n  %v and %v, %d%% reads, %d flushes a second\n",
			u.Seconds, duration.HumanDuration(max(now.Sub(u.At.Time), 0)), placement.IOPS(u.IOPS), placement.BytesPerSecond(u.BytesPerSecond), u.ReadPercent, u.FlushesPerSecond)
		if tails := slices.Concat(tailOf("reads", u.P99.Read.Duration), tailOf("writes", u.P99.Write.Duration), tailOf("flushes", u.P99.Flush.Duration)); len(tails) > 0 {
			text.WriteString("  p99: " + strings.Join(tails, ", ") + "\n")
		}
	} else if a.Most != nil {
		text.WriteString("\nIt has not been busy yet. Run its workload for 20 s, and a contract is suggested here.\n")
	}
	if a.Suggested != nil {
		// The names are a Kubernetes object's and the rest is figures, so a shell finds nothing to expand.
		spec, _ := json.Marshal(a.Suggested)
		fmt.Fprintf(&text, "\nA contract that would cover that%s:\n  kubectl -n %s patch qosvolume %s --type merge -p '{\"spec\":%s}'\n",
			strings.Join(only(len(a.Cuts) > 0, ", as far as can be given"), ""), namespace, name, spec)
	} else if len(a.Cuts) > 0 {
		text.WriteString("\nNo contract that would cover that can be given now:\n")
	}
	for _, cut := range a.Cuts {
		text.WriteString("  " + cut + ".\n")
	}
	if a.Most != nil {
		text.WriteString("\nThe most that it could be given now:\n  " + a.Most.text() + "\n")
	}
	return text.String()
}

func (m Most) text() string {
	t, latency := admission.Terms(m.Offer), "no latency target"
	if m.Latency != nil {
		latency = fmt.Sprintf("%s within %v", textual.Percent(m.Latency.Percentile), t.Latency)
	}
	text := fmt.Sprintf("floors of %v and %v, %s", t.IOPS, t.Bandwidth, latency)
	if m.Size != nil {
		text += fmt.Sprintf(", a size of %v", placement.Bytes(m.Size.Value()))
	}
	return text
}

func tailOf(kind string, took time.Duration) []string { return only(took > 0, kind+" "+brief(took)) }

// brief spells a time in two digits.
func brief(d time.Duration) string {
	unit := time.Duration(1)
	for d/unit >= 100 {
		unit *= 10
	}
	return d.Round(unit).String()
}
