package cgroup

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"github.com/sluice-storage/sluice/csi/device"
)

// A Choice picks containers by what they have mounted.
type Choice func(*mountinfo.Info) bool

// Mounting picks the containers that have a filesystem on one of the devices.
func Mounting(devices []device.Number) Choice {
	return func(m *mountinfo.Info) bool {
		return slices.Contains(devices, device.Number{Major: uint32(m.Major), Minor: uint32(m.Minor)})
	}
}

// AllButSandbox picks the containers that the pod's spec lists. Only they get
// files, such as the termination log, from the kubelet's folder for the pod.
func AllButSandbox(uid string) Choice {
	return func(m *mountinfo.Info) bool { return strings.Contains(m.Root, "/"+uid+"/") }
}

// EndContainers kills the chosen containers of a pod, and says how many there
// were. The caller must be in the node's PID namespace.
func (t Tree) EndContainers(uid string, chosen Choice) (int, error) {
	pod, err := t.Pod(uid)
	if errors.Is(err, ErrNoPod) {
		return 0, nil
	} else if err != nil {
		return 0, err
	}
	ended := 0
	for _, container := range children(pod) {
		// CRI-O's monitor sees all the node's mounts, and must live to report the exit.
		if strings.Contains(filepath.Base(container), "conmon") {
			continue
		}
		pids := processes(container)
		if slices.Contains(pids, 0) {
			return ended, errors.New("cannot see the pod's processes; the agent needs hostPID")
		}
		if !slices.ContainsFunc(pids, chosen.matches) {
			continue
		}
		for _, pid := range pids {
			if err := unix.Kill(pid, unix.SIGKILL); err != nil && !errors.Is(err, unix.ESRCH) {
				return ended, fmt.Errorf("killing process %d: %w", pid, err)
			}
		}
		ended++
	}
	return ended, nil
}

// matches is false for a process that has just ended.
func (c Choice) matches(pid int) bool {
	table, err := os.Open(fmt.Sprintf("/proc/%d/mountinfo", pid))
	if err != nil {
		return false
	}
	defer func() { _ = table.Close() }()
	mounts, _ := mountinfo.GetMountsFromReader(table, nil)
	return slices.ContainsFunc(mounts, c)
}

func processes(container string) []int {
	var pids []int
	for _, dir := range Subtree(container) {
		// A cgroup that has just gone has none.
		text, _ := os.ReadFile(filepath.Join(dir, "cgroup.procs"))
		for field := range strings.FieldsSeq(string(text)) {
			if pid, err := strconv.Atoi(field); err == nil {
				pids = append(pids, pid)
			}
		}
	}
	return pids
}
