package replica

import (
	"bytes"
	"errors"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/sluice-storage/sluice/dataplane/buffer"
	"github.com/sluice-storage/sluice/dataplane/geometry"
	"github.com/sluice-storage/sluice/dataplane/s3store"
	"github.com/sluice-storage/sluice/dataplane/store"
	"github.com/sluice-storage/sluice/internal/objectstore"
	"github.com/sluice-storage/sluice/internal/s3test"
)

const (
	blockSize  = geometry.BlockSize
	regionSize = 16 << 20
	// The last region is short.
	subjectSize = 2*regionSize + 1<<20
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// subject is a blank replica of one kind, which is open.
type subject struct {
	Store
	t    *testing.T
	open func() (Store, error)
	// dir holds what it stores, as files.
	dir string
}

func (s *subject) reopen(epoch uint64) {
	s.t.Helper()
	if s.Store != nil {
		must(s.t, s.Close())
	}
	opened, err := s.open()
	must(s.t, err)
	s.t.Cleanup(func() { _ = opened.Close() })
	s.Store = opened
	must(s.t, s.Remember(store.Memory{Epoch: epoch}))
}

func (s *subject) want(offset int64, want []byte) {
	s.t.Helper()
	got, err := s.Read(offset, int64(len(want)))
	if must(s.t, err); !bytes.Equal(got.Bytes, want) {
		s.t.Fatalf("%d bytes at %d differ from what was written", len(want), offset)
	}
	got.Release()
}

func (s *subject) wantGenerations(want ...geometry.Generation) {
	s.t.Helper()
	if got := s.Generations(); !slices.Equal(got, want) {
		s.t.Errorf("the generations are %v, want %v", got, want)
	}
}

// wantHealth checks the first blocks, and that only the Good ones can be read.
func (s *subject) wantHealth(want ...geometry.Health) {
	s.t.Helper()
	got := make([]geometry.Health, len(want))
	if must(s.t, s.Inspect(0, buffer.Aligned(len(want)*blockSize), got)); !slices.Equal(got, want) {
		s.t.Errorf("health is %v, want %v", got, want)
	}
	for i, health := range want {
		if _, err := s.Read(int64(i)*blockSize, 512); health == geometry.Good && err != nil || health != geometry.Good && !errors.Is(err, store.ErrBadBlock) {
			s.t.Errorf("a read of block %d: %v", i, err)
		}
	}
}

// damage flips a bit of some data, wherever it is stored.
func (s *subject) damage(data []byte) {
	must(s.t, filepath.WalkDir(s.dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		stored, err := os.ReadFile(path)
		if at := bytes.Index(stored, data); at >= 0 {
			stored[at+len(data)-1] ^= 1
			err = os.WriteFile(path, stored, 0o600)
		}
		return err
	}))
}

func noise(seed byte, length int64) []byte {
	data := make([]byte, length)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data
}

// hurriedHost has a store's chores run among the test's own calls.
type hurriedHost struct {
	plainHost
	t *testing.T
}

func (hurriedHost) After(d time.Duration, run func()) { time.AfterFunc(d/200, run) }
func (hurriedHost) Random() uint64                    { return rand.Uint64() }
func (hurriedHost) Pace(int64)                        {}
func (h hurriedHost) Warn(err error)                  { h.t.Log(err) }

func TestStoresConform(t *testing.T) {
	server := s3test.Start(t)
	client := objectstore.NewClient(objectstore.Config{
		Endpoint: server.Endpoint, Bucket: s3test.Bucket, Keys: objectstore.Keys{ID: s3test.AccessKeyID, Secret: s3test.SecretAccessKey},
	})
	kinds := map[string]func(*testing.T) *subject{
		"disk": func(t *testing.T) *subject {
			dir := filepath.Join(t.TempDir(), "volume")
			must(t, store.Create(dir, subjectSize))
			return &subject{t: t, dir: dir, open: func() (Store, error) { return store.OpenFolder(dir) }}
		},
		"bucket": func(t *testing.T) *subject {
			config := s3store.Config{
				Objects: client, Folder: t.Name() + "/", Host: hurriedHost{t: t},
				Limits: s3store.Limits{Inline: 32 << 10, Segment: 128 << 10, Log: 8, Extents: 1000},
			}
			_, err := s3store.Ensure(t.Context(), client, config.Folder, store.Info{ID: store.ID{1}, Size: subjectSize, Region: regionSize})
			must(t, err)
			return &subject{t: t, dir: filepath.Join(server.Dir, config.Folder), open: func() (Store, error) { return s3store.Open(config) }}
		},
	}
	for kind, create := range kinds {
		for name, test := range map[string]func(*testing.T, *subject){
			"blank": startsBlank, "image": isAPlainImage, "concurrent": takesCallsAtOnce, "generations": keepsGenerations,
			"spoil": keepsLostBlocksLost, "damage": findsDamage, "deleted": completesNoFlushOnceDeleted, "growth": growsByZeros,
		} {
			t.Run(kind+"/"+name, func(t *testing.T) {
				s := create(t)
				s.reopen(1)
				test(t, s)
			})
		}
	}
}

func growsByZeros(t *testing.T, s *subject) {
	old, added := noise(1, 256<<10), noise(2, 8<<10)
	must(t, errors.Join(s.Write(2*regionSize, old), s.Seal(2*regionSize, 7), s.Grow(4*regionSize+blockSize), s.Grow(subjectSize)))
	s.reopen(2)
	s.wantGenerations(geometry.Blank, geometry.Blank, 7, geometry.Blank, geometry.Blank)
	s.want(subjectSize, make([]byte, 1<<20))
	must(t, errors.Join(s.Write(4*regionSize-blockSize, added), s.Flush()))
	s.reopen(3)
	s.want(2*regionSize, old)
	s.want(4*regionSize-blockSize, added)
	if s.Grow(geometry.MaxVolumeSize+blockSize) == nil || s.Check() != nil {
		t.Errorf("after too large a size it is %+v: %v", s.Info(), s.Check())
	}
}

