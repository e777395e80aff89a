package pods_test

import (
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/csi/mount"
)

// underSELinux has the node take itself to be in a mode. It returns a check of which mounts of the
// device since the last check asked for the shared label. The kernel's part is in selinux_test.go.
func (f *nodeFixture) underSELinux(mode mount.SELinuxMode, refusesLabel bool) (expectShared func(...bool)) {
	f.stop()
	f.selinux = mode
	program, err := exec.LookPath("mount")
	dir := f.t.TempDir()
	script := fmt.Sprintf(`#!/bin/sh
case "$*" in *--types*) echo "$*" >>"$0.log" ;; esac
case "%t $*" in true*context=*) echo bad option >&2; exit 32 ;; esac
exec %s "$@"
`, refusesLabel, program)
	f.must(err, os.WriteFile(dir+"/mount", []byte(script), 0o700))
	f.t.Setenv("PATH", dir+":"+os.Getenv("PATH"))
	f.start()
	return func(want ...bool) {
		f.t.Helper()
		log, err := os.ReadFile(dir + "/mount.log")
		f.must(err, os.Truncate(dir+"/mount.log", 0))
		var got []bool
		for line := range strings.Lines(string(log)) {
			got = append(got, strings.Contains(line, mount.SharedContext))
		}
		if !slices.Equal(got, want) {
			f.t.Errorf("the shared label was asked for in %v, want %v:\n%s", got, want, log)
		}
	}
}

func TestNodeSharesTheLabelAmongReaders(t *testing.T) {
	f := newNodeFixture(t, api.FSTypeExt4)
	expectShared := f.underSELinux(mount.SELinuxEnforcing, false)
	f.fill()
	f.must(f.unpublish(podA), f.publish(podB, true), f.publish(podC, true))
	expectShared(false, true)
	f.must(f.unpublish(podB), f.unpublish(podC))
}

func TestNodeSharesTheLabelIfTheFirstPodOnlyReads(t *testing.T) {
	f := newNodeFixture(t, api.FSTypeExt4)
	expectShared := f.underSELinux(mount.SELinuxEnforcing, false)
	f.must(f.stage(), f.publish(podA, false), os.WriteFile(f.target(podA)+"/file", []byte("data"), 0o600), f.publish(podB, true))
	expectShared(false)
	f.must(f.unpublish(podA), f.unpublish(podB), f.publish(podB, true), f.publish(podA, false))
	expectShared(true)
	f.expectFile(podB, "data")

	f.stop()
	f.killDevice()
	f.start()
	f.awaitWarnings(2, "Remounted")
	expectShared(true)

	f.must(f.unpublish(podA), f.unpublish(podB), f.unstage(), f.stage(), f.unstage())
	expectShared(false)
	f.expectNothingLeft()
}

func TestNodeGoesByTheClassAndThePolicy(t *testing.T) {
	for name, c := range map[string]struct {
		mode     mount.SELinuxMode
		option   string
		refused  bool
		shared   []bool
		warnings int
	}{
		"a class that is read-only": {mode: mount.SELinuxEnforcing, option: "ro", shared: []bool{true}},
		"a class with a context":    {mode: mount.SELinuxEnforcing, option: "context=system_u:object_r:unlabeled_t:s0", shared: []bool{false}},
		"a policy that refuses":     {mode: mount.SELinuxEnforcing, refused: true, shared: []bool{false, true, false}, warnings: 1},
		"and is not enforced":       {mode: mount.SELinuxPermissive, refused: true, shared: []bool{false, true, false}},
	} {
		t.Run(name, func(t *testing.T) {
			f := newNodeFixture(t, api.FSTypeExt4)
			expectShared := f.underSELinux(c.mode, c.refused)
			f.capability.GetMount().MountFlags = []string{c.option}
			f.must(f.stage(), f.publish(podA, true), f.unpublish(podA), f.unstage())
			expectShared(c.shared...)
			f.awaitWarnings(c.warnings, "LabelRefused")
		})
	}
}

func TestNodeAsksAgainForALabelThatWasRefused(t *testing.T) {
	f := newNodeFixture(t, api.FSTypeExt4)
	expectShared := f.underSELinux(mount.SELinuxEnforcing, true)
	f.must(f.stage(), f.publish(podA, true), f.unpublish(podA))
	expectShared(false, true, false)
	f.must(f.publish(podB, true), f.unpublish(podB), f.unstage())
	expectShared(true, false)
	f.awaitWarnings(2, "LabelRefused")
}

func TestNodeWritesBackBeforeItMountsAnewForALabel(t *testing.T) {
	f := newNodeFixture(t, api.FSTypeExt4)
	f.underSELinux(mount.SELinuxEnforcing, false)
	f.must(f.stage(), f.publish(podA, false), os.WriteFile(f.target(podA)+"/file", []byte("data"), 0o600), f.unpublish(podA))
	dir := t.TempDir()
	for _, name := range []string{"sync", "umount"} {
		program, err := exec.LookPath(name)
		f.must(err, os.WriteFile(dir+"/"+name, fmt.Appendf(nil, "#!/bin/sh\necho %s >>%q\nexec %s \"$@\"\n", name, dir+"/log", program), 0o700))
	}
	t.Setenv("PATH", dir+":"+os.Getenv("PATH"))
	f.must(f.publish(podB, true))
	if log, err := os.ReadFile(dir + "/log"); string(log) != "sync\numount\n" {
		t.Errorf("it ran %q, %v", log, err)
	}
	f.must(f.unpublish(podB), f.unstage())
}
