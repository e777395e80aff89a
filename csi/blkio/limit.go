// Package blkio keeps volumes' ceilings in the cgroups of the pods that use
// them, so that the kernel pushes back on a pod at the source.
//
// The kernel limits reads and writes apart, so each gets the whole ceiling. The
// engine holds their sum to it.
package blkio

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/sluice-storage/sluice/csi/device"
)

// Limit is one pod's ceilings on one device. Zero means none.
type Limit struct {
	Pod            string
	Device         device.Number
	BytesPerSecond int64
	IOPS           int64
}

func (l Limit) lifted() Limit { return Limit{Pod: l.Pod, Device: l.Device} }

// writeV1 covers one cgroup alone: version 1 does not limit those below it.
func (l Limit) writeV1(dir string) error {
	line := func(value int64) string { return fmt.Sprintf("%s %d", l.Device, value) }
	return errors.Join(
		write(dir, "blkio.throttle.read_bps_device", line(l.BytesPerSecond)),
		write(dir, "blkio.throttle.write_bps_device", line(l.BytesPerSecond)),
		write(dir, "blkio.throttle.read_iops_device", line(l.IOPS)),
		write(dir, "blkio.throttle.write_iops_device", line(l.IOPS)),
	)
}

func (l Limit) writeV2(dir string) error {
	value := func(n int64) string {
		if n == 0 {
			return "max"
		}
		// The kernel refuses 1.
		return strconv.FormatInt(max(n, 2), 10)
	}
	return write(dir, "io.max",
		fmt.Sprintf("%s rbps=%[2]s wbps=%[2]s riops=%[3]s wiops=%[3]s", l.Device, value(l.BytesPerSecond), value(l.IOPS)))
}

// write succeeds if the cgroup or the device has gone, as nothing is left to limit.
func write(dir, name, line string) error {
	file, err := os.OpenFile(filepath.Join(dir, name), os.O_WRONLY|os.O_TRUNC, 0)
	if err == nil {
		_, err = file.WriteString(line)
		err = errors.Join(err, file.Close())
	}
	if err == nil || errors.Is(err, unix.ENODEV) {
		return nil
	}
	if _, statErr := os.Stat(dir); errors.Is(statErr, fs.ErrNotExist) {
		return nil
	}
	return err
}
