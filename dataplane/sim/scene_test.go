package sim

import (
	"testing"
	"time"

	"github.com/sluice-storage/sluice/dataplane/block"
	"github.com/sluice-storage/sluice/dataplane/geometry"
)

const blockSize = geometry.BlockSize

// scene is a world in which a test plays the faults itself. Times in it are simulated.
type scene struct {
	*world
	t *testing.T
}

// newScene returns a volume of some regions that is attached on the node with no replica.
func newScene(t *testing.T, replicas int, regions int64) scene {
	return newMixedScene(t, layout{disks: replicas}, regions)
}

func newMixedScene(t *testing.T, l layout, regions int64) scene {
	s := scene{newWorld(1, l, regions*tiny.Region, tiny, nil), t}
	t.Cleanup(func() {
		if s.stop(); s.failure != nil {
			t.Error(s.failure)
		}
	})
	s.attach(s.nodes[l.disks+l.buckets])
	s.await("the first attach", s.whole)
	return s
}

func (s scene) await(what string, holds func() bool) {
	s.t.Helper()
	if !s.until(settleLimit, holds) {
		s.t.Fatalf("%s did not happen: %+v", what, s.status())
	}
}

func (s scene) must(op block.Op, offset, length int64) time.Duration {
	s.t.Helper()
	start := s.now
	if err := s.do(op, offset, length); err != nil || s.failure != nil {
		s.t.Fatalf("op %d at %d: %v", op, offset, err)
	}
	return s.now - start
}

// fill writes the whole volume, and leaves it to be sealed.
func (s scene) fill() {
	for offset := int64(0); offset < s.size; offset += tiny.Region {
		s.must(block.Write, offset, tiny.Region)
	}
	s.pass(15 * time.Second)
}

// try makes a request that the model does not know of, and returns where its outcome will be.
func (s scene) try(op block.Op, offset, length int64) (done *bool, err *error) {
	done, err = new(bool), new(error)
	r := &request{Request: block.Request{Op: op, Offset: offset, Length: length}}
	if op == block.Write {
		r.Data = make([]byte, length)
	}
	r.done = func(_ []byte, e error) { *done, *err = true, e }
	s.device().submit(r)
	return done, err
}

func (s scene) wantError(op block.Op, offset, length int64) error {
	s.t.Helper()
	done, err := s.try(op, offset, length)
	if s.await("an answer", func() bool { return *done }); *err == nil {
		s.t.Fatalf("op %d at %d succeeded", op, offset)
	}
	return *err
}

// keepBusy keeps requests going until the returned function is called, which gives their number.
func (s scene) keepBusy(depth int, next func() (op block.Op, offset, length int64)) (stop func() int) {
	count, stopped := 0, false
	var again func()
	again = func() {
		if !stopped {
			op, offset, length := next()
			s.model.request(s.device(), op, offset, length, func(error) { count++; s.after(0, again) })
		}
	}
	for range depth {
		again()
	}
	return func() int { stopped = true; return count }
}

func (s scene) flip(n *node, offset int64) {
	n.image.data.current[offset] ^= 1
	n.image.data.durable[offset] ^= 1
	s.model.damage[offset/blockSize] = &damage{node: n, image: n.image}
}
