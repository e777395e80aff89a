package main

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/csi/mount"
)

const (
	// databaseSize has room for the tables, and for the 1 GiB to which their log may grow.
	databaseSize = 2 << 30
	// nobody is the user and the group that PostgreSQL runs as.
	nobody = 65534
)

// findPostgres returns the folder that has Debian's programs.
func findPostgres() (string, error) {
	found, _ := filepath.Glob("/usr/lib/postgresql/*/bin/initdb") // The pattern is valid.
	if len(found) == 0 {
		return "", errors.New("pgbench needs PostgreSQL: run hack/packages postgresql, or leave its row out with -rows")
	}
	return filepath.Dir(found[len(found)-1]), nil
}

// postgres is a server with pgbench's tables. It listens only on a socket in its home.
type postgres struct {
	rig            *rig
	programs, home string
}

// startPostgres has the data on a new filesystem, or in a plain folder if there is no device.
func startPostgres(r *rig, device string) (p postgres, err error) {
	p.rig = r
	if p.programs, err = findPostgres(); err != nil {
		return p, err
	}
	p.home = r.path("pg")
	disk := filepath.Join(p.home, "disk")
	if err := errors.Join(os.Mkdir(p.home, 0o700), os.Mkdir(disk, 0o700)); err != nil {
		return p, err
	}
	if device != "" {
		if err := mount.Format(device, api.FSTypeExt4); err != nil {
			return p, err
		}
		if err := r.mount(device, disk); err != nil {
			return p, err
		}
	}
	if err := errors.Join(os.Chown(p.home, nobody, nobody), os.Chown(disk, nobody, nobody)); err != nil {
		return p, err
	}
	if _, err := p.output("initdb", "--data-checksums", "--auth=trust"); err != nil {
		return p, err
	}
	// A vacuum would work in another system's turn.
	server := exec.Command("setpriv", p.args("postgres", "-k", p.home, "--listen_addresses=", "--autovacuum=off", "--log_min_messages=fatal")...)
	if err := r.start(server, func() error { return server.Process.Signal(syscall.SIGINT) }); err != nil {
		return p, err
	}
	err = r.await("PostgreSQL", func() bool {
		state, _ := os.ReadFile(filepath.Join(disk, "data/postmaster.pid"))
		return bytes.Contains(state, []byte("\nready"))
	})
	if err == nil {
		_, err = p.output("pgbench", "--initialize", "--quiet", "--scale=20")
	}
	if err == nil {
		err = p.checkpoint()
	}
	return p, err
}

// args are setpriv's. The environment is new, so that no variable leads to another server.
func (p postgres) args(program string, args ...string) []string {
	return append([]string{fmt.Sprint("--reuid=", nobody), fmt.Sprint("--regid=", nobody), "--clear-groups", "--pdeathsig=keep",
		"env", "--ignore-environment", "--chdir=" + p.home, "PGHOST=" + p.home, "PGDATA=disk/data", "PGDATABASE=postgres",
		filepath.Join(p.programs, program)}, args...)
}

func (p postgres) output(program string, args ...string) (string, error) {
	return p.rig.output("setpriv", p.args(program, args...)...)
}

// checkpoint has every run start alike, and leaves nothing to be written in another system's turn.
func (p postgres) checkpoint() error {
	_, err := p.output("psql", "--no-psqlrc", "--command=CHECKPOINT")
	return err
}

func (p postgres) run(length time.Duration) (s sample, err error) {
	var report string
	busy, err := busyTimeOf(func() (err error) {
		report, err = p.output("pgbench", "--no-vacuum", "--client=4", "--log", fmt.Sprintf("--time=%.0f", length.Seconds()))
		return err
	})
	if err != nil {
		return s, err
	}
	latencies, err := p.takeLatencies()
	if err != nil {
		return s, err
	}
	_, rate, _ := strings.Cut(report, "\ntps = ")
	if _, err := fmt.Sscan(rate, &s.rate); err != nil || len(latencies) == 0 {
		return s, fmt.Errorf("pgbench logged %d transactions, and printed %.500q", len(latencies), report)
	}
	slices.Sort(latencies)
	s.p99, s.cpu = latencies[len(latencies)*99/100], float64(busy.Microseconds())/float64(len(latencies))
	return s, p.checkpoint()
}

// takeLatencies reads and removes pgbench's log, whose third field is a transaction's time in microseconds.
func (p postgres) takeLatencies() (all []float64, err error) {
	log, err := p.rig.output("sh", "-ec", `cd "$0"; cut -d' ' -f3 pgbench_log.*; rm pgbench_log.*`, p.home)
	if err != nil {
		return nil, err
	}
	for field := range strings.FieldsSeq(log) {
		took, err := strconv.ParseFloat(field, 64)
		if err != nil {
			return nil, err
		}
		all = append(all, took)
	}
	return all, nil
}
