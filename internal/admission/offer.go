package admission

import (
	"math"
	"slices"
	"sort"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/objectstore"
	"github.com/sluice-storage/sluice/internal/policy/bidding"
	"github.com/sluice-storage/sluice/internal/policy/placement"
	"github.com/sluice-storage/sluice/internal/policy/workload"
)

// The API's bounds on floors.
const (
	mostBandwidth = 1 << 40
	mostIOPS      = 1e9
)

// Best is the highest Firm floors and the tightest latency target that a volume would
// be admitted to, all at once, with the rest of its spec. A volume that has replicas
// keeps them, so only the backends on their devices matter. It is false if the rest of the spec would
// be refused. It keeps to the tenant's allowance, but not to the sums in quotas, nor to the volume's own ceilings.
func (t Tenant) Best(v *api.QoSVolume, backends []api.StorageBackend) (workload.Terms, bool) {
	fits := t.fitsAnywhere
	if v.Status.Contract != nil {
		fits = t.fitsInPlace
	}
	fit := fits(v, backends)
	admitted := func(terms workload.Terms) bool {
		c := Under(v, terms)
		c.Admission = api.AdmissionFirm
		return fit(c)
	}
	var best workload.Terms
	times := workload.Times()
	if i := sort.Search(len(times), func(i int) bool { return admitted(workload.Terms{Latency: times[i]}) }); i < len(times) {
		best.Latency = times[i]
	} else if !admitted(best) {
		return best, false
	}
	most := func(bound int, floors func(int) workload.Floors) workload.Floors {
		return floors(sort.Search(bound, func(n int) bool { return !admitted(workload.Terms{Floors: floors(n + 1), Latency: best.Latency}) }))
	}
	bandwidth := most(mostBandwidth>>10, func(n int) workload.Floors { return workload.Floors{Bandwidth: placement.BytesPerSecond(n) << 10} }).Bandwidth
	iops := most(mostIOPS, func(n int) workload.Floors { return workload.Floors{IOPS: placement.IOPS(n)} }).IOPS
	// Each may fit alone where the two together do not.
	best.Floors = most(100, func(percent int) workload.Floors {
		return workload.Floors{Bandwidth: bandwidth * placement.BytesPerSecond(percent) / 100, IOPS: iops * placement.IOPS(percent) / 100}
	})
	return best, true
}

// Under is the contract in a volume's spec with other terms, and with no readPercent that its workload belies.
func Under(v *api.QoSVolume, t workload.Terms) api.Contract {
	c, offer := v.Spec.Contract, OfferOf(t)
	c.Bandwidth.Reserved, c.IOPS.Reserved, c.Latency = &offer.Bandwidth, offer.IOPS, offer.Latency
	if c.ReadPercent != nil && v.Status.Workload != nil {
		c.ReadPercent = new(workload.StatedReads(*c.ReadPercent, v.Status.Workload.ReadPercent))
	}
	return c
}

// fitsAnywhere settles for the largest size there is, if the volume's own is too much.
func (t Tenant) fitsAnywhere(v *api.QoSVolume, backends []api.StorageBackend) func(api.Contract) bool {
	largest := func(c api.Contract) placement.Bytes {
		size, _ := t.largest(c, v.Spec.AccessMode == corev1.ReadOnlyMany, backends)
		return size
	}
	size := max(min(Asked(v.Spec).Size, largest(Under(v, workload.Terms{}))), placement.MiB)
	return func(c api.Contract) bool { return largest(c) >= size }
}

func (t Tenant) fitsInPlace(v *api.QoSVolume, backends []api.StorageBackend) func(api.Contract) bool {
	held := Held(v, backends)
	selector, err := Selector(v.Spec.Contract)
	reselected := !equality.Semantic.DeepEqual(v.Spec.BackendSelector, v.Status.Contract.BackendSelector)
	var set []placement.Backend
	for i, h := range held {
		b := &backends[slices.IndexFunc(backends, func(b api.StorageBackend) bool { return b.Name == h.Backend.Name })]
		held[i].Backend.Room = t.Confine(h.Backend.Room, b, backends, v.Status.Placement)
		if err == nil && (!reselected || Matches(selector, b)) {
			set = append(set, h.Backend)
		}
	}
	return func(c api.Contract) bool {
		contract := Contract(0, v.Spec.AccessMode == corev1.ReadOnlyMany, c)
		if len(held) == 0 || placement.Keep(contract, held) != nil {
			return false
		}
		// A target that is in force may stand where a looser one would be refused.
		if c.Latency == nil && SameSetServes(*v.Status.Contract, c) {
			return true
		}
		_, refusal := placement.Mend(contract, set, nil)
		return refusal == nil
	}
}

