package sim

import (
	"bytes"
	"slices"
	"time"

	"github.com/sluice-storage/sluice/dataplane/block"
	"github.com/sluice-storage/sluice/dataplane/engine"
	"github.com/sluice-storage/sluice/dataplane/geometry"
)

// contents has each block's bytes, or nil for one that no read may return.
type contents [][]byte

// trySeal detaches a writer and seals its epoch, if its engine says that it may.
func (w *world) trySeal(d *device) bool {
	if !d.serving() || !d.engine.Status().Sealable() {
		return false
	}
	d.detach()
	if w.record.epoch == d.epoch {
		w.tell("epoch %d is sealed", d.epoch)
		w.record.sealedEpoch = d.epoch
		w.record.noteChange()
		w.model.seal(d.epoch)
	}
	return true
}

// detach ends a device, whose clients hear no more.
func (d *device) detach() {
	for _, r := range d.held {
		r.answered = true
	}
	d.gone, d.backlog = true, nil
	if d.serving() {
		d.engine.Stop()
	}
}

// seal checks that all that was acknowledged is on every member's platter, and that they agree.
func (m *model) seal(epoch uint64) {
	for i := range m.sectors {
		s := &m.sectors[i]
		s.flushed = max(s.flushed, s.acked)
	}
	m.checkMembers()
	sealed := make(contents, m.world.size/blockSize)
	members, platters := m.platters()
	for b := range int64(len(sealed)) {
		for i, n := range members {
			switch good := platters[i].goodBlock(b); {
			case good == nil && m.damage[b] == nil:
				m.world.failf("block %d is sealed torn on %s", b, n.name)
			case good == nil:
			case sealed[b] == nil:
				sealed[b] = bytes.Clone(good)
			case !bytes.Equal(good, sealed[b]):
				m.world.failf("block %d is sealed, and %s has another than the rest", b, n.name)
			}
		}
		if sealed[b] == nil {
			// A replica that was away while it was damaged may bring it back.
			sealed[b] = m.written(b)
		}
	}
	m.seals[epoch] = sealed
}

// written returns what a block was last given, or nil if a crash has left that open.
func (m *model) written(b int64) []byte {
	data := make([]byte, blockSize)
	for i := range int64(sectorsPerBlock) {
		s := &m.sectors[b*sectorsPerBlock+i]
		possible := slices.DeleteFunc(slices.Clone(s.versions[s.flushed:]), func(v version) bool { return v.gone })
		if len(slices.CompactFunc(possible, func(a, b version) bool { return a.value == b.value })) != 1 {
			return nil
		}
		fill(data[i*sectorSize:][:sectorSize], b*sectorsPerBlock+i, possible[0].value)
	}
	return data
}

func (w *world) attachReader(n *node, preferred string) *device {
	d := &device{world: w, node: n, size: w.size, known: w.record.latest(), preferred: preferred, view: []byte("{}")}
	w.tell("%s: reads write epoch %d from %v", n.name, d.known.writeEpoch, d.known.members)
	w.readers = append(w.readers, d)
	d.startEngine()
	return d
}

func (d *device) readerSettings() engine.Settings {
	s := d.world.settings(d.node)
	all := s.Replicas
	s.Replicas = nil
	for _, m := range d.known.members {
		r := all[slices.IndexFunc(all, func(r engine.Replica) bool { return r.Backend == m.Backend })]
		r.ID, r.Preferred = m.ID, m.Backend == d.preferred
		s.Replicas = append(s.Replicas, r)
	}
	return s
}

// tell does with a copy of the record what a Node's UpdateReader does.
func (d *device) tell(c recordCopy) {
	switch {
	case d.gone || !d.serving():
	case c.writeEpoch > d.known.writeEpoch:
		d.engine.Depose("there is a later writer")
	case c.writeEpoch == d.known.writeEpoch && c.sealedEpoch == c.writeEpoch:
		d.world.tell("%s: its reader is told of %v, and prefers %q", d.node.name, c.members, d.preferred)
		d.known = c
		d.engine.Update(d.readerSettings())
	}
}

// sharedRead has a reader read, checks that it gets the sealed contents or an
// error that cannot be helped, and then calls then.
func (m *model) sharedRead(d *device, offset, length int64, then func(error)) {
	w, sealed := m.world, m.seals[d.known.writeEpoch]
	began, misinformed := d.known.version, d.misinformed
	first, end := geometry.Span(offset, length, blockSize)
	r := &request{Request: block.Request{Op: block.Read, Offset: offset, Length: length}}
	r.done = func(data []byte, err error) {
		w.tell("%s: its reader has read sectors %d+%d: %v", d.node.name, offset/sectorSize, length/sectorSize, err)
		late := w.record.writeEpoch > d.known.writeEpoch
		// A reader that does not know all members may know only bad copies.
		excused := late || w.record.latest().version != began || d.misinformed != misinformed
		for b := first; b < end; b++ {
			from, to := max(offset, b*blockSize), min(offset+length, (b+1)*blockSize)
			excused = excused || m.damage[b] != nil && m.damage[b].alone
			if err == nil && (sealed[b] == nil || !bytes.Equal(data[from-offset:to-offset], sealed[b][from-b*blockSize:to-b*blockSize])) {
				w.failf("the reader on %s got other bytes in block %d than write epoch %d sealed", d.node.name, b, d.known.writeEpoch)
			}
		}
		switch {
		case err != nil && !excused:
			w.failf("the reader on %s failed %d bytes at %d when it should have waited: %v", d.node.name, length, offset, err)
		case err == nil && late:
			m.lateReads++
		}
		if err == nil {
			m.sharedReads++
		}
		then(err)
	}
	d.submit(r)
}

