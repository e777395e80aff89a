package store

import (
	"cmp"
	"fmt"
	"hash/crc32"

	"github.com/sluice-storage/sluice/dataplane/geometry"
)

const (
	// stateRoom is the page that each copy of the state has.
	stateRoom = 4096
	// epochsSize is all of a state in version 1, and memoryAt is where the memory starts in version 2.
	epochsSize = 28
	memoryAt   = 38
)

var stateOffsets = [2]int64{4096, 8192}

// state is the part of meta that is written twice.
type state struct {
	Memory
	size int64
	// sequence counts the states that have been stored.
	sequence uint64
}

func (s state) equal(other state) bool { return s.size == other.size && s.Equal(other.Memory) }

func (s state) after(other state) bool {
	return cmp.Or(cmp.Compare(s.sequence, other.sequence),
		cmp.Compare(s.Epoch, other.Epoch), cmp.Compare(s.WriteEpoch, other.WriteEpoch), cmp.Compare(s.size, other.size)) > 0
}

func (s state) encode() []byte {
	b := le.AppendUint64(le.AppendUint64(nil, s.Epoch), uint64(s.size))
	b = le.AppendUint64(appendChecksum(le.AppendUint64(b, s.WriteEpoch)), s.sequence)
	memory := s.Encode()
	b = append(le.AppendUint16(b, uint16(len(memory))), memory...)
	return le.AppendUint32(b, stateSum(b))
}

// stateSum passes over the first checksum. A CRC over bytes and their own CRC is the same whatever the bytes.
func stateSum(b []byte) uint32 {
	return crc32.Update(crc32.Checksum(b[:epochsSize-4], castagnoli), castagnoli, b[epochsSize:])
}

func saneSize(size int64) bool {
	return size > 0 && size <= geometry.MaxVolumeSize && size%geometry.BlockSize == 0
}

// decodeState takes the whole page of one copy.
func decodeState(b []byte, format uint32) (s state, ok bool) {
	if format >= rememberingVersion {
		end := memoryAt + int(le.Uint16(b[memoryAt-2:]))
		if end+4 > stateRoom || le.Uint32(b[end:]) != stateSum(b[:end]) {
			return s, false
		}
		var err error
		if s.Memory, err = DecodeMemory(b[memoryAt:end]); err != nil {
			return s, false
		}
		s.sequence = le.Uint64(b[epochsSize:])
	}
	s.Epoch, s.size, s.WriteEpoch = le.Uint64(b), int64(le.Uint64(b[8:])), le.Uint64(b[16:])
	return s, saneSize(s.size) && endsInChecksum(b[:epochsSize])
}

// copies is what is known of the two on the disk.
type copies struct {
	// spare is the one to write first: never the only good one.
	spare int
	// doubled is set if both hold the state, in the present format.
	doubled bool
}

// Memory returns what was last stored.
func (d *Disk) Memory() Memory { return d.state.Load().Memory }

// Remember stores a memory durably, in one step. It needs no free space.
func (d *Disk) Remember(m Memory) error {
	return d.saveState(rememberingVersion, func(s *state) { s.Memory = m })
}

// saveState also raises meta's version to a format, if it is lower.
func (d *Disk) saveState(format uint32, change func(*state)) error {
	// The kernel reports a failed sync only once, so those of meta take turns.
	d.metaLock.Lock()
	defer d.metaLock.Unlock()
	was := *d.state.Load()
	next := was
	if change(&next); next.equal(was) && d.copies.doubled && d.format >= format {
		return d.failure()
	}
	next.sequence++
	b := next.encode()
	if len(b) > stateRoom {
		return fmt.Errorf("the in-sync set takes %d bytes, and a replica has room for %d; give the backends shorter names", len(b), stateRoom)
	}
	for _, i := range [2]int{d.copies.spare, 1 - d.copies.spare} {
		if err := d.writeMeta(b, stateOffsets[i]); err != nil {
			return err
		}
	}
	// Until the header says otherwise, both copies of version 1 are read as that, which they begin with.
	if d.format < format {
		if err := d.writeMeta(d.meta.encode(format), 0); err != nil {
			return err
		}
	}
	d.format, d.copies.doubled = max(d.format, format), true
	d.state.Store(&next)
	return nil
}

func (d *Disk) writeMeta(b []byte, offset int64) error {
	if err := d.files.Meta.WriteAt(b, offset); err != nil {
		return d.fail(err)
	}
	return d.sync(d.files.Meta)
}
