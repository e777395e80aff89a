//go:build selinux

// These tests need a kernel that enforces testdata/selinux.conf, as under hack/kernel.

package pods_test

import (
	"fmt"
	"io/fs"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	host "github.com/sluice-storage/sluice/csi/hosttest"
)

var levels = map[string]string{podA: "s0:c0", podB: "s0:c1", podC: "s0:c2"}

// startPod publishes, and then relabels where a kubelet would have its runtime do so.
func (f *nodeFixture) startPod(pod string, readOnly bool) {
	f.t.Helper()
	f.must(f.publish(pod, readOnly))
	mounts, err := mountinfo.GetMounts(mountinfo.SingleEntryFilter(f.target(pod)))
	f.must(err)
	if !readOnly && strings.Contains(mounts[0].VFSOptions, "seclabel") {
		f.must(filepath.WalkDir(f.target(pod), func(path string, _ fs.DirEntry, _ error) error {
			return unix.Setxattr(path, "security.selinux", []byte("system_u:object_r:container_file_t:"+levels[pod]), 0)
		}))
	}
}

// inPod runs a script in a pod's volume, at the pod's level.
func (f *nodeFixture) inPod(pod, script string) error {
	cmd := exec.Command("sh", "-ec", `printf %s "$0" >/proc/self/attr/current; `+script, "system_u:system_r:container_t:"+levels[pod])
	cmd.Dir = f.target(pod)
	if said, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w: %s", script, err, said)
	}
	return nil
}

func (f *nodeFixture) expectDenied(pod string) {
	f.t.Helper()
	if err := f.inPod(pod, "cat file"); err == nil || !strings.Contains(err.Error(), "file: Permission denied") {
		f.t.Errorf("reading another pod's file: got %v, want a denial", err)
	}
}

const writeFile, readFile = "echo data >file", "grep -q data file"

func TestSELinuxLetsReadersOpenTheWritersFiles(t *testing.T) {
	eachFilesystem(t, func(t *testing.T, f *nodeFixture) {
		f.with(func(v *loopVolume) { v.readOnlyMany = true })
		f.startPod(podA, false)
		f.must(f.inPod(podA, writeFile), f.unpublish(podA))
		f.startPod(podB, true)
		f.startPod(podC, true)
		f.must(f.inPod(podB, readFile), f.inPod(podC, readFile), f.unpublish(podB), f.unpublish(podC))
		f.expectNothingLeft()
	})
}

func TestSELinuxLetsAReadOnlyPodOpenAnOrdinaryVolume(t *testing.T) {
	eachFilesystem(t, func(t *testing.T, f *nodeFixture) {
		f.startPod(podA, false)
		f.must(f.inPod(podA, writeFile))
		// The writer keeps its files to itself for as long as it runs.
		f.startPod(podB, true)
		f.expectDenied(podB)
		f.must(f.unpublish(podA), f.unpublish(podB))

		f.startPod(podB, true)
		f.startPod(podC, false)
		f.must(f.inPod(podB, readFile), f.inPod(podC, "echo more >later"), f.inPod(podB, "cat later"))
		f.must(f.unpublish(podB), f.unpublish(podC), f.unstage())

		f.startPod(podA, false)
		f.must(f.inPod(podA, "cat file later"), f.unpublish(podA), f.unstage())
		f.expectNothingLeft()
	})
}

func TestSELinuxRefusesAContextForAFilesystemThatIsStillMounted(t *testing.T) {
	f := newNodeFixture(t, api.FSTypeExt4)
	f.startPod(podA, false)
	f.must(f.inPod(podA, writeFile), f.unpublish(podA))
	host.Start(t, "", "mount --make-rprivate /")
	f.startPod(podA, true)
	f.awaitWarnings(1, "LabelRefused")
	f.must(f.inPod(podA, readFile), f.unpublish(podA), f.unstage())
}

func TestSELinuxGetsTheContextOfAClass(t *testing.T) {
	f := newNodeFixture(t, api.FSTypeExt4)
	f.capability.GetMount().MountFlags = []string{`context="system_u:object_r:container_file_t:s0:c0"`}
	f.startPod(podA, false)
	f.must(f.inPod(podA, writeFile), f.unpublish(podA))
	f.startPod(podB, true)
	f.expectDenied(podB)
	f.must(f.unpublish(podB), f.unstage())
}
