// Bench measures Sluice's data path beside the raw disk, the frontend's limit and
// a peer, with fio and pgbench. docs/reference/measurements.md gives the method.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"os"
	"os/signal"
	"regexp"
	"syscall"
	"time"
)

const volumeSize = 1 << 30

type options struct {
	rounds         int
	length         time.Duration
	rows, systems  *regexp.Regexp
	out, scratch   string
	profile, edges bool
}

func main() {
	log.SetFlags(0)
	if len(os.Args) > 1 && os.Args[1] == nodeCommand {
		if err := serveNode(os.Args[2], os.Args[3], os.Args[4]); err != nil {
			log.Fatal(err)
		}
		return
	}
	o := options{rows: regexp.MustCompile(""), systems: regexp.MustCompile("")}
	flag.IntVar(&o.rounds, "rounds", 7, "the number of runs of which each figure is the median")
	flag.DurationVar(&o.length, "time", 2*time.Second, "the length of one run")
	flag.TextVar(o.rows, "rows", o.rows, "measure only the rows that match")
	flag.TextVar(o.systems, "systems", o.systems, "measure only the systems that match: raw, limit, peer, sluice, and two, which is Sluice with two replicas")
	flag.StringVar(&o.out, "out", ".bench", "the folder for the results")
	flag.StringVar(&o.scratch, "disk", "/var/tmp", "a folder on the disk to measure")
	flag.BoolVar(&o.profile, "profile", false, "write CPU, mutex and block profiles of each Sluice node beside the results")
	flag.BoolVar(&o.edges, "edges", false, "instead of the rows, measure a large volume, ten volumes, memory and slow flushes")
	flag.Parse()
	if o.rounds < 1 || o.length < time.Second || flag.NArg() > 0 {
		log.Fatal("bench takes only flags, at least one round, and a time of at least 1s")
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGPIPE)
	err := run(ctx, o)
	stop()
	if err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, o options) (err error) {
	if os.Geteuid() != 0 {
		return errors.New("bench makes loop devices, so run it as root")
	}
	// Sluice's large buffers are huge pages. This gives them to the peer and to fio too.
	if err := os.Setenv("GLIBC_TUNABLES", "glibc.malloc.hugetlb=1"); err != nil {
		return err
	}
	if err := os.MkdirAll(o.out, 0o755); err != nil {
		return err
	}
	r, err := newRig(ctx, o.scratch, "sluice-bench-")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, r.close()) }()
	if o.edges {
		return measureEdges(r, o)
	}
	results, err := measureRows(r, o)
	if err != nil {
		return err
	}
	fmt.Print(results.table(), results.summary())
	return results.write(o.out)
}
