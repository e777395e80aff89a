package engine

import (
	"fmt"
	"slices"
	"sync"

	"github.com/sluice-storage/sluice/dataplane/block"
	"github.com/sluice-storage/sluice/dataplane/buffer"
	"github.com/sluice-storage/sluice/dataplane/geometry"
)

// damage is where a reader's read has met bad blocks. A reader repairs nothing:
// it asks the other members, and fails the read only if one block is bad on all.
type damage struct {
	at []*peer
	// changes is that of the set when the list was begun. Before a member leaves,
	// it may have been used to repair the others.
	changes uint64
}

func (e *Engine) readDamaged(p *peer, r *read) {
	if p.badReads++; p.badReads == 1 {
		e.log.Warn("a read met a damaged block", "backend", p.Backend, "offset", r.request.Offset, "length", r.request.Length)
		e.changed = true
	}
	if r.damage.changes != e.set.changes {
		r.damage = damage{changes: e.set.changes}
	}
	r.damage.at = append(r.damage.at, p)
	if slices.ContainsFunc(e.peers, func(q *peer) bool { return !slices.Contains(r.damage.at, q) }) {
		return
	}
	first, end := geometry.Span(r.request.Offset, r.request.Length, blockSize)
	if end-first > 1 {
		e.splitRead(r, (first+end)/2*blockSize)
		return
	}
	if !e.repair.lost[first] {
		e.repair.lost[first], e.changed = true, true
	}
	e.failRead(r, fmt.Errorf("%w of the block at %d", errLost, first*blockSize))
}

func (e *Engine) readSound(r *block.Request) {
	first, end := geometry.Span(r.Offset, r.Length, blockSize)
	for b := first; b < end && len(e.repair.lost) > 0; b++ {
		e.changed = e.changed || e.repair.lost[b]
		delete(e.repair.lost, b)
	}
}

// forgiveDamage has the reads that wait for an absent member try the others
// again, since they may have been repaired.
func (e *Engine) forgiveDamage() {
	for _, r := range e.blocked {
		r.damage.at = nil
	}
}

// splitRead reads two halves in a read's place, as each may be good on some member.
func (e *Engine) splitRead(r *read, at int64) {
	e.dropWait(r.wait)
	whole := e.endRead(r)
	h := &halves{whole: whole, data: buffer.Get(int(whole.Length)), left: 2}
	e.read(&block.Request{Op: block.Read, Offset: whole.Offset, Length: at - whole.Offset, Owner: h})
	e.read(&block.Request{Op: block.Read, Offset: at, Length: whole.Offset + whole.Length - at, Owner: h})
}

// halves is the block.Owner that puts a split read together.
type halves struct {
	whole *block.Request

	mu   sync.Mutex
	data *buffer.Buffer
	left int
	err  error
}

func (h *halves) Done(half *block.Request, data *buffer.Buffer, err error) {
	h.mu.Lock()
	if err != nil {
		h.err = err
	} else {
		copy(h.data.Bytes[half.Offset-h.whole.Offset:], data.Bytes)
	}
	data.Release()
	h.left--
	last := h.left == 0
	h.mu.Unlock()
	switch {
	case !last:
	case h.err != nil:
		h.data.Release()
		h.whole.Owner.Done(h.whole, nil, h.err)
	default:
		h.whole.Owner.Done(h.whole, h.data, nil)
	}
}

func (*halves) Retire(*block.Request) {}