func startsBlank(t *testing.T, s *subject) {
	s.want(subjectSize-1<<20, make([]byte, 1<<20))
	s.wantGenerations(geometry.Blank, geometry.Blank, geometry.Blank)
	want := store.Info{ID: s.Info().ID, Epoch: 7, Size: subjectSize, Region: regionSize}
	must(t, errors.Join(s.Remember(store.Memory{Epoch: 7}), s.Check(), s.Close()))
	opened, err := s.open()
	if must(t, err); opened.Info() != want || want.ID == (store.ID{}) {
		t.Errorf("got %+v, want %+v", opened.Info(), want)
	}
	must(t, opened.Close())
}

// churn uses a range at random, and returns what it should then hold.
func churn(s Store, seed byte, start, length int64) (want []byte, err error) {
	want = make([]byte, length)
	random := rand.New(rand.NewPCG(uint64(seed), 0))
	for step := 0; step < 150 && err == nil; step++ {
		unit := []int64{512, blockSize}[random.IntN(2)]
		offset := random.Int64N(length/unit) * unit
		part := want[offset:min(offset+(1+random.Int64N(20))*unit, length)]
		switch random.IntN(8) {
		case 0:
			err = s.Flush()
		case 1:
			clear(part)
			err = s.Zero(start+offset, int64(len(part)))
		case 2, 3:
			var got *buffer.Buffer
			if got, err = s.Read(start+offset, int64(len(part))); err == nil && !bytes.Equal(got.Bytes, part) {
				err = errors.New("a read differs from what was written")
			}
		default:
			copy(part, noise(byte(step)+seed, int64(len(part))))
			err = s.Write(start+offset, part)
		}
	}
	return want, errors.Join(err, s.Flush())
}

func isAPlainImage(t *testing.T, s *subject) {
	const length = 64 * blockSize
	for i, start := range []int64{0, regionSize - length/2, subjectSize - length} {
		want, err := churn(s, byte(i), start, length)
		must(t, err)
		s.reopen(uint64(1 + i))
		s.want(start, want)
	}
}

func takesCallsAtOnce(t *testing.T, s *subject) {
	const length = 32 * blockSize
	wants, errs := make([][]byte, 6), make([]error, 6)
	var users sync.WaitGroup
	for i := range wants {
		users.Go(func() { wants[i], errs[i] = churn(s, byte(i), int64(i)*length, length) })
	}
	users.Wait()
	must(t, errors.Join(errs...))
	s.reopen(2)
	s.want(0, slices.Concat(wants...))
}

func keepsGenerations(t *testing.T, s *subject) {
	must(t, s.Write(regionSize-512, noise(1, 1024)))
	s.wantGenerations(geometry.Dirty, geometry.Dirty, geometry.Blank)
	must(t, errors.Join(s.Seal(0, 7), s.Seal(regionSize, 8), s.Flush()))
	s.reopen(1)
	s.wantGenerations(7, 8, geometry.Blank)

	// Without a flush a change may be lost, but a generation never vouches for it.
	must(t, s.Write(0, noise(2, blockSize)))
	if s.reopen(1); s.Generations()[0] != geometry.Dirty {
		s.want(0, make([]byte, blockSize))
	}
	must(t, errors.Join(s.Seal(0, 9), s.Zero(regionSize, subjectSize-regionSize-512), s.Flush()))
	s.reopen(1)
	s.wantGenerations(9, geometry.Dirty, geometry.Blank)
}

func keepsLostBlocksLost(t *testing.T, s *subject) {
	must(t, errors.Join(s.Write(0, noise(1, 3*blockSize)), s.Seal(0, 7), s.Spoil(blockSize, 3*blockSize)))
	s.wantGenerations(geometry.Dirty, geometry.Blank, geometry.Blank)
	must(t, errors.Join(s.Write(blockSize, noise(2, 512)), s.Zero(2*blockSize, 512), s.Flush()))
	s.reopen(1)
	s.wantHealth(geometry.Good, geometry.Spoilt, geometry.Spoilt, geometry.Spoilt, geometry.Good)
	must(t, errors.Join(s.Write(blockSize, noise(3, blockSize)), s.Zero(2*blockSize, blockSize)))
	s.wantHealth(geometry.Good, geometry.Good, geometry.Good, geometry.Spoilt)
}

// The shorter write is stored in a bucket's head, and the longer in a segment.
func findsDamage(t *testing.T, s *subject) {
	for i, blocks := range []int64{3, 20} {
		data := noise(byte(i), blocks*blockSize)
		must(t, errors.Join(s.Write(0, data), s.Seal(0, 7), s.Flush(), s.Close()))
		s.Store = nil
		s.damage(data[blockSize:][:blockSize])
		s.reopen(1)
		s.wantHealth(geometry.Good, geometry.Damaged, geometry.Good)
		must(t, s.Write(blockSize, make([]byte, 512)))
		s.wantHealth(geometry.Good, geometry.Damaged, geometry.Good)
		must(t, s.Write(blockSize, data[blockSize:][:blockSize]))
		s.want(0, data)
	}
}

func completesNoFlushOnceDeleted(t *testing.T, s *subject) {
	must(t, os.RemoveAll(s.dir))
	if err := s.Flush(); !errors.Is(err, store.ErrMissing) || s.Check() == nil {
		t.Errorf("Flush: %v, Check: %v", err, s.Check())
	}
	if _, err := s.open(); !errors.Is(err, store.ErrMissing) {
		t.Errorf("opening it: %v", err)
	}
}
