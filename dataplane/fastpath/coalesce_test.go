package fastpath

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/sluice-storage/sluice/dataplane/wire"
)

// echo answers each request at once.
type echo struct{ wire.Receiver }

func (e echo) Send(r wire.Request) {
	e.Receive(wire.Reply{Tag: r.Tag, Unawaited: r.Flags&wire.Unawaited != 0})
}
func (echo) Close() {}

type inbox chan wire.Reply

func (i inbox) Receive(r wire.Reply) { i <- r }

func TestHeldFramesKeepTheirPlaceAndLeaveByThemselves(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		afterFunc := func(d time.Duration, f func()) Timer { return time.AfterFunc(d, f) }
		connect := CoalesceReplies(func(_ wire.Hello, r wire.Receiver) wire.Conn { return echo{r} }, afterFunc)
		replies := make(inbox, 3*mostHeld)
		conn := CoalesceRequests(connect(wire.Hello{}, replies), afterFunc)
		for _, count := range []wire.Tag{1, 2, 3 * mostHeld} {
			began := time.Now()
			for tag := wire.Tag(1); tag <= count; tag++ {
				r := wire.Request{Op: wire.OpWrite, Tag: tag, Flags: wire.Unawaited}
				if tag == count/2 {
					r.Flags = 0
				}
				if conn.Send(r); r.Flags == 0 && len(replies) != int(tag) {
					t.Fatalf("write %d is awaited, and %d have been answered", tag, len(replies))
				}
			}
			for tag := wire.Tag(1); tag <= count; tag++ {
				if r := <-replies; r.Tag != tag {
					t.Fatalf("reply %d of %d is %+v", tag, count, r)
				}
			}
			if waited := time.Since(began); waited == 0 || waited > 2*holdFor {
				t.Errorf("the last of %d writes waited %v", count, waited)
			}
		}
	})
}
