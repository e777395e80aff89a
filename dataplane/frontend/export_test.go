package frontend

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

func TestExportEqualsAReferenceFile(t *testing.T) {
	const size = 64 * mib
	n, reference := startNode(t, size), newNode(t, size).image()
	random := rand.New(rand.NewPCG(1, 2))
	for round := range 4 {
		var commands []string
		for range 30 {
			sectors := 1 + random.IntN([]int{16, 4096, 24576}[random.IntN(3)])
			offset, length := 512*random.IntN(size/512-sectors), 512*sectors
			pattern := fmt.Sprintf("write -P %d", 1+random.IntN(255))
			verb := []string{pattern, pattern, pattern + " -f", "write -z", "write -z -u", "discard"}[random.IntN(6)]
			if verb == "discard" { // qemu leaves out what is not a whole block
				offset, length = offset&^4095, length&^4095
			}
			commands = append(commands, fmt.Sprintf("%s %d %d", verb, offset, length))
		}
		qemuIO(t, reference, commands...).succeeds(t)
		qemuIO(t, []string{n.export(), n.device}[round%2], commands...).succeeds(t)
		n.restartAgent(t)
		run(t, "qemu-img", "compare", "-f", "raw", "-F", "raw", reference, n.export())
	}
}

func TestExportWorksWithOtherClients(t *testing.T) {
	n := startNode(t, 48*mib)
	source, back := filepath.Join(n.dir, "source"), filepath.Join(n.dir, "back")
	run(t, "dd", "if=/dev/urandom", "of="+source, "bs=1M", "seek=8", "count=40")
	run(t, "nbdcopy", "--request-size=8388608", source, n.export())
	run(t, "nbdcopy", "--connections=4", "--threads=4", n.export(), back)
	run(t, "cmp", source, back)
	run(t, "fio", "--name=nbd", "--ioengine=nbd", "--uri="+n.export(), "--size=8m", "--rw=randwrite", "--iodepth=32",
		"--verify=crc32c", "--verify_state_save=0")
}

func TestUnflushedExportWriteSurvivesAKill(t *testing.T) {
	n := startNode(t, mib)
	run(t, "fio", "--name=nbd", "--ioengine=nbd", "--uri="+n.export(), "--size=64k", "--rw=write", "--buffer_pattern=0x2a")
	run(t, "cmp", "--bytes=65536", n.image(), "/dev/zero")
	n.restartAgent(t)
	qemuIO(t, n.device, "read -P 0x2a 0 64k").succeeds(t)
}

func TestKernelCacheFollowsTheExport(t *testing.T) {
	n := startNode(t, mib)
	run(t, "cmp", "--bytes=4096", n.device, "/dev/zero")
	qemuIO(t, n.export(), "write -P 4 0 4k").succeeds(t)
	run(t, "qemu-io", "-r", "-f", "raw", "-t", "writeback", n.device, "-c", "read -P 4 0 4k")
}

func TestExportIsReadOnlyUnderAMount(t *testing.T) {
	for _, filesystem := range []string{"ext4", "xfs"} {
		t.Run(filesystem, func(t *testing.T) {
			n := startNode(t, 320*mib)
			run(t, "mkfs."+filesystem, "-q", n.device)
			early, say := converse(t, n.export())
			say("read 0 512", "read 512/512")

			dir := mount(t, n.device)
			run(t, "nbdinfo", "--is", "read-only", n.export())
			run(t, "qemu-io", "-r", "-f", "raw", n.export(), "-c", "read 0 4k")
			say("write 0 4k", "Operation not permitted")
			early.kill(t)
			run(t, "umount", dir)
			run(t, "nbdinfo", "--can", "write", n.export())
		})
	}
}

func TestWritingClientKeepsMountsOut(t *testing.T) {
	n := startNode(t, 64*mib)
	run(t, "mkfs.ext4", "-q", n.device, "32M")
	writer, say := converse(t, n.export())
	say("write 60M 4k", "wrote 4096/4096")
	dir := t.TempDir()
	background(t, "mount", n.device, dir).fails(t, "busy")

	writer.kill(t)
	eventually(t, "the device can be mounted", func() bool { return exec.Command("mount", n.device, dir).Run() == nil })
	run(t, "umount", dir)
}

func TestClaimExcludesAnother(t *testing.T) {
	d := newDevice(t, mib, small, nullEngine{})
	release, err := d.Claim(t.Context())
	check(t, err)
	if _, err := d.Claim(t.Context()); !errors.Is(err, ErrInUse) {
		t.Errorf("a second claim: %v", err)
	}
	release()
	release, err = d.Claim(t.Context())
	check(t, err)
	release()
}

// converse starts a qemu-io that stays connected. say gives it a command, and waits for some words of its answer.
func converse(t *testing.T, target string) (p *process, say func(command, answer string)) {
	cmd := exec.Command("qemu-io", "-f", "raw", target)
	input, err := cmd.StdinPipe()
	check(t, err)
	p = start(t, cmd)
	return p, func(command, answer string) {
		t.Helper()
		_, err := fmt.Fprintln(input, command)
		check(t, err)
		eventually(t, "qemu-io says "+answer, func() bool { return strings.Contains(p.output(), answer) })
	}
}
