package cachefs

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/sluice-storage/sluice/dataplane/buffer"
	"github.com/sluice-storage/sluice/dataplane/iosched"
	"github.com/sluice-storage/sluice/internal/policy/blockcache"
	"github.com/sluice-storage/sluice/internal/policy/scheduler"
)

const (
	magic      = "SLCB\x01\x00\x00\x00"
	headerSize = 16
	diskUnit   = 4 << 10
	// maxQueued is how many items may wait in memory for a slow disk, before copies are not kept.
	maxQueued = 64
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// A location is where a node keeps its share. The zero value is nowhere.
type location struct {
	folder    string
	scheduler *iosched.Scheduler
}

// A store is one share's files. A nil store holds nothing.
type store struct {
	location
	flow *iosched.Flow

	// writing is held from a change of the share until the files agree with it,
	// so that they never take more than its size.
	writing sync.Mutex
	closed  bool
	queued  atomic.Int32

	mu    sync.Mutex
	share *blockcache.Share
}

// openStore takes in the files that are there. It must be reshaped before use.
func openStore(at location) (*store, error) {
	files, err := os.ReadDir(at.folder)
	if err != nil {
		return nil, err
	}
	const unbounded = 1 << 62
	share := blockcache.NewShare(unbounded)
	for _, file := range files {
		info, err := file.Info()
		if err != nil {
			return nil, err
		}
		share.Admit(file.Name(), roundUp(info.Size()), blockcache.AsCopy)
	}
	return &store{location: at, flow: at.scheduler.NewFlow(scheduler.Contract{}), share: share}, nil
}

func roundUp(n int64) int64 { return (n + diskUnit - 1) / diskUnit * diskUnit }

func (s *store) reshape(size int64, roleOf func(key string) blockcache.Role) error {
	s.writing.Lock()
	defer s.writing.Unlock()
	s.mu.Lock()
	evicted := s.share.Reshape(size, roleOf)
	s.mu.Unlock()
	return s.remove(evicted...)
}

// close returns once no file will be written any more.
func (s *store) close() {
	if s == nil {
		return
	}
	s.flow.Close()
	s.writing.Lock()
	defer s.writing.Unlock()
	s.closed = true
}

type task func()

func (t task) Run() { t() }

// inTurn does some I/O when the backend's scheduler says so.
func (s *store) inTurn(bytes int64, work func() error) error {
	done := make(chan error, 1)
	s.flow.Go(task(func() { done <- work() }), scheduler.Write, int(bytes))
	return <-done
}

func (s *store) path(key string) string { return filepath.Join(s.folder, key) }

// open asks for direct I/O, so that the scheduler's order is the disk's.
func (s *store) open(key string, flags int) (*os.File, error) {
	f, err := os.OpenFile(s.path(key), flags|unix.O_DIRECT, 0o600)
	if errors.Is(err, unix.EINVAL) {
		return os.OpenFile(s.path(key), flags, 0o600)
	}
	return f, err
}

// get returns nil for an item that is not here. One that is damaged is dropped.
func (s *store) get(key string) ([]byte, error) {
	if s == nil {
		return nil, nil
	}
	s.mu.Lock()
	held := s.share.Touch(key)
	s.mu.Unlock()
	if !held {
		return nil, nil
	}
	data, err := s.read(key)
	if err == nil {
		return data, nil
	}
	if errors.Is(err, fs.ErrNotExist) {
		err = nil // It was evicted just now.
	}
	s.writing.Lock()
	defer s.writing.Unlock()
	return nil, errors.Join(err, s.drop(key))
}

func (s *store) read(key string) ([]byte, error) {
	f, err := s.open(key, os.O_RDONLY)
	if err != nil {
		return nil, err
	}
	defer func() { _ = f.Close() }()
	info, err := f.Stat()
	if err != nil {
		return nil, err
	}
	damaged := fmt.Errorf("%s is damaged", f.Name())
	if info.Size() < diskUnit || info.Size() > maxItem+diskUnit {
		return nil, damaged
	}
	var file []byte
	if err := s.inTurn(info.Size(), func() error {
		file = buffer.Aligned(int(info.Size()))
		_, err := io.ReadFull(f, file)
		return err
	}); err != nil {
		return nil, err
	}
	end := headerSize + int64(binary.LittleEndian.Uint32(file[8:]))
	if string(file[:len(magic)]) != magic || end > info.Size() || binary.LittleEndian.Uint32(file[12:]) != checksum(key, file[headerSize:end]) {
		return nil, damaged
	}
	return file[headerSize:end], nil
}

func checksum(key string, data []byte) uint32 {
	return crc32.Update(crc32.Checksum([]byte(key), castagnoli), castagnoli, data)
}

// put keeps an item if the share has room for it in that role.
func (s *store) put(key string, data []byte, role blockcache.Role) error {
	if s == nil {
		return nil
	}
	defer s.queued.Add(-1)
	if s.queued.Add(1) > maxQueued && role == blockcache.AsCopy {
		return nil
	}
	size := roundUp(int64(headerSize + len(data)))
	s.writing.Lock()
	defer s.writing.Unlock()
	if s.closed {
		return nil
	}
	s.mu.Lock()
	evicted, admitted := s.share.Admit(key, size, role)
	s.mu.Unlock()
	if !admitted {
		return s.remove(key)
	}
	file := buffer.Get(int(size))
	defer file.Release()
	copy(file.Bytes, magic)
	binary.LittleEndian.PutUint32(file.Bytes[8:], uint32(len(data)))
	binary.LittleEndian.PutUint32(file.Bytes[12:], checksum(key, data))
	clear(file.Bytes[headerSize+copy(file.Bytes[headerSize:], data):])
	err := s.inTurn(size, func() error {
		if err := s.remove(evicted...); err != nil {
			return err
		}
		f, err := s.open(key, os.O_WRONLY|os.O_CREATE|os.O_TRUNC)
		if err != nil {
			return err
		}
		_, err = f.Write(file.Bytes)
		return errors.Join(err, f.Close())
	})
	if err != nil {
		return errors.Join(err, s.drop(key))
	}
	return nil
}

// drop needs s.writing.
func (s *store) drop(key string) error {
	s.mu.Lock()
	s.share.Remove(key)
	s.mu.Unlock()
	return s.remove(key)
}

func (s *store) remove(keys ...string) error {
	for _, key := range keys {
		if err := os.Remove(s.path(key)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return nil
}
