// Package cgroup finds pods and their containers in a node's cgroups, version 1
// or 2, as the cgroupfs or the systemd driver lays them out.
package cgroup

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
)

// ErrNoPod means that the kubelet has not made a pod's cgroup yet, or has removed it.
var ErrNoPod = errors.New("the pod has no cgroup")

// Tree is the hierarchy that has the block I/O controller.
type Tree struct {
	root string
	// Unified is set for version 2.
	Unified bool
}

// Open takes the folder at which the node's /sys/fs/cgroup is seen.
func Open(root string) Tree {
	if _, err := os.Stat(filepath.Join(root, "cgroup.controllers")); err == nil {
		return Tree{root: root, Unified: true}
	}
	return Tree{root: filepath.Join(root, "blkio")}
}

// podName matches pod<uid> and kubepods-burstable-pod<uid>.slice, in which the
// UID has underscores for dashes.
var podName = regexp.MustCompile(`(?:^|-)pod([0-9a-f_-]{32,})(?:\.slice)?$`)

// Pod returns the folder of a pod's cgroup. It searches breadth first, since the
// kubelet's cgroup root can be set, and never looks inside other pods.
func (t Tree) Pod(uid string) (string, error) {
	const deepest = 6
	if _, err := os.Stat(t.root); err != nil {
		return "", fmt.Errorf("the node has no block I/O cgroups: %w", err)
	}
	level := []string{t.root}
	for range deepest {
		var next []string
		for _, parent := range level {
			for _, dir := range children(parent) {
				match := podName.FindStringSubmatch(filepath.Base(dir))
				if match == nil {
					next = append(next, dir)
				} else if strings.ReplaceAll(match[1], "_", "-") == uid {
					return dir, nil
				}
			}
		}
		level = next
	}
	return "", ErrNoPod
}

// Subtree returns a cgroup and all that are below it.
func Subtree(dir string) []string {
	all := []string{dir}
	for _, child := range children(dir) {
		all = append(all, Subtree(child)...)
	}
	return all
}

// children has no error, since cgroups vanish at any time and then have none.
func children(dir string) []string {
	entries, _ := os.ReadDir(dir)
	var dirs []string
	for _, entry := range entries {
		if entry.Type() == fs.ModeDir {
			dirs = append(dirs, filepath.Join(dir, entry.Name()))
		}
	}
	return dirs
}
