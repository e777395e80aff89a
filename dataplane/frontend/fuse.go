package frontend

import (
	"golang.org/x/sys/unix"

	"github.com/sluice-storage/sluice/dataplane/block"
)

// The names and layouts are those of the kernel's include/uapi/linux/fuse.h.
type opcode uint32

const (
	fuseForget      opcode = 2
	fuseGetattr     opcode = 3
	fuseOpen        opcode = 14
	fuseRead        opcode = 15
	fuseWrite       opcode = 16
	fuseStatfs      opcode = 17
	fuseRelease     opcode = 18
	fuseFsync       opcode = 20
	fuseInit        opcode = 26
	fuseInterrupt   opcode = 36
	fuseBatchForget opcode = 42
	fuseFallocate   opcode = 43
)

const (
	// headerSize is a fuse_in_header and a fuse_write_in: all that precedes a write's data.
	headerSize = 80

	opcodeAt = 4
	uniqueAt = 8
	// Reads, writes and fallocates have their range in the same place.
	offsetAt = 48
	lengthAt = 56
	modeAt   = 64

	fallocateSize = 72

	discardMode = unix.FALLOC_FL_KEEP_SIZE | unix.FALLOC_FL_PUNCH_HOLE
	zeroingMode = unix.FALLOC_FL_KEEP_SIZE | unix.FALLOC_FL_ZERO_RANGE

	// maxParts is the number of bits in a slot's retired. A loop device needs four.
	maxParts = 32
)

// A header is the start of a FUSE request.
type header [headerSize]byte

// A request is a header, understood.
type request struct {
	opcode opcode
	// unique is the kernel's number for it, or zero if it is our own.
	unique uint64
	// op is zero unless it is for the engine.
	op             block.Op
	offset, length int64
	// refusal is set for I/O that makes no sense.
	refusal unix.Errno
}

// logged reports whether it stays in the log after its answer.
func (r *request) logged() bool { return r.op == block.Write || r.op == block.Zero }

func (h *header) unique() uint64 { return native.Uint64(h[uniqueAt:]) }

func (h *header) parse(deviceSize int64) request {
	r := request{opcode: opcode(native.Uint32(h[opcodeAt:])), unique: h.unique()}
	total, offset := uint64(native.Uint32(h[:])), native.Uint64(h[offsetAt:])
	length, limit := uint64(native.Uint32(h[lengthAt:])), uint64(block.MaxTransfer)
	var op block.Op
	var wantTotal uint64
	switch r.opcode {
	case fuseFsync:
		// Never refused: the loop driver takes EINVAL from a flush for success.
		r.op = block.Flush
		return r
	case fuseRead:
		op, wantTotal = block.Read, headerSize
	case fuseWrite:
		op, wantTotal = block.Write, headerSize+length
	case fuseFallocate:
		if mode := native.Uint32(h[modeAt:]); mode != discardMode && mode != zeroingMode {
			r.refusal = unix.EOPNOTSUPP
			return r
		}
		op, wantTotal = block.Zero, fallocateSize
		length, limit = native.Uint64(h[lengthAt:]), maxParts*block.MaxZero
	default:
		return r
	}
	size := uint64(deviceSize)
	if total != wantTotal || length == 0 || length > limit || (offset|length)%block.SectorSize != 0 || offset > size || length > size-offset {
		r.refusal = unix.EINVAL
		return r
	}
	r.op, r.offset, r.length = op, int64(offset), int64(length)
	return r
}

// ownHeader spells a request of our own as the kernel would.
func ownHeader(op block.Op, offset, length int64) *header {
	h := new(header)
	code, total := fuseFsync, int64(headerSize)
	if op == block.Zero {
		code, total = fuseFallocate, fallocateSize
		native.PutUint64(h[lengthAt:], uint64(length))
		native.PutUint32(h[modeAt:], discardMode)
	} else if op != block.Flush {
		if length < 0 || length > block.MaxTransfer {
			length = 0 // which parse refuses
		}
		code = fuseRead
		if op == block.Write {
			code, total = fuseWrite, total+length
		}
		native.PutUint32(h[lengthAt:], uint32(length))
	}
	native.PutUint32(h[:], uint32(total))
	native.PutUint32(h[opcodeAt:], uint32(code))
	native.PutUint64(h[offsetAt:], uint64(offset))
	return h
}

// controlReply answers a request that is not I/O. The answer depends only on
// the header, so a successor can give it. A few requests take no reply.
func controlReply(code opcode, deviceSize int64) (body []byte, errno unix.Errno, wanted bool) {
	switch code {
	case fuseForget, fuseBatchForget, fuseInterrupt:
		return nil, 0, false
	case fuseInit:
		const asyncRead, bigWrites, asyncDIO, maxPages = 1 << 0, 1 << 5, 1 << 15, 1 << 22
		body = make([]byte, 64)
		native.PutUint32(body[0:], 7)  // major
		native.PutUint32(body[4:], 34) // minor: that of Linux 5.15
		native.PutUint32(body[12:], asyncRead|bigWrites|asyncDIO|maxPages)
		native.PutUint16(body[16:], 1024) // max_background: well above a loop device's depth
		native.PutUint16(body[18:], 1024) // congestion_threshold
		native.PutUint32(body[20:], block.MaxTransfer)
		native.PutUint16(body[28:], block.MaxTransfer/ringPage)
	case fuseGetattr:
		body = make([]byte, 104)
		native.PutUint64(body[0:], 1<<31) // valid for this many seconds
		native.PutUint64(body[16:], 1)    // ino
		native.PutUint64(body[24:], uint64(deviceSize))
		native.PutUint32(body[76:], unix.S_IFREG|0o600)
		native.PutUint32(body[80:], 1)        // nlink
		native.PutUint32(body[96:], ringPage) // blksize
	case fuseOpen:
		const directIO, parallelDirectWrites = 1 << 0, 1 << 6
		body = make([]byte, 16)
		native.PutUint32(body[8:], directIO|parallelDirectWrites)
	case fuseStatfs:
		body = make([]byte, 80)
		native.PutUint32(body[40:], ringPage) // bsize: the loop device's unit of discard
	case fuseRelease:
	default:
		errno = unix.ENOSYS
	}
	return body, errno, true
}
