package replica

import (
	"fmt"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/sluice-storage/sluice/dataplane/buffer"
	"github.com/sluice-storage/sluice/dataplane/geometry"
	"github.com/sluice-storage/sluice/dataplane/store"
	"github.com/sluice-storage/sluice/dataplane/wire"
	"github.com/sluice-storage/sluice/internal/fifo"
	"github.com/sluice-storage/sluice/internal/policy/scheduler"
)

// maxActive bounds the requests of one session that are in its flow or on the disk.
const maxActive = 32

// Session is one connection's requests. It is a wire.Conn.
type Session struct {
	replica  *Replica
	host     Host
	receiver wire.Receiver
	// ofPoint is set for a reader that reads a snapshot point.
	reader, ofPoint bool

	// mu is never held across I/O or a call to the receiver.
	mu   sync.Mutex
	view view
	// store is nil for a reader, and disk for a store that is no such thing.
	store Store
	disk  DiskStore
	// saves is the count at the last report.
	saves uint64
	info  store.Info
	flow  Flow
	over  bool
	// pressing is set if the last request had a pressure.
	pressing bool
	// waiting leaves only by its front, which is what keeps the engine's order.
	waiting fifo.Queue[wire.Request]
	// active is in order of arrival. No two of its members conflict.
	active []*call
	spare  []*call
	// drained is unlocked when the last active call ends.
	drained sync.Locker
}

// call is a request that has left the queue.
type call struct {
	wire.Request
	session    *Session
	first, end int64
	// held is set for a flush that waits for the changes before it.
	held      bool
	cancelled bool
	// progress is the flow's when the call left the queue.
	progress time.Duration
	turn
	async asyncRead
}

// Send takes a request.
func (s *Session) Send(r wire.Request) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if pressing := r.Pressure != (scheduler.Pressure{}); (pressing || s.pressing) && s.flow != nil && !s.over {
		s.pressing = pressing
		s.flow.Press(r.Pressure)
	}
	switch {
	case s.over:
		r.Buffer.Release()
	case r.Op == wire.OpPing:
		s.report(r.Tag)
		r.Buffer.Release()
	default:
		if err := s.accept(&r); err != nil {
			s.later(wire.Refuse(r.Tag, &wire.Error{Code: wire.Invalid, Message: err.Error()}))
			r.Buffer.Release()
		}
	}
}

func (s *Session) accept(r *wire.Request) error {
	if err := validate(r, s.info); err != nil {
		return err
	}
	if s.reader && !readerMaySend(r.Op) {
		return fmt.Errorf("a reader may not make request %d", r.Op)
	}
	switch r.Op {
	case wire.OpShare:
		share, err := wire.DecodeShare(r.Payload)
		if err != nil {
			return err
		}
		r.Buffer.Release()
		s.flow.SetShare(share)
		s.report(r.Tag)
	case wire.OpCancel:
		r.Buffer.Release()
		s.cancel(wire.Tag(r.Generation))
		s.later(wire.Reply{Tag: r.Tag})
	case wire.OpPermit:
		permit := *r
		s.flow.Go(taskFunc(func() { s.answer(wire.Reply{Tag: permit.Tag}) }), &permit)
	default:
		s.waiting.Push(*r)
		s.dispatch()
	}
	return nil
}

// cancel leaves a read in its place in line, where it is answered without any I/O.
func (s *Session) cancel(tag wire.Tag) {
	for _, c := range s.active {
		if c.Tag == tag && c.Op == wire.OpRead {
			c.cancelled = true
			c.async.allowed.Store(false)
		}
	}
	for i := range s.waiting.Len() {
		if r := s.waiting.At(i); r.Tag == tag && r.Op == wire.OpRead {
			*r = wire.Request{Op: wire.OpCancel, Tag: tag, Flags: wire.Prepaid}
		}
	}
}

func (s *Session) report(tag wire.Tag) {
	var r wire.Report
	if s.flow != nil {
		r = s.flow.Report()
	}
	if s.disk != nil {
		saves := s.disk.Saves()
		r.Saving, s.saves = saves != s.saves, saves
	}
	s.later(wire.Reply{Tag: tag, Data: r.Encode()})
}

// later answers from another goroutine, since the sender may hold its own lock.
func (s *Session) later(r wire.Reply) { s.host.Go(taskFunc(func() { s.answer(r) })) }

func (s *Session) answer(r wire.Reply) {
	defer s.contain()
	s.mu.Lock()
	over := s.over
	r.Squeezed = s.flow != nil && s.flow.Squeezed()
	s.mu.Unlock()
	if over {
		r.Data.Release()
		return
	}
	s.receiver.Receive(r)
}

// contain has a panic end this session and no other. The engine connects again, and repeats what was unanswered.
func (s *Session) contain() {
	if cause := recover(); cause != nil {
		s.end(panicked(cause))
	}
}

