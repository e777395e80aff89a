// Memdisk serves a block device from memory, through the frontend alone. The
// benchmark uses it to find the frontend's limit, and as a disk that flushes slowly.
//
// It prints the device's path, and serves until its input ends.
package main

import (
	"context"
	"flag"
	"fmt"
	"io"
	"log"
	"log/slog"
	"os"
	"time"

	"github.com/sluice-storage/sluice/dataplane/block"
	"github.com/sluice-storage/sluice/dataplane/buffer"
	"github.com/sluice-storage/sluice/dataplane/fastpath"
	"github.com/sluice-storage/sluice/dataplane/fastpath/aio"
	"github.com/sluice-storage/sluice/dataplane/frontend"
)

type disk struct {
	bytes []byte
	flush time.Duration
}

func (d *disk) Drain(bool) {}

func (d *disk) Submit(r *block.Request) {
	at := d.bytes[r.Offset:][:r.Length]
	switch r.Op {
	case block.Read:
		data := buffer.Get(len(at))
		copy(data.Bytes, at)
		r.Owner.Done(r, data, nil)
	case block.Flush:
		if d.flush == 0 {
			r.Owner.Done(r, nil, nil)
		} else {
			time.AfterFunc(d.flush, func() { r.Owner.Done(r, nil, nil) })
		}
	default:
		clear(at[copy(at, r.Data):])
		r.Owner.Done(r, nil, nil)
		r.Owner.Retire(r)
	}
}

func main() {
	size := flag.Int64("size", 1<<30, "the device's size in bytes")
	flush := flag.Duration("flush", 0, "how long a flush takes")
	flag.Parse()
	// The queue has no disk, but has the frontend polled as a volume's is.
	config := frontend.Config{Name: "memdisk", Log: slog.Default(), Disk: func() *fastpath.Queue { return aio.For(0).Queue() }}
	device, err := frontend.Create(context.Background(), config, *size)
	if err != nil {
		log.Fatal(err)
	}
	defer device.Destroy()
	device.Serve(&disk{bytes: make([]byte, *size), flush: *flush})
	fmt.Println(device.Path())
	_, _ = io.Copy(io.Discard, os.Stdin)
}
