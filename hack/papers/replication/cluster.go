package replication

import (
	"math/rand/v2"
	"slices"
	"strconv"
	"time"

	"github.com/sluice-storage/sluice/internal/policy/bidding"
	"github.com/sluice-storage/sluice/internal/policy/hotspot"
)

// A cluster is the backends, volumes and readers of one run, under one admission.
type cluster struct {
	policy
	soft   bool
	random *rand.Rand
	now    time.Time

	backends []*backend
	named    map[string]*backend
	volumes  []*volume
	// grown are the volumes that are being copied or have extra replicas.
	grown []*volume
	// readers are in the order of their ends.
	readers []*reader

	promised, beyond float64
	refused, copies  int
}

type backend struct {
	hotspot.Backend
	// loaded are the replicas that have readers, or had at the last report.
	loaded []*replica
	copies int
}

type volume struct {
	video
	name     string
	replicas []*replica
	memory   hotspot.Memory
}

type replica struct {
	volume  *volume
	backend *backend
	readers []*reader
	// reported is its use in the backend's last report.
	reported bidding.BytesPerSecond

	// source is set until the copy from it ends, at syncedAt. With move, it then leaves.
	source   *replica
	syncedAt time.Time
	move     bool
	leaving  bool
}

type reader struct {
	replica *replica
	ends    time.Time
}

var start = time.Unix(0, 0)

// An outcome is what one run gave. The first two are fractions.
type outcome struct {
	overAllocated, refused, copies float64
}

func simulate(seed uint64, w workload, p policy, soft bool) outcome {
	c := &cluster{policy: p, soft: soft, random: rand.New(rand.NewPCG(seed, 1)), now: start, named: map[string]*backend{}}
	for i, bandwidth := range bandwidths {
		b := &backend{}
		b.Name, b.Bandwidth, b.Reservable = strconv.Itoa(i), bandwidth*mbit, bandwidth*mbit
		c.backends, c.named[b.Name] = append(c.backends, b), b
	}
	for i, video := range w.videos {
		v := &volume{video: video, name: strconv.Itoa(i)}
		for _, b := range video.backends {
			v.replicas = append(v.replicas, &replica{volume: v, backend: c.backends[b]})
		}
		c.volumes = append(c.volumes, v)
	}
	opens := w.opens
	for tick := reportEvery; tick <= runFor; tick += reportEvery {
		for ; len(opens) > 0 && opens[0].at < tick; opens = opens[1:] {
			c.runUntil(start.Add(opens[0].at))
			c.open(c.volumes[opens[0].video])
		}
		c.runUntil(start.Add(tick))
		c.control()
	}
	return outcome{c.beyond / c.promised, float64(c.refused) / float64(len(w.opens)), float64(c.copies)}
}

func (c *cluster) runUntil(t time.Time) {
	for ; len(c.readers) > 0 && !c.readers[0].ends.After(t); c.readers = c.readers[1:] {
		c.account(c.readers[0].ends)
		c.readers[0].leave()
	}
	c.account(t)
}

func (c *cluster) account(until time.Time) {
	seconds := until.Sub(c.now).Seconds()
	for _, b := range c.backends {
		c.promised += float64(b.Load.Reserved) * seconds
		c.beyond += float64(max(b.Load.Reserved-b.Bandwidth, 0)) * seconds
	}
	c.now = until
}

func (c *cluster) open(v *volume) {
	winner := c.award(v)
	if winner == nil {
		c.refused++
		return
	}
	r := &reader{ends: c.now.Add(v.hold)}
	r.join(winner)
	i, _ := slices.BinarySearchFunc(c.readers, r, func(a, b *reader) int { return a.ends.Compare(b.ends) })
	c.readers = slices.Insert(c.readers, i, r)
}

// award returns the replica that wins the bid, or nil. Equal bids are decided by lot.
func (c *cluster) award(v *volume) *replica {
	view := c.view(v)
	offers := view.Replicas
	c.random.Shuffle(len(offers), func(i, j int) { offers[i], offers[j] = offers[j], offers[i] })
	won, ok := c.Weights.Award(view.Request, offers)
	if !ok {
		return nil
	}
	return v.on(offers[won].Backend.Name)
}

func (v *volume) on(backend string) *replica {
	return v.replicas[slices.IndexFunc(v.replicas, func(r *replica) bool { return r.backend.Name == backend })]
}

func (r *reader) join(to *replica) {
	r.replica, to.readers = to, append(to.readers, r)
	to.backend.Load.Reserved += to.volume.rate
	if !slices.Contains(to.backend.loaded, to) {
		to.backend.loaded = append(to.backend.loaded, to)
	}
}

func (r *reader) leave() {
	from := r.replica
	from.readers = slices.DeleteFunc(from.readers, func(o *reader) bool { return o == r })
	from.backend.Load.Reserved -= from.volume.rate
}

func (r *replica) reserved() bidding.BytesPerSecond {
	return r.volume.rate * bidding.BytesPerSecond(len(r.readers))
}

// view is what the policies are told of a volume.
func (c *cluster) view(v *volume) hotspot.Volume {
	view := hotspot.Volume{
		Name: v.name, ReadOnly: true, Min: firstReplicas, Max: c.maxReplicas, Memory: v.memory,
		Request:  bidding.Request{Floor: v.rate, Soft: c.soft, Hold: v.hold},
		Replicas: make([]bidding.Offer, 0, len(v.replicas)),
	}
	for _, r := range v.replicas {
		b := r.backend.Backend.Backend
		if r.source != nil || r.leaving {
			view.Unsettled = append(view.Unsettled, b.Name)
			continue
		}
		view.Replicas = append(view.Replicas, bidding.Offer{
			Backend: b, Full: b.Load.Reserved+v.rate > b.Reservable,
			Readers: len(r.readers), Load: bidding.Load{Reserved: r.reserved(), Measured: r.reported},
		})
	}
	return view
}
