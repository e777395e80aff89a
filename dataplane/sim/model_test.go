package sim

import (
	"bytes"
	"errors"
	"slices"
	"strings"

	"github.com/sluice-storage/sluice/dataplane/block"
	"github.com/sluice-storage/sluice/dataplane/engine"
	"github.com/sluice-storage/sluice/dataplane/geometry"
	"github.com/sluice-storage/sluice/internal/policy/lineage"
)

const sectorsPerBlock = geometry.BlockSize / sectorSize

// model is a plain disk whose power is cut at each takeover. It knows nothing of replicas.
type model struct {
	world   *world
	sectors []sector
	// epoch is the latest that has served. Earlier ones can change nothing any more.
	epoch  uint64
	writes value
	// changes counts the writes and zeroings, and refused lists those that failed.
	changes int
	refused map[int]bool
	// damage lists the blocks whose bytes were flipped on a replica.
	damage map[int64]*damage
	// refusals is set once a disk has been full.
	refusals bool
	// used is set once the members have been told so, and a flush has followed.
	used bool

	// seals holds the volume's contents at the end of each write epoch that was sealed.
	seals map[uint64]contents

	// points are the snapshot points that have been recorded.
	points                                                     []*point
	pointsAsked, pointsTaken, pointReads, pointCopies, growths int

	checkedReads, flushes int
	// sharedReads counts what readers have read, and lateReads the part of that from after a later writer came.
	sharedReads, lateReads int
}

// value stands for a sector's contents: the number of the write, or zero.
type value uint64

const garbage = ^value(0)

type sector struct {
	versions []version
	// acked is the last version acknowledged in this epoch, and flushed the last that is promised for good.
	acked, flushed int
}

type version struct {
	value  value
	epoch  uint64
	change int
	// gone is set once a later epoch has read another version. A disk does not change its mind after a power cut.
	gone bool
}

type damage struct {
	node  *node
	image *image
	// alone is set once a member with a good copy has left the set: reads may then fail.
	alone bool
}

func newModel(w *world) *model {
	m := &model{world: w, damage: map[int64]*damage{}, seals: map[uint64]contents{}, refused: map[int]bool{}}
	m.grow()
	return m
}

func (m *model) grow() {
	for int64(len(m.sectors)) < m.world.size/sectorSize {
		m.sectors = append(m.sectors, sector{versions: []version{{}}})
	}
}

func fill(p []byte, sector int64, v value) {
	for i := 0; i < len(p) && v != 0; i += 16 {
		le.PutUint64(p[i:], uint64(v))
		le.PutUint64(p[i+8:], uint64(sector))
	}
}

func valueOf(p []byte, sector int64) value {
	var want [sectorSize]byte
	v := value(le.Uint64(p))
	if fill(want[:], sector, v); !bytes.Equal(p[:sectorSize], want[:]) {
		return garbage
	}
	return v
}

func (s *sector) allows(v value, from int) bool {
	return slices.ContainsFunc(s.versions[from:], func(x version) bool { return x.value == v && !x.gone })
}

func (m *model) open(d *device) {
	epoch := d.epoch
	if epoch == m.epoch && !d.reads() {
		m.world.failf("two attaches have served in epoch %d", epoch)
	}
	if epoch > m.epoch {
		if m.used && !d.engine.Status().Known.Used {
			m.world.failf("epoch %d would format a volume that has been used", epoch)
		}
		m.world.tell("epoch %d serves", epoch)
		m.epoch = epoch
		for i := range m.sectors {
			m.sectors[i].acked = 0
		}
	}
}

func (m *model) noteLeft(n *node) {
	for _, d := range m.damage {
		d.alone = d.alone || d.node != n
	}
}

// checkError allows an error only where a disk may give one.
func (m *model) checkError(d *device, r *request, err error) {
	w := m.world
	w.tell("epoch %d: op %d at %d fails: %v", d.epoch, r.Op, r.Offset, err)
	// After a restore an engine may be fenced for an epoch that went unused.
	fenced := w.restores.count > 0 && strings.HasPrefix(err.Error(), lineage.ErrDeposed.Error())
	if fenced || d.epoch < w.record.epoch || len(w.members()) == 0 || r.logged() && m.refusals && errors.Is(err, block.ErrNoSpace) {
		return
	}
	first, end := geometry.Span(r.Offset, r.Length, geometry.BlockSize)
	for b := first; b < end && r.Op == block.Read; b++ {
		if m.damage[b] != nil && m.damage[b].alone {
			return
		}
	}
	w.failf("op %d of %d bytes at %d failed when it should have waited: %v", r.Op, r.Length, r.Offset, err)
}

// request makes a request, checks its outcome, and then calls then.
func (m *model) request(d *device, op block.Op, offset, length int64, then func(error)) {
	r := &request{Request: block.Request{Op: op, Offset: offset, Length: length}}
	var check func(data []byte)
	switch op {
	case block.Read:
		check = m.read(d, r)
	case block.Flush:
		check = m.flush(d)
	default:
		check = m.write(d, r)
	}
	m.world.tell("epoch %d: op %d, sectors %d+%d, write %d", d.epoch, op, offset/sectorSize, length/sectorSize, m.writes)
	change := m.changes
	r.done = func(data []byte, err error) {
		m.world.tell("epoch %d: op %d, sectors %d+%d is done", d.epoch, op, offset/sectorSize, length/sectorSize)
		if err != nil {
			m.refused[change] = m.refused[change] || r.logged()
			m.checkError(d, r, err)
		} else {
			check(data)
		}
		then(err)
	}
	d.submit(r)
}