// SameSetServes reports whether two contracts differ only in what has no bearing
// on which backends are right for them.
func SameSetServes(a, b api.Contract) bool {
	a.Bandwidth, a.IOPS, a.Weight, a.Admission = b.Bandwidth, b.IOPS, b.Weight, b.Admission
	return equality.Semantic.DeepEqual(a, b)
}

// Held are those of some backends on which a volume has a replica that is not retiring.
func Held(v *api.QoSVolume, backends []api.StorageBackend) (held []placement.Held) {
	for i := range backends {
		b := &backends[i]
		if !slices.ContainsFunc(v.Status.Replicas, func(r api.ReplicaStatus) bool { return r.Backend == b.Name && r.State != api.ReplicaRetiring }) {
			continue
		}
		h := placement.Held{Backend: Among(b, backends, "", v.Status.Placement)}
		if at := slices.IndexFunc(b.Status.Reservations, func(r api.Reservation) bool { return r.Volume == v.Status.Placement }); at >= 0 {
			h.Booking = Booking(&b.Status.Reservations[at])
		}
		for _, reader := range v.Status.Readers {
			if reader.Backend == b.Name && reader.Refusal == "" {
				h.Attaches++
			}
		}
		if v.Status.Node != "" {
			h.Attaches = max(h.Attaches, 1)
		}
		held = append(held, h)
	}
	return held
}

// OfferOf is some terms as the API has them.
func OfferOf(t workload.Terms) api.Offer {
	offer := api.Offer{Bandwidth: *resource.NewQuantity(int64(t.Bandwidth), resource.BinarySI), IOPS: int64(t.IOPS)}
	if t.Latency > 0 {
		offer.Latency = &api.Latency{Percentile: workload.Percentile, Within: metav1.Duration{Duration: t.Latency}}
	}
	return offer
}

// Terms are an offer's.
func Terms(offer api.Offer) workload.Terms {
	t := workload.Terms{Floors: workload.Floors{Bandwidth: placement.BytesPerSecond(offer.Bandwidth.Value()), IOPS: placement.IOPS(offer.IOPS)}}
	if offer.Latency != nil {
		t.Latency = offer.Latency.Within.Duration
	}
	return t
}

// Largest is the size of the largest volume of a contract that the backends would
// admit now, or zero. It takes no account of quotas.
func Largest(c api.Contract, readOnlyMany bool, backends []api.StorageBackend) (placement.Bytes, error) {
	return Tenant{}.largest(c, readOnlyMany, backends)
}

func (t Tenant) largest(c api.Contract, readOnlyMany bool, backends []api.StorageBackend) (placement.Bytes, error) {
	selector, err := Selector(c)
	if err != nil {
		return 0, err
	}
	contract := Contract(0, readOnlyMany, c)
	var offers []placement.Backend
	for i := range backends {
		b := &backends[i]
		if !Matches(selector, b) {
			continue
		}
		// Zones and bids decide where a volume goes, but not whether it fits.
		offer := Offer(b, t.Among(b, backends, "", ""), contract, bidding.Weights{})
		if b.Spec.S3 != nil {
			offer.Capacity = min(offer.Capacity, offer.Stored+objectstore.MaxVolumeSize)
		}
		offers = append(offers, offer)
	}
	return placement.Largest(contract, offers), nil
}

// Profile is a recorded workload, or zero for none.
func Profile(w *api.Workload) workload.Profile {
	if w == nil {
		return workload.Profile{}
	}
	return workload.Profile{
		At: w.At.Time, Seconds: int(w.Seconds), Rates: workload.Rates{Requests: float64(w.IOPS), Bytes: float64(w.BytesPerSecond)},
		Flushes: float64(w.FlushesPerSecond), ReadPercent: int(w.ReadPercent),
		Tails: workload.Tails{Read: w.P99.Read.Duration, Write: w.P99.Write.Duration, Flush: w.P99.Flush.Duration, ScaledFlush: w.P99.ScaledFlush.Duration},
	}
}

// WorkloadOf is a profile as the API has it.
func WorkloadOf(p workload.Profile) *api.Workload {
	whole := func(rate float64) int64 { return int64(math.Round(rate)) }
	within := func(d time.Duration) metav1.Duration { return metav1.Duration{Duration: d} }
	return &api.Workload{
		At: metav1.NewTime(p.At), Seconds: int32(p.Seconds), IOPS: whole(p.Requests), BytesPerSecond: whole(p.Bytes),
		ReadPercent: int32(p.ReadPercent), FlushesPerSecond: whole(p.Flushes),
		P99: api.Percentiles{Read: within(p.Read), Write: within(p.Write), Flush: within(p.Flush), ScaledFlush: within(p.ScaledFlush)},
	}
}
