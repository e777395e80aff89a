package store

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/sluice-storage/sluice/internal/policy/lineage"
)

// Memory is what a replica remembers of its volume, so that the cluster's record
// can be checked against it, or made again from it.
type Memory struct {
	// Epoch is the highest that it has taken, and WriteEpoch the latest that any engine has named.
	Epoch, WriteEpoch uint64
	// Volume is empty until an engine has greeted the replica.
	Volume string
	// Attach is the owner of the epoch.
	Attach string
	lineage.Set
}

// Equal reports whether storing one in place of the other would change nothing.
func (m Memory) Equal(other Memory) bool {
	return m.Epoch == other.Epoch && m.WriteEpoch == other.WriteEpoch && m.Volume == other.Volume && m.Attach == other.Attach && m.Set.Equal(other.Set)
}

// Of returns what a replica with this memory has to say.
func (m Memory) Of(replica Info) lineage.Replica {
	return lineage.Replica{ID: replica.ID.String(), State: lineage.State{
		Epoch: m.Epoch, Attach: m.Attach, WriteEpoch: m.WriteEpoch, Size: replica.Size, Set: m.Set,
	}}
}

// CheckVolume fails if the replica is another volume's, as after a folder has been copied or renamed.
func (m Memory) CheckVolume(volume string) error {
	if m.Volume != "" && m.Volume != volume {
		return unusable(fmt.Sprintf("they hold the volume %.250q", m.Volume))
	}
	return nil
}

// Encode leaves out the epochs, which each format keeps in a place of its own.
func (m Memory) Encode() []byte {
	text := func(b []byte, s string) []byte { return append(binary.AppendUvarint(b, uint64(len(s))), s...) }
	b := text(text(nil, m.Volume), m.Attach)
	if b = append(b, 0); m.Used {
		b[len(b)-1] = 1
	}
	for _, list := range [][]lineage.Member{m.Members, m.Joining} {
		b = binary.AppendUvarint(b, uint64(len(list)))
		for _, member := range list {
			b = text(text(b, member.Backend), member.ID)
		}
	}
	b = binary.AppendUvarint(b, uint64(len(m.Lineage)))
	for _, c := range m.Lineage {
		b = binary.AppendUvarint(text(binary.AppendUvarint(b, c.Epoch), c.Attach), c.Revision)
	}
	return b
}

// DecodeMemory is the inverse of Encode.
func DecodeMemory(b []byte) (Memory, error) {
	f := fields{rest: b}
	m := Memory{Volume: f.text(), Attach: f.text()}
	m.Used = f.number() != 0
	for _, list := range []*[]lineage.Member{&m.Members, &m.Joining} {
		for range f.count() {
			*list = append(*list, lineage.Member{Backend: f.text(), ID: f.text()})
		}
	}
	for range f.count() {
		m.Lineage = append(m.Lineage, lineage.Change{Epoch: f.number(), Attach: f.text(), Revision: f.number()})
	}
	if f.short || len(f.rest) > 0 {
		return Memory{}, errors.New("the stored in-sync set is malformed")
	}
	return m, nil
}

// fields gives zeros once it has run short.
type fields struct {
	rest  []byte
	short bool
}

func (f *fields) number() uint64 {
	n, size := binary.Uvarint(f.rest)
	if size <= 0 {
		f.rest, f.short = nil, true
		return 0
	}
	f.rest = f.rest[size:]
	return n
}

// count is a number of things that follow, each of at least one byte.
func (f *fields) count() int {
	n := f.number()
	if n > uint64(len(f.rest)) {
		f.rest, f.short = nil, true
		return 0
	}
	return int(n)
}

func (f *fields) text() string {
	n := f.count()
	s := string(f.rest[:n])
	f.rest = f.rest[n:]
	return s
}
