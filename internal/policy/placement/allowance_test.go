package placement

import (
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/sluice-storage/sluice/internal/policy/scheduler"
)

var byDefault = Allowance{Bandwidth: true, IOPS: true}

func TestANamespaceNeverBooksMoreThanHalf(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		backends := drawBackends(t)
		before := map[string]float64{}
		for i := range backends {
			backends[i].Allowance, before[backends[i].Name] = byDefault, backends[i].Firm+backends[i].Soft
		}
		for range 8 {
			c := drawContract(t)
			c.Size = 0
			for i := range backends {
				backends[i].Room = backends[i].For(c)
			}
			set, _ := Choose(c, backends)
			for i := range backends {
				for _, chosen := range set {
					if b := &backends[i]; b.Name == chosen.Name {
						b.Room = b.With(c.Booking())
					}
				}
			}
		}
		for _, b := range backends {
			if took := b.Firm + b.Soft - before[b.Name]; took > b.Share/2+1e-9 {
				t.Fatalf("it has %v of %s", took, b.Name)
			}
		}
	})
}

func TestWhatAnAllowanceAdmitsAndSays(t *testing.T) {
	const mib = BytesPerSecond(MiB)
	total := Resources{Size: MiB, Bandwidth: 100 * mib, IOPS: 1000}
	empty, full := roomOf(total, Resources{}), roomOf(total, Resources{Bandwidth: 100 * mib})
	shared := empty
	shared.Device = Device{Speeds: empty.speeds(), Wire: scheduler.Rates{BytesPerSecond: 1 << 40, IOPS: 1 << 30}, Nodes: 2, Share: 1}
	floor := func(n BytesPerSecond) Resources { return Resources{Bandwidth: n * mib} }
	for name, c := range map[string]struct {
		room      Room
		allowance Allowance
		contract  Contract
		lack      Lack
		says      string
	}{
		"half":                     {room: empty, allowance: byDefault, contract: Contract{Resources: floor(50)}},
		"more":                     {empty, byDefault, Contract{Resources: floor(51)}, LackQuota, "a has 50Mi/s left to this namespace, b has 50Mi/s left to this namespace. Lower bandwidth.reserved to 50Mi, or add a backend." + liftAllowance},
		"more than there is":       {empty, byDefault, Contract{Resources: floor(101)}, LackBandwidth, "to 50Mi, or add a backend." + liftAllowance},
		"what others have":         {full, byDefault, Contract{Resources: floor(10)}, LackBandwidth, "a has 0/s free, b has 0/s free. Leave out bandwidth.reserved, set admission: Soft"},
		"Soft on a full backend":   {room: full, allowance: byDefault, contract: Contract{Resources: floor(50), Soft: true}},
		"a huge Soft floor":        {full, byDefault, Contract{Resources: floor(1 << 20), Soft: true}, LackQuota, "Lower bandwidth.reserved to 50Mi"},
		"Soft with no rates":       {room: Room{Capacity: MiB, Share: 1}, allowance: byDefault, contract: Contract{Resources: floor(50), Soft: true}},
		"under a quota":            {room: empty, allowance: Allowance{IOPS: true}, contract: Contract{Resources: floor(100)}},
		"the kind that it leaves":  {empty, Allowance{IOPS: true}, Contract{Resources: Resources{IOPS: 501}}, LackQuota, "Lower iops.reserved to 500"},
		"two replicas on a device": {shared, byDefault, Contract{Resources: floor(26)}, LackQuota, "25Mi/s left to this namespace for each of 2 replicas on its device"},
		"never attached":           {empty, byDefault, Contract{Resources: floor(51), Shared: true}, LackQuota, "to 50Mi"},
	} {
		c.contract.Replicas, c.room.Allowance = 2, c.allowance
		room := c.room.For(c.contract)
		_, refusal := Choose(c.contract, []Backend{{Name: "a", Site: Site{Node: "a"}, Room: room}, {Name: "b", Site: Site{Node: "b"}, Room: room}})
		if (refusal == nil) != (c.says == "") || refusal != nil && (refusal.Lack != c.lack || !strings.Contains(refusal.Message, c.says)) {
			t.Errorf("%s: got %+v", name, refusal)
		}
	}
}

func TestAFloorOfReadsCannotBecomeOneOfWritesBeyondTheAllowance(t *testing.T) {
	stated := scheduler.Rates{BytesPerSecond: 1 << 30, IOPS: 1000}
	room := Room{Rates: stated, ReadRates: stated, Share: 1, Allowance: byDefault, Device: Device{
		Speeds: Speeds{stated, scheduler.Rates{BytesPerSecond: 4 << 30, IOPS: 4000}}, Share: 1,
	}}
	writes, reads := Booking{Resources: Resources{IOPS: 500}}, Booking{Resources: Resources{IOPS: 500}, ReadPercent: 100}
	room = room.WithOwnOnDevice(reads)
	if !room.Admits(Booking{}, reads) || room.Admits(reads, writes) || !room.Admits(writes, reads) || !room.Admits(writes, writes) {
		t.Error("only the change from reads to writes asks for more of the device than is left")
	}
}
