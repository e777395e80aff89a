package store

import (
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"hash/crc32"

	"github.com/sluice-storage/sluice/dataplane/geometry"
	"github.com/sluice-storage/sluice/dataplane/store/wal"
)

const (
	magic = "SLUICERP"
	// A replica has a memory from one version on, and a write-ahead log from the next.
	rememberingVersion, loggedVersion = 2, 3
	version                           = loggedVersion

	headerSize        = 44
	generationsOffset = 12288
	generationSize    = 8
	sumSize           = 4

	// maxRegions bounds what a damaged header can make Open allocate.
	maxRegions = 1 << 20
)

var (
	// ErrMissing means that the replica's files are not there.
	ErrMissing = errors.New("the replica's files are missing")
	// ErrUnusable means that the files are there, but truncated, damaged or of a
	// later format. Nothing is written to them.
	ErrUnusable = errors.New("the replica's files cannot be used")
)

var (
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
	le         = binary.LittleEndian
)

// ID tells one image from every other, and from one made again in its place.
type ID [16]byte

func (id ID) String() string { return hex.EncodeToString(id[:]) }

type header struct {
	region int64
	id     ID
}

func unusable(reason string) error { return fmt.Errorf("%w: %s", ErrUnusable, reason) }

func appendChecksum(b []byte) []byte { return le.AppendUint32(b, crc32.Checksum(b, castagnoli)) }

func endsInChecksum(b []byte) bool {
	body := len(b) - 4
	return le.Uint32(b[body:]) == crc32.Checksum(b[:body], castagnoli)
}

func (h header) encode(format uint32) []byte {
	b := le.AppendUint32([]byte(magic), format)
	b = le.AppendUint32(b, geometry.BlockSize)
	b = le.AppendUint64(b, uint64(h.region))
	return appendChecksum(append(b, h.id[:]...))
}

func decodeHeader(b []byte) (header, error) {
	h := header{region: int64(le.Uint64(b[16:])), id: ID(b[24:40])}
	switch v := le.Uint32(b[8:]); {
	case string(b[:8]) != magic:
		return header{}, unusable("meta does not start with Sluice's magic number")
	case v > version:
		return header{}, unusable(fmt.Sprintf("meta has format version %d and this release reads up to %d; upgrade Sluice", v, version))
	case !endsInChecksum(b[:headerSize]):
		return header{}, unusable("meta's header fails its checksum")
	case v == 0, le.Uint32(b[12:]) != geometry.BlockSize,
		h.region <= 0, h.region > geometry.MaxVolumeSize, h.region%geometry.BlockSize != 0:
		return header{}, unusable("meta's header holds impossible values")
	}
	return h, nil
}

// meta is what changes only while nothing else uses the replica.
type meta struct {
	header
	size int64
}

// storedMeta is everything in the meta file but the generations.
type storedMeta struct {
	meta
	state  state
	copies copies
	format uint32
}

func (m meta) regions() int64 { return geometry.Count(m.size, m.region) }

func sumsSize(size int64) int64 { return size / geometry.BlockSize * sumSize }

// readMeta reads the meta file and checks the files' sizes against it.
func readMeta(files Files) (storedMeta, error) {
	if err := checkSize("meta", files.Meta, generationsOffset); err != nil {
		return storedMeta{}, err
	}
	b := make([]byte, generationsOffset)
	if err := files.Meta.ReadAt(b, 0); err != nil {
		return storedMeta{}, err
	}
	h, err := decodeHeader(b)
	if err != nil {
		return storedMeta{}, err
	}
	m := storedMeta{meta: meta{header: h}, format: le.Uint32(b[8:])}
	first, firstOK := decodeState(b[stateOffsets[0]:], m.format)
	second, secondOK := decodeState(b[stateOffsets[1]:], m.format)
	m.copies.doubled = firstOK && secondOK && first.equal(second) && m.format >= rememberingVersion
	switch {
	case firstOK && (!secondOK || first.after(second)):
		m.state, m.copies.spare = first, 1
	case secondOK:
		m.state = second
	default:
		return storedMeta{}, unusable("both copies of the epoch in meta fail their checksums")
	}
	if m.size = m.state.size; m.regions() > maxRegions {
		return storedMeta{}, unusable("meta describes too many regions")
	}
	return m, m.checkSizes(files)
}

func (m meta) checkSizes(files Files) error {
	if err := checkSize("meta", files.Meta, generationsOffset+m.regions()*generationSize); err != nil {
		return err
	}
	if err := checkSize("sums", files.Sums, sumsSize(m.size)); err != nil {
		return err
	}
	return checkSize("data.img", files.Data, m.size)
}

func checkSize(name string, f File, want int64) error {
	got, err := f.Size()
	if err == nil && got < want {
		return unusable(fmt.Sprintf("%s is truncated: it has %d bytes of %d", name, got, want))
	}
	return err
}

func checkVolumeSize(size, region int64) error {
	if !saneSize(size) || geometry.Count(size, region) > maxRegions {
		return fmt.Errorf("a replica cannot have %d bytes: its size is a multiple of 4 KiB, up to 16 TiB", size)
	}
	return nil
}

// Format makes a blank replica in files that are empty.
func Format(files Files, id ID, size, region int64) error {
	m := meta{header: header{region: region, id: id}, size: size}
	if err := checkVolumeSize(size, region); err != nil {
		return err
	}
	b := make([]byte, generationsOffset)
	copy(b, m.encode(version))
	for _, offset := range stateOffsets {
		copy(b[offset:], state{size: size}.encode())
	}
	for range m.regions() {
		b = le.AppendUint64(b, uint64(geometry.Blank))
	}
	log, err := files.OpenLog(true)
	if err != nil {
		return err
	}
	return errors.Join(
		wal.Format(log, id, files.Log.sizeFor(size)), log.Close(),
		files.Data.Grow(size), files.Sums.Grow(sumsSize(size)), files.Meta.WriteAt(b, 0),
		files.Data.Sync(), files.Sums.Sync(), files.Meta.Sync())
}
