package mount

import (
	"errors"
	"fmt"
	"math"
	"os/exec"
	"slices"
	"strconv"
	"strings"
)

// ext4Header is what growth needs from a superblock.
type ext4Header struct {
	blocks, blockSize, blocksPerGroup, inodeBlocksPerGroup int64
	// A descriptor describes one group. spareBlocks are set aside for more of them.
	descriptorSize, spareBlocks int64
	// scattered is set if each run of groups has its own descriptors, and not one table.
	scattered        bool
	lastMountedOn    string
	mountsSinceCheck int64
}

func readExt4(device string) (ext4Header, error) {
	out, err := run("dumpe2fs", "-h", device)
	if err != nil {
		return ext4Header{}, err
	}
	// These two are not printed when they have their plainest values.
	fields := map[string]string{"Group descriptor size": "32", "Reserved GDT blocks": "0"}
	for line := range strings.Lines(out) {
		name, value, _ := strings.Cut(line, ":")
		fields[name] = strings.TrimSpace(value)
	}
	number := func(name string, least int64) int64 {
		n, cause := strconv.ParseInt(fields[name], 10, 64)
		if cause != nil || n < least {
			err = fmt.Errorf("dumpe2fs gives %q as %q", name, fields[name])
		}
		return n
	}
	header := ext4Header{
		blocks: number("Block count", 1), blockSize: number("Block size", 1024),
		blocksPerGroup: number("Blocks per group", 1), inodeBlocksPerGroup: number("Inode blocks per group", 1),
		descriptorSize: number("Group descriptor size", 1), spareBlocks: number("Reserved GDT blocks", 0),
		scattered:     slices.Contains(strings.Fields(fields["Filesystem features"]), "meta_bg"),
		lastMountedOn: fields["Last mounted on"], mountsSinceCheck: number("Mount count", 0),
	}
	return header, err
}

// tableBlocks is the size of the descriptors' table in a filesystem of so many blocks.
func (h ext4Header) tableBlocks(blocks int64) int64 {
	groups := (blocks + h.blocksPerGroup - 1) / h.blocksPerGroup
	return (groups*h.descriptorSize + h.blockSize - 1) / h.blockSize
}

// usable is how many blocks of a device the filesystem can have. ext4 leaves out a last
// group that would hold little but its own tables, and so may never fill the device.
func (h ext4Header) usable(size int64) int64 {
	const bitmapsAndSuperblock, leastData = 3, 50
	blocks := size / h.blockSize
	if last := blocks % h.blocksPerGroup; last < bitmapsAndSuperblock+h.inodeBlocksPerGroup+h.tableBlocks(blocks)+h.spareBlocks+leastData {
		blocks -= last
	}
	return blocks
}

// mostInPlace is the most blocks that can be described without moving what lies
// after the descriptors' table.
func (h ext4Header) mostInPlace() int64 {
	if h.scattered {
		return math.MaxInt64
	}
	return (h.tableBlocks(h.blocks) + h.spareBlocks) * (h.blockSize / h.descriptorSize) * h.blocksPerGroup
}

func fsck(device string, options ...string) error {
	_, err := run("e2fsck", append(options, device)...)
	// The two low bits of the status say that errors were corrected.
	if exit, ok := errors.AsType[*exec.ExitError](err); ok && exit.ExitCode()&^3 == 0 {
		return nil
	}
	return err
}
