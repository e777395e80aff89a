package ledger

import (
	"math"

	"k8s.io/apimachinery/pkg/api/resource"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/admission"
	"github.com/sluice-storage/sluice/internal/policy/placement"
	"github.com/sluice-storage/sluice/internal/volume"
)

// Book is an object that holds reservations: a Backend or a Quota.
type Book interface {
	// Owed is what p, as it stands, must have reserved here. It is zero for nothing.
	Owed(p *api.VolumePlacement) placement.Booking

	object() client.Object
	blank() Book
	entries() *[]api.Reservation
	admits(t admission.Tenant, name string, old, next placement.Booking) bool
	tally()
}

// Backend is a StorageBackend as a Book.
type Backend struct{ *api.StorageBackend }

func (b Backend) object() client.Object       { return b.StorageBackend }
func (Backend) blank() Book                   { return Backend{&api.StorageBackend{}} }
func (b Backend) entries() *[]api.Reservation { return &b.Status.Reservations }
func (b Backend) tally()                      { b.Tally() }

// Owed is the size of p's replica here, and the floor that p records for it.
func (b Backend) Owed(p *api.VolumePlacement) placement.Booking {
	at := volume.Location(p, b.Name)
	if at == nil || at.Node != b.Spec.Disk.Node || at.Forsaken {
		return placement.Booking{}
	}
	owed := placement.Booking{
		Resources: placement.Resources{
			Size:      placement.Bytes(p.Spec.Size.Value()),
			Bandwidth: placement.BytesPerSecond(at.Floor.BytesPerSecond),
			IOPS:      placement.IOPS(at.Floor.IOPS),
		},
		Soft: p.Spec.Contract.Admission == api.AdmissionSoft,
	}
	if owed.HasFloor() {
		owed.ReadPercent = admission.Contract(0, p.Spec.ReadOnlyMany, p.Spec.Contract).Booking().ReadPercent
	}
	return owed
}

func (b Backend) admits(t admission.Tenant, name string, old, next placement.Booking) bool {
	room := t.Confine(admission.Room(b.StorageBackend, name), b.StorageBackend, nil, name)
	return (b.Closed() == "" && !b.Spec.Drain || old.Size > 0) && room.Admits(old, next)
}

// Room is what the backend has, and what is booked of it.
func (b Backend) Room() placement.Room { return admission.Room(b.StorageBackend, "") }

// Tally brings the sums in the backend's status up to date. They are for people
// to read, and no decision rests on them.
func (b Backend) Tally() {
	was := b.Status.Free
	if b.TallyRoom(b.Room()); was != nil && admission.Binding(b.StorageBackend) != nil {
		// Only one who knows what else is on the device can say that floors have more room.
		free := b.Status.Free
		if free.IOPS = min(free.IOPS, was.IOPS); was.Bandwidth.Cmp(free.Bandwidth) < 0 {
			free.Bandwidth = was.Bandwidth
		}
	}
}

// TallyRoom is Tally by a room that has the other backends on the device in it.
func (b Backend) TallyRoom(room placement.Room) {
	// A disk may have more free than any one file can take.
	room.MaxSize = 0
	free := room.Free()
	free.Size = placement.Bytes(shorten(int64(free.Size)))
	free.Bandwidth = placement.BytesPerSecond(shorten(int64(free.Bandwidth)))

	b.Status.Replicas = int32(len(b.Status.Reservations))
	reserved := admission.SumWithout(b.Status.Reservations, "")
	reserved.Size = room.Stored
	b.Status.Reserved = new(toAPI(reserved))
	if b.Spec.S3 == nil {
		b.Status.Footprint = resource.NewQuantity(int64(admission.Footprint(b.StorageBackend)), resource.BinarySI)
	}
	b.Status.Free = new(toAPI(free))
	b.Status.FirmPercent = Percent(room.Firm)
	b.Status.OverAllocatedPercent = Percent(room.OverAllocated())
}

// Quota is a QoSQuota as a Book.
type Quota struct{ *api.QoSQuota }

func (q Quota) object() client.Object       { return q.QoSQuota }
func (Quota) blank() Book                   { return Quota{&api.QoSQuota{}} }
func (q Quota) entries() *[]api.Reservation { return &q.Status.Reservations }

// Owed is the floors of an admitted volume whose claim is, or was, in the namespace.
// They count once for each reader that has been granted them, and at least once.
func (q Quota) Owed(p *api.VolumePlacement) placement.Booking {
	if p.Spec.Claim == nil || p.Spec.Claim.Namespace != q.Namespace || len(p.Spec.Replicas) == 0 || !p.DeletionTimestamp.IsZero() {
		return placement.Booking{}
	}
	return Charge(p.Spec.Contract, Readers(p.Spec.Grants))
}

// Charge is what a quota holds for a volume that has so many readers.
func Charge(c api.Contract, readers int) placement.Booking {
	return placement.Contract{Resources: admission.Floors(c), Shared: true, Attaches: max(readers, 1)}.Booking()
}

// Readers counts the readers that have been granted their floors.
func Readers(grants []api.Grant) int {
	n := 0
	for _, g := range grants {
		if g.Access == api.AccessRead && g.Refusal == "" {
			n++
		}
	}
	return n
}

func (q Quota) admits(_ admission.Tenant, name string, old, next placement.Booking) bool {
	return q.Counted() && q.Without(name).Admit(old.Resources, next.Resources) == nil
}

// Counted reports whether the volumes that came before the quota are in it.
func (q Quota) Counted() bool { return q.Status.Used != nil }

// Without is the quota as one volume finds it.
func (q Quota) Without(name string) placement.Quota { return admission.Quota(q.QoSQuota, name) }

func (q Quota) tally() {
	if q.Counted() {
		used := toAPI(admission.SumWithout(q.Status.Reservations, ""))
		q.Status.Used = &api.QuotaUsage{Bandwidth: used.Bandwidth, IOPS: used.IOPS}
	}
}

// Percent is a part as a whole percentage.
func Percent(part float64) int32 { return int32(min(math.Round(part*100), math.MaxInt32)) }

// shorten rounds down to at most five digits before a binary suffix.
func shorten(n int64) int64 {
	unit := int64(1)
	for n/unit >= 1<<14 {
		unit <<= 10
	}
	return n / unit * unit
}

func toAPI(r placement.Resources) api.Resources {
	return api.Resources{
		Size:      *resource.NewQuantity(int64(r.Size), resource.BinarySI),
		Bandwidth: *resource.NewQuantity(int64(r.Bandwidth), resource.BinarySI),
		IOPS:      int64(r.IOPS),
	}
}

// Volumes names those of some reservations.
func Volumes(reservations []api.Reservation) []string {
	volumes := make([]string, len(reservations))
	for i := range reservations {
		volumes[i] = reservations[i].Volume
	}
	return volumes
}
