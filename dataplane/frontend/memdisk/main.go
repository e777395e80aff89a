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

	"github.com/sluice-storage/sluice/dataplane/fastpath/aio"
	"github.com/sluice-storage/sluice/dataplane/frontend"
	"github.com/sluice-storage/sluice/dataplane/frontend/ramdisk"
)

func main() {
	size := flag.Int64("size", 1<<30, "the device's size in bytes")
	flush := flag.Duration("flush", 0, "how long a flush takes")
	flag.Parse()
	// The queue has no disk, but has the frontend polled as a volume's is.
	config := frontend.Config{Name: "memdisk", Log: slog.Default(), Disk: aio.NextLane(0).Queue}
	device, err := frontend.Create(context.Background(), config, *size)
	if err != nil {
		log.Fatal(err)
	}
	defer device.Destroy()
	device.Serve(&ramdisk.Disk{Bytes: make([]byte, *size), Flush: func(done func()) {
		if *flush == 0 {
			done()
		} else {
			time.AfterFunc(*flush, done)
		}
	}})
	fmt.Println(device.Path())
	_, _ = io.Copy(io.Discard, os.Stdin)
}
