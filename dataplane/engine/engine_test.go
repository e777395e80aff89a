package engine

// The engine's behaviour is tested by the simulation in ../sim.

import (
	"log/slog"
	"testing"
	"time"

	"github.com/sluice-storage/sluice/dataplane/block"
	"github.com/sluice-storage/sluice/dataplane/buffer"
	"github.com/sluice-storage/sluice/dataplane/geometry"
	"github.com/sluice-storage/sluice/dataplane/wire"
	"github.com/sluice-storage/sluice/internal/fifo"
	"github.com/sluice-storage/sluice/internal/policy/lineage"
	"github.com/sluice-storage/sluice/internal/policy/scheduler"
)

const benchSize = 1 << 30

// bench is a Host whose replicas store nothing and agree to everything, and the requests' Owner.
type bench struct {
	*testing.B
	Host
	now     time.Duration
	replies fifo.Queue[delivery]
	done    int
}

type delivery struct {
	to    wire.Receiver
	reply wire.Reply
}

func (b *bench) Now() time.Duration    { b.now += time.Microsecond; return b.now }
func (b *bench) Wake(time.Duration)    {}
func (b *bench) Save(View) error       { return nil }
func (b *bench) Changed()              {}
func (b *bench) Retire(*block.Request) {}

func (b *bench) Done(_ *block.Request, data *buffer.Buffer, err error) {
	if b.done++; err != nil {
		b.Fatal(err)
	}
	data.Release()
}

func (b *bench) Dial(r Replica, _ wire.Hello, to wire.Receiver) wire.Conn {
	welcome := wire.Welcome{ID: r.Backend, Size: benchSize, Region: geometry.Standard.Region}
	for range benchSize / welcome.Region {
		welcome.Generations = append(welcome.Generations, geometry.Blank)
	}
	b.replies.Push(delivery{to, wire.Reply{Data: welcome.Encode()}})
	return yesMan{b, to}
}

func (b *bench) deliver() {
	for b.replies.Len() > 0 {
		d := b.replies.Pop()
		d.to.Receive(d.reply)
	}
}

type yesMan struct {
	bench *bench
	to    wire.Receiver
}

func (yesMan) Close() {}

func (y yesMan) Send(r wire.Request) {
	reply := wire.Reply{Tag: r.Tag}
	if r.Op == wire.OpRead {
		reply.Data = buffer.Get(int(r.Length))
	}
	y.bench.replies.Push(delivery{y.to, reply})
}

// BenchmarkRequest has three replicas, a floor and a ceiling. Each write is flushed.
func BenchmarkRequest(b *testing.B) {
	for name, op := range map[string]block.Op{"read": block.Read, "write": block.Write} {
		b.Run(name, func(b *testing.B) {
			host := &bench{B: b}
			config := Config{Size: benchSize, Geometry: geometry.Standard, Log: slog.New(slog.DiscardHandler)}
			config.Epoch, config.Attach, config.View.Lineage = 2, "second", lineage.Lineage{{Epoch: 1, Attach: "first", Revision: 1}}
			config.Settings = Settings{IOPS: 1 << 30, Floor: scheduler.Rates{IOPS: 1000}}
			for i, backend := range []string{"a", "b", "c"} {
				config.View.Members = append(config.View.Members, lineage.Member{Backend: backend, ID: backend})
				config.Settings.Replicas = append(config.Settings.Replicas, Replica{Backend: backend, Local: i == 0})
			}
			e := New(host, config)
			e.Start()
			host.deliver()
			request := &block.Request{Op: op, Length: blockSize, Data: buffer.Aligned(blockSize), Owner: host}
			b.ReportAllocs()
			for b.Loop() {
				request.Offset = (request.Offset + blockSize) % benchSize
				e.Submit(request)
				e.Drain(false)
				host.deliver()
			}
			if pending := e.Status().Pending; host.done != b.N || pending > 0 {
				b.Fatalf("%d of %d requests are done, and %d pending", host.done, b.N, pending)
			}
		})
	}
}