// readShared makes one read, and waits for it.
func (w *world) readShared(d *device, offset, length int64) (err error) {
	done := false
	w.model.sharedRead(d, offset, length, func(e error) { done, err = true, e })
	if !w.until(settleLimit, func() bool { return done }) {
		w.failf("a reader's read at %d never ended: %+v", offset, d.engine.Status())
	}
	return err
}

const (
	faultsWhileShared = 6
	maxReaders        = 3
)

// share plays the rest of a seed: the volume is sealed, and has readers while
// maintenance, the usual faults and later writers go on around them.
func (s *schedule) share() {
	s.sharing = true
	s.chooseFaults()
	s.enabled = append(s.enabled,
		fault{inject: (*schedule).rewrite}, fault{inject: (*schedule).rewrite}, fault{inject: (*schedule).rewrite}, fault{inject: (*schedule).rewrite},
		fault{inject: (*schedule).takeOver}, fault{inject: (*schedule).retire}, fault{inject: (*schedule).misinform})
	if !s.until(settleLimit, func() bool { return s.trySeal(s.device()) }) {
		s.failf("a volume at rest cannot be sealed: %+v", s.status())
	}
	for range faultsWhileShared {
		s.addReader()
		s.nextFault()
	}
	s.endFaults()
	s.verifyReaders()
}

// addReader starts a reader that keeps reading. Some never hear from the record again.
func (s *schedule) addReader() {
	n := s.anyNode()
	if !s.record.sealed() || !n.running() || !s.reachesRecord(n) {
		return
	}
	if len(s.readers) >= maxReaders {
		s.readers[0].detach()
		s.readers = s.readers[1:]
	}
	d, deaf := s.attachReader(n, s.anyNode().name), s.oneIn(2)
	var next func()
	next = func() {
		if d.gone || s.enabled == nil {
			return
		}
		if !deaf && s.reachesRecord(n) && d.known.version != s.record.latest().version {
			d.tell(s.record.latest())
		}
		offset := s.rand.Int64N(s.size/sectorSize) * sectorSize
		s.model.sharedRead(d, offset, min((1+s.rand.Int64N(5*sectorsPerBlock))*sectorSize, s.size-offset), func(err error) {
			if err == nil || d.known.writeEpoch == s.record.writeEpoch {
				s.after(s.thinkTime(), next)
			}
		})
	}
	for range 1 + s.rand.IntN(2) {
		s.after(0, next)
	}
}

// misinform moves a reader's grant, by way of a cache that may be any amount behind.
func (s *schedule) misinform() {
	if len(s.readers) > 0 {
		d, past := s.readers[s.rand.IntN(len(s.readers))], s.record.past
		d.preferred, d.misinformed = s.anyNode().name, d.misinformed+1
		d.tell(past[len(past)-1-s.rand.IntN(min(len(past), 6))])
	}
}

// rewrite gives the volume a writer although it has readers, as if they had been judged dead.
func (s *schedule) rewrite() {
	if len(s.readers) > 0 && s.oneIn(2) {
		n := s.readers[s.rand.IntN(len(s.readers))].node
		s.forAWhile(n.name+" is cut off", &n.cutOff)
	}
	if n := s.anyNode(); n.running() && s.reachesRecord(n) {
		s.writeAndSeal(n)
	}
}

// writeAndSeal attaches a writer that makes a few changes, and seals the moment that it may.
func (s *schedule) writeAndSeal(n *node) {
	d, left := s.attach(n), s.rand.IntN(8)
	var next func()
	next = func() {
		switch {
		case d.gone || d != s.device():
		case !d.opened:
			s.after(50*time.Millisecond, next)
		case left > 0:
			left--
			op, offset, length := s.anyRequest(d)
			s.model.request(d, op, offset, length, func(error) { s.after(0, next) })
		case s.trySeal(d):
			s.addReader()
		case d.serving() && d.engine.Status().Phase == engine.Failed:
		default:
			if d.serving() {
				d.engine.Finish()
			}
			s.after(s.jitter(20*time.Millisecond), next)
		}
	}
	next()
}

// verifyReaders checks that, left alone, the volume can be sealed and read, and
// that readers of an earlier write epoch find out.
func (s *schedule) verifyReaders() {
	if len(s.members()) == 0 {
		return
	}
	if !s.record.sealed() {
		s.writeAndSeal(s.anyNode())
		if !s.until(settleLimit, s.record.sealed) {
			s.failf("the volume was never sealed: %+v", s.status())
			return
		}
	}
	s.raiseEpoch(s.anyNode())
	if !s.until(settleLimit, s.whole) {
		s.failf("maintenance did not make the volume whole: %+v", s.status())
	}
	s.attachReader(s.anyNode(), s.anyNode().name)
	for _, d := range s.readers {
		switch {
		case d.gone:
		case d.known.writeEpoch == s.record.writeEpoch:
			d.tell(s.record.latest())
			_ = s.readShared(d, 0, s.size) // The model checks the outcome.
		case s.readShared(d, 0, blockSize) == nil:
			s.failf("the reader on %s reads on, although every replica has taken a later write epoch", d.node.name)
		}
	}
}
