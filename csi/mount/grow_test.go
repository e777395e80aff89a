package mount

import (
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	h "github.com/sluice-storage/sluice/csi/hosttest"
)

const mebibyte = 1 << 20

// enlarged returns an image of one size that holds an ext4 filesystem of another, and a check of its data.
func enlarged(t *testing.T, from, to int64) (image string, checkData func()) {
	t.Helper()
	dir := h.Folder(t)
	image, data := filepath.Join(dir, "image"), strings.Repeat(rand.Text(), 4000)
	h.Must(t, errors.Join(os.WriteFile(image, nil, 0o600), os.Truncate(image, from), os.WriteFile(dir+"/file", []byte(data), 0o600)))
	h.Must(t, Format(image, api.FSTypeExt4))
	h.Run(t, "debugfs", "-w", "-R", "write "+dir+"/file file", image)
	h.Must(t, os.Truncate(image, to))
	return image, func() {
		t.Helper()
		h.Run(t, "e2fsck", "-f", "-n", image)
		if got, err := run("debugfs", "-R", "cat file", image); got != data {
			t.Errorf("the file has changed: %v", err)
		}
	}
}

func sizeOf(t *testing.T, image string) int64 {
	t.Helper()
	header, err := readExt4(image)
	h.Must(t, err)
	return header.blocks * header.blockSize
}

// A filesystem that was thought too small for ever would be checked in full at every mount.
func TestGrowthComesToAnEnd(t *testing.T) {
	for _, to := range []int64{9, 128, 129, 132, 133, 134, 257, 389, 1000} {
		image, checkData := enlarged(t, 8*mebibyte, to*mebibyte)
		h.Must(t, GrowUnmounted(image, to*mebibyte))
		checkData()
		header, err := readExt4(image)
		h.Must(t, err)
		if got := sizeOf(t, image) / mebibyte; got < to-5 || header.usable(to*mebibyte) > header.blocks {
			t.Errorf("on %d MiB it grew to %d, and %d blocks are thought usable", to, got, header.usable(to*mebibyte))
		}
	}
}

func TestUnmountedGrowthMovesNoData(t *testing.T) {
	const size = 20 << 30
	image, checkData := enlarged(t, 8*mebibyte, size)
	if err := GrowUnmounted(image, size); !errors.Is(err, ErrMustUnmount) || !strings.Contains(err.Error(), "8192 of the device's 20480 MiB") {
		t.Errorf("got %v", err)
	}
	checkData()
}

// killResizeAt has resize2fs killed as it is about to make its nth write, until the test ends.
func killResizeAt(t *testing.T, n int) {
	program, err := exec.LookPath("resize2fs")
	h.Must(t, err)
	dir := t.TempDir()
	script := fmt.Sprintf("#!/bin/sh\nexec strace -o /dev/null -e inject=pwrite64:signal=KILL:when=%d %s \"$@\"\n", n, program)
	h.Must(t, os.WriteFile(dir+"/resize2fs", []byte(script), 0o700))
	t.Setenv("PATH", dir+":"+os.Getenv("PATH"))
}

func TestGrowthThatIsCutShort(t *testing.T) {
	const size = 10 << 30
	kills := 0
	for n, finished := 1, false; !finished; n += 1 + n/2 {
		image, checkData := enlarged(t, 64*mebibyte, size)
		t.Run(fmt.Sprint("write ", n), func(t *testing.T) {
			killResizeAt(t, n)
			if err := GrowUnmounted(image, size); err == nil {
				finished = true
			} else if kills++; !strings.Contains(err.Error(), "killed") {
				t.Fatal(err)
			}
		})
		if t.Failed() {
			return
		}
		h.Must(t, Check(image, api.FSTypeExt4))
		h.Must(t, GrowUnmounted(image, size))
		checkData()
		if got := sizeOf(t, image); got != size {
			t.Fatalf("after a kill at write %d it has %d bytes", n, got)
		}
	}
	if kills < 5 {
		t.Errorf("resize2fs was killed only %d times", kills)
	}
}

func TestDamageAfterGrowthIsLeftToAnAdministrator(t *testing.T) {
	image, _ := enlarged(t, 64*mebibyte, 256*mebibyte)
	h.Must(t, GrowUnmounted(image, 256*mebibyte))
	loop, path := h.Loop(t, image), h.Folder(t)+"/mount"
	h.Must(t, errors.Join(os.Mkdir(path, 0o700), Mount(loop, path, api.FSTypeExt4, nil), Unmount(path)))
	h.Run(t, "debugfs", "-w", "-R", "clri <7>", loop)
	h.Run(t, "debugfs", "-w", "-R", "dirty", loop)
	if err := Check(loop, api.FSTypeExt4); err == nil {
		t.Error("it was repaired")
	}
}
