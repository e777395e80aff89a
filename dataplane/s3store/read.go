package s3store

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/sluice-storage/sluice/dataplane/buffer"
	"github.com/sluice-storage/sluice/dataplane/geometry"
	"github.com/sluice-storage/sluice/dataplane/store"
	"github.com/sluice-storage/sluice/internal/objectstore"
)

// readGap is how many slots a read fetches in vain to save a request.
const readGap = 64

// Read returns a range, if every block that it touches is Good.
func (s *Store) Read(offset, length int64) (*buffer.Buffer, error) {
	first, end := geometry.Span(offset, length, blockSize)
	data, health := buffer.Get(int(end-first)*blockSize), make([]geometry.Health, end-first)
	err := s.Inspect(first*blockSize, data.Bytes, health)
	if i := slices.IndexFunc(health, func(h geometry.Health) bool { return h != geometry.Good }); err == nil && i >= 0 {
		err = fmt.Errorf("%w at offset %d", store.ErrBadBlock, (first+int64(i))*blockSize)
	}
	if err != nil {
		data.Release()
		return nil, err
	}
	data.Bytes = data.Bytes[offset%blockSize:][:length]
	return data, nil
}

// Inspect reads whole blocks whatever their state, and says how each is. One
// that is spoilt, or whose segment is missing, comes back as zeros.
func (s *Store) Inspect(offset int64, data []byte, health []geometry.Health) error {
	clear(data)
	clear(health)
	first := offset / blockSize
	var remote []piece
	var local []func()
	take := func(p piece, slots []byte) {
		for i := range p.count {
			at := p.first + i - first
			if int64(len(slots)) < (i+1)*slotSize {
				health[at] = geometry.Unreadable
				continue
			}
			slot := slots[i*slotSize:][:slotSize]
			if copy(data[at*blockSize:], slot[:blockSize]); !isGood(p.first+i, slot) {
				health[at] = geometry.Damaged
			}
		}
	}
	var err error
	s.locked(func() {
		err = s.broken
		for _, p := range s.index.find(first, int64(len(health))) {
			switch slots := p.in.data; {
			case p.in == spoilt:
				for i := range p.count {
					health[p.first+i-first] = geometry.Spoilt
				}
			case slots != nil:
				local = append(local, func() { take(p, slots[p.slot*slotSize:]) })
			default:
				p.in.readers++
				remote = append(remote, p)
			}
		}
	})
	defer s.locked(func() {
		for _, p := range remote {
			p.in.readers--
		}
	})
	if err != nil {
		return err
	}
	for _, copyOut := range local {
		copyOut()
	}
	if err := s.fetch(remote, readGap, take); err != nil {
		return err
	}
	if slices.Contains(health, geometry.Unreadable) {
		// A later opener may have collected the segment, which is no damage.
		return s.exclusively(s.checkHead)
	}
	return nil
}

// fetch reads pieces of uploaded segments, and sorts them. Pieces that are
// within gap slots of each other share a request. take may run for several at
// once, and is given too few slots where an object is missing or cut short.
func (s *Store) fetch(pieces []piece, gap int64, take func(p piece, slots []byte)) error {
	slices.SortFunc(pieces, func(a, b piece) int {
		return cmp.Or(cmp.Compare(a.in.incarnation, b.in.incarnation), cmp.Compare(a.in.number, b.in.number), cmp.Compare(a.slot, b.slot))
	})
	var runs [][]piece
	for from, i := 0, 1; i <= len(pieces); i++ {
		if last := pieces[i-1]; i == len(pieces) || pieces[i].in != last.in || pieces[i].slot-last.slot-last.count > gap {
			runs, from = append(runs, pieces[from:i]), i
		}
	}
	return s.each(len(runs), func(i int) error {
		first, last := runs[i][0], runs[i][len(runs[i])-1]
		got, err := s.Objects.Get(s.ctx, s.key(first.in.name), objectstore.Range{
			Offset: first.slot * slotSize, Length: (last.slot + last.count - first.slot) * slotSize,
		})
		if err != nil && !errors.Is(err, objectstore.ErrNotFound) {
			return err
		}
		for _, p := range runs[i] {
			take(p, got.Data[min((p.slot-first.slot)*slotSize, int64(len(got.Data))):])
		}
		return nil
	})
}