// dispatch starts all that the order allows.
func (s *Session) dispatch() {
	for s.waiting.Len() > 0 && len(s.active) < maxActive {
		next := s.waiting.At(0)
		first, end := geometry.Span(next.Offset, next.Length, geometry.BlockSize)
		if next.Op == wire.OpSnapshotPoint {
			end = math.MaxInt64
		}
		changing := false
		for _, c := range s.active {
			if c.first < end && first < c.end && (c.Op.Changes() || next.Op.Changes()) {
				return
			}
			changing = changing || c.Op.Changes()
		}
		c := s.newCall()
		c.Request, c.first, c.end = s.waiting.Pop(), first, end
		c.held, c.cancelled = c.Op == wire.OpFlush && changing, false
		c.progress = s.flow.Progress()
		c.async.allowed.Store(c.Op == wire.OpRead && s.disk != nil)
		if s.disk != nil && (c.Op == wire.OpWrite || c.Op == wire.OpZero) {
			c.CopyCost = s.disk.CopyCost(c.Offset, c.Length)
		}
		s.active = append(s.active, c)
		if !c.held {
			s.flow.Go(c, &c.Request)
		}
	}
}

func (s *Session) newCall() *call {
	if n := len(s.spare); n > 0 {
		c := s.spare[n-1]
		s.spare = s.spare[:n-1]
		return c
	}
	return &call{session: s}
}

// Run answers before it lets later requests start, so that replies keep their order too.
func (c *call) Run() {
	s, wanted := c.session, c.begin()
	if wanted {
		s.answer(c.execute())
	}
	logged := wanted && s.disk != nil && (c.Op.Changes() || c.Op == wire.OpFlush)
	if c.leave(); logged {
		defer s.contain()
		s.disk.WriteBack()
	}
}

func (c *call) reply(data *buffer.Buffer) wire.Reply {
	return wire.Reply{Tag: c.Tag, Data: data, Unawaited: c.Flags&wire.Unawaited != 0, Excused: c.session.flow.Progress() - c.progress}
}

func (c *call) leave() {
	s := c.session
	c.Buffer.Release()
	s.mu.Lock()
	defer s.mu.Unlock()
	i := slices.Index(s.active, c)
	s.active = slices.Delete(s.active, i, i+1)
	c.Request = wire.Request{}
	s.spare = append(s.spare, c)
	if s.over {
		s.noteIfDrained()
		return
	}
	for _, earlier := range s.active {
		if earlier.Op.Changes() {
			break
		}
		if earlier.held {
			earlier.held = false
			s.flow.Go(earlier, &earlier.Request)
		}
	}
	s.dispatch()
}

func (c *call) execute() wire.Reply {
	s := c.session
	if s.reader || c.Op.Changes() {
		s.replica.turns.take(c)
		defer s.replica.turns.end(c)
	}
	return s.execute(c)
}

// noteIfDrained follows the end of a session, and of each call that outlasts it.
func (s *Session) noteIfDrained() {
	if len(s.active) > 0 {
		return
	}
	if s.drained != nil {
		s.drained.Unlock()
	}
	if s.reader {
		s.replica.removeReader(s)
	}
	if s.disk != nil {
		s.host.Go(taskFunc(s.drain))
	}
}

// drain does what seals would have, for an engine that has gone without them.
func (s *Session) drain() {
	defer s.contain()
	_ = s.disk.Drain() // The log keeps what the image cannot take.
}

// begin reports whether the call is still wanted. An engine in this process only
// lends its payload, and may reuse that memory as soon as it has closed the
// session, while the disk is still reading it. So the call takes a copy.
func (c *call) begin() bool {
	c.session.mu.Lock()
	defer c.session.mu.Unlock()
	if !c.session.over && c.Buffer == nil && len(c.Payload) > 0 {
		c.Buffer = buffer.Get(len(c.Payload))
		c.Payload = c.Buffer.Bytes[:copy(c.Buffer.Bytes, c.Payload)]
	}
	if c.cancelled {
		c.Op = wire.OpCancel
	}
	return !c.session.over
}

// start welcomes the engine.
func (s *Session) start(shown view, opened Store) {
	info := shown.Info()
	welcome := wire.Welcome{ID: info.ID.String(), Size: info.Size, Region: info.Region, Generations: shown.Generations()}
	if opened != nil {
		welcome.Set = new(opened.Memory().Set)
	}
	s.mu.Lock()
	if !s.over {
		s.view, s.store, s.info, s.flow = shown, opened, info, s.host.NewFlow(s.reader)
		s.disk, _ = opened.(DiskStore)
		if s.reader {
			s.replica.addReader(s)
		}
	}
	s.mu.Unlock()
	s.answer(wire.Reply{Tag: wire.ConnectionTag, Data: welcome.Encode()})
}

// Close discards what has not begun.
func (s *Session) Close() { s.stop() }

// end closes the session and tells the engine why.
func (s *Session) end(why *wire.Error) {
	if s.stop() {
		s.receiver.Receive(wire.Refuse(wire.ConnectionTag, why))
	}
}

func (s *Session) stop() (wasOpen bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.over {
		return false
	}
	s.over = true
	for s.waiting.Len() > 0 {
		s.waiting.Pop().Buffer.Release()
	}
	s.active = slices.DeleteFunc(s.active, func(c *call) bool { return c.held })
	for _, c := range s.active {
		c.async.allowed.Store(false)
	}
	if s.flow != nil {
		s.flow.Close()
	}
	s.noteIfDrained()
	return true
}

func (s *Session) ended() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.over
}

// wait returns once a closed session touches no file any more.
func (s *Session) wait() {
	s.mu.Lock()
	if len(s.active) == 0 {
		s.mu.Unlock()
		return
	}
	if s.drained == nil {
		s.drained = s.host.NewLock()
		s.drained.Lock()
	}
	drained := s.drained
	s.mu.Unlock()
	drained.Lock()
	defer drained.Unlock()
}
