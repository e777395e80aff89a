package frontend

import (
	"context"
	"crypto/rand"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"github.com/sluice-storage/sluice/dataplane/fastpath/aio"
	"github.com/sluice-storage/sluice/dataplane/keeper"
	"github.com/sluice-storage/sluice/dataplane/nbd"
)

func TestMain(m *testing.M) {
	log := slog.New(slog.NewTextHandler(os.Stderr, nil))
	var err error
	switch os.Getenv(roleVariable) {
	case "":
		err = runApart()
	case "tests":
		if err = dropOthersMounts(); err == nil {
			os.Exit(m.Run())
		}
	case "keeper":
		err = keeper.Serve(context.Background(), os.Args[1], log)
	case "agent":
		err = runAgent(os.Args[1], log)
	}
	if err != nil {
		log.Error("failed", "role", os.Getenv(roleVariable), "error", err)
		os.Exit(1)
	}
}

// runApart runs the tests in a mount namespace of their own. Otherwise any
// namespace made meanwhile would copy their mounts, and keep them mounted.
func runApart() error {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	cmd := exec.Command(self, os.Args[1:]...)
	cmd.Env = append(os.Environ(), roleVariable+"=tests")
	cmd.Stdout, cmd.Stderr = os.Stdout, os.Stderr
	cmd.SysProcAttr = &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS, Pdeathsig: syscall.SIGKILL}
	return cmd.Run()
}

// dropOthersMounts lets go of this namespace's private copies of other tests' mounts, for the same reason.
func dropOthersMounts() error {
	mounts, err := mountinfo.GetMounts(mountinfo.PrefixFilter(os.TempDir()))
	for _, m := range mounts {
		if m.Mountpoint != os.TempDir() {
			_ = unix.Unmount(m.Mountpoint, unix.MNT_DETACH) // it may have gone with its parent
		}
	}
	return err
}

// runAgent serves dir/image until it is killed, and prints the device's path once it does.
func runAgent(dir string, log *slog.Logger) error {
	ctx, config := context.Background(), Config{Name: rand.Text(), Log: log, Disk: aio.NextLane(0).Queue}
	if os.Getenv(budgetVariable) != "" {
		config.Memory = restlessAccount()
	}
	image, err := os.OpenFile(filepath.Join(dir, "image"), os.O_RDWR, 0)
	if err != nil {
		return err
	}
	size, err := image.Seek(0, io.SeekEnd)
	if err != nil {
		return err
	}
	client, err := keeper.Open(ctx, dir, log)
	if err != nil {
		return err
	}
	var d *Device
	if files := client.Files("volume"); files != nil {
		d, err = Resume(ctx, config, files)
	} else if d, err = Create(ctx, config, size); err == nil {
		err = client.Put("volume", d.Files())
	}
	if err != nil {
		return err
	}
	d.Serve(startLazyEngine(image))
	if _, err := nbd.Listen(filepath.Join(dir, "nbd.sock"), d, log); err != nil {
		return err
	}
	fmt.Println(d.Path())
	select {}
}
