// Package device identifies block devices without opening them.
package device

import (
	"fmt"
	"os"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// Number is a block device's number.
type Number struct{ Major, Minor uint32 }

// String is the form that sysfs and cgroups use.
func (n Number) String() string { return fmt.Sprintf("%d:%d", n.Major, n.Minor) }

// At returns the number of the device node at a path.
func At(path string) (Number, error) {
	var stat unix.Stat_t
	if err := unix.Stat(path, &stat); err != nil {
		return Number{}, &os.PathError{Op: "stat", Path: path, Err: err}
	}
	if stat.Mode&unix.S_IFMT != unix.S_IFBLK {
		return Number{}, fmt.Errorf("%s is not a block device", path)
	}
	return Number{Major: unix.Major(stat.Rdev), Minor: unix.Minor(stat.Rdev)}, nil
}

// Size is the device's size in bytes.
func (n Number) Size() (int64, error) {
	text, err := os.ReadFile("/sys/dev/block/" + n.String() + "/size")
	if err != nil {
		return 0, err
	}
	sectors, err := strconv.ParseInt(strings.TrimSpace(string(text)), 10, 64)
	return sectors * 512, err
}