func (m *model) write(d *device, r *request) func([]byte) {
	first, end := geometry.Span(r.Offset, r.Length, sectorSize)
	var v value
	if r.Op == block.Write {
		m.writes++
		v, r.Data = m.writes, make([]byte, r.Length)
		for s := first; s < end; s++ {
			fill(r.Data[(s-first)*sectorSize:][:sectorSize], s, v)
		}
	}
	m.changes++
	var indexes []int
	for s := first; s < end && d.epoch == m.epoch; s++ {
		indexes = append(indexes, len(m.sectors[s].versions))
		m.sectors[s].versions = append(m.sectors[s].versions, version{value: v, epoch: d.epoch, change: m.changes})
	}
	return func([]byte) {
		for i := 0; i < len(indexes) && d.epoch == m.epoch; i++ {
			s := &m.sectors[first+int64(i)]
			s.acked = max(s.acked, indexes[i])
		}
	}
}

func (m *model) floors(first, end int64) (floors []int) {
	for _, s := range m.sectors[first:end] {
		floors = append(floors, max(s.acked, s.flushed))
	}
	return floors
}

func (m *model) read(d *device, r *request) func([]byte) {
	first, end := geometry.Span(r.Offset, r.Length, sectorSize)
	floors := m.floors(first, end)
	return func(data []byte) {
		if d.epoch < m.epoch {
			return
		}
		m.checkedReads++
		for i, floor := range floors {
			number := first + int64(i)
			s, v := &m.sectors[number], valueOf(data[i*sectorSize:], number)
			// Damage passes for a tear only in a block whose own write in place was cut short.
			if hit := m.damage[number/sectorsPerBlock]; v == garbage && hit != nil && hit.image.marked[number/sectorsPerBlock] {
				continue
			}
			if !s.allows(v, floor) {
				m.world.failf("sector %d read as %d; it may be %v", number, v, s.versions[floor:])
			}
			if !slices.ContainsFunc(s.versions[floor:], func(x version) bool { return x.epoch == d.epoch }) {
				for j := range s.versions {
					s.versions[j].gone = s.versions[j].gone || s.versions[j].value != v
				}
			}
		}
	}
}

func (m *model) flush(d *device) func([]byte) {
	if d.epoch < m.epoch {
		return func([]byte) { m.world.failf("epoch %d completed a flush made after epoch %d served", d.epoch, m.epoch) }
	}
	floors := m.floors(0, int64(len(m.sectors)))
	return func([]byte) {
		m.flushes++
		for i, floor := range floors {
			s := &m.sectors[i]
			s.flushed = max(s.flushed, floor)
			if !slices.ContainsFunc(s.versions[floor:], func(x version) bool { return !x.gone }) {
				m.world.failf("sector %d was flushed after its successor had read older data", i)
			}
		}
		m.checkMembers()
	}
}

// checkMembers looks at the platters: any member alone must survive a power cut with all that was flushed.
func (m *model) checkMembers() {
	if m.world.record.inDoubt {
		return
	}
	for _, n := range m.world.members() {
		platter := n.platter()
		for i := range m.sectors {
			s, v := &m.sectors[i], valueOf(platter[i*sectorSize:], int64(i))
			if !s.allows(v, s.flushed) && m.damage[int64(i)/sectorsPerBlock] == nil {
				m.world.failf("%s is in sync, and has %d in sector %d; it may be %v", n.name, v, i, s.versions[s.flushed:])
			}
		}
	}
}

// platters returns the members', and those of buckets have no checksums.
func (m *model) platters() (members []*node, platters []platter) {
	members = m.world.members()
	for _, n := range members {
		if n.bucket != nil {
			platters = append(platters, platter{data: n.platter()})
		} else {
			platters = append(platters, n.image.platter(m.world.size))
		}
	}
	return members, platters
}

// checkIdentical compares the members' platters with each other.
func (m *model) checkIdentical() {
	members, platters := m.platters()
	for b := range m.world.size / geometry.BlockSize {
		if hit := m.damage[b]; hit != nil && hit.alone {
			continue
		}
		for i, p := range platters {
			if first := platters[0]; !bytes.Equal(first.block(b), p.block(b)) || first.sums != nil && p.sums != nil && first.sum(b) != p.sum(b) {
				m.world.failf("%s and %s differ in block %d", members[0].name, members[i].name, b)
			}
		}
	}
}

// do makes one request and waits for it.
func (w *world) do(op block.Op, offset, length int64) (err error) {
	done := false
	w.model.request(w.device(), op, offset, length, func(e error) { done, err = true, e })
	if !w.until(settleLimit, func() bool { return done }) {
		w.failf("op %d at %d never ended: %+v", op, offset, w.status())
	}
	return err
}

func (w *world) status() engine.Status { return w.device().engine.Status() }
