package blkio

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"strings"
	"sync"
	"time"

	"github.com/fsnotify/fsnotify"

	"github.com/sluice-storage/sluice/csi/cgroup"
)

const (
	// A volume can be published before the kubelet makes the pod's cgroup, so a
	// limit that could not be applied is tried again, soon at first.
	firstRetry = 50 * time.Millisecond
	lastRetry  = 30 * time.Second
	// recheck catches what no event reports: a cgroup that a container made inside
	// its own, or a limit that something else has overwritten.
	recheck = time.Minute
)

// Enforcer applies limits, and applies them again as containers come and go.
type Enforcer struct {
	tree cgroup.Tree
	log  *slog.Logger
	wake chan struct{}
	// watcher is nil if the node has run out of inotify instances.
	watcher *fsnotify.Watcher

	mu    sync.Mutex
	rules map[string]*rule
}

type rule struct {
	Limit
	// dir is the pod's cgroup, once it has been found.
	dir   string
	due   time.Time
	retry time.Duration
}

// NewEnforcer returns an Enforcer, which must be run.
func NewEnforcer(tree cgroup.Tree, log *slog.Logger) *Enforcer {
	e := &Enforcer{tree: tree, log: log, wake: make(chan struct{}, 1), rules: map[string]*rule{}}
	var err error
	if e.watcher, err = fsnotify.NewWatcher(); err != nil {
		log.Warn("cannot watch cgroups, so a restarted container gets its limits late; raise fs.inotify.max_user_instances", "error", err)
	}
	return e
}

// Set puts a limit in force under a name, in place of the last of that name.
func (e *Enforcer) Set(name string, limit Limit) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if old := e.rules[name]; old != nil && old.Limit == limit {
		return
	}
	e.remove(name)
	if limit == limit.lifted() {
		return
	}
	e.rules[name] = &rule{Limit: limit}
	e.apply(e.rules[name])
	select {
	case e.wake <- struct{}{}:
	default:
	}
}

// Remove lifts the limit of a name, if there is one.
func (e *Enforcer) Remove(name string) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.remove(name)
}

func (e *Enforcer) remove(name string) {
	gone := e.rules[name]
	delete(e.rules, name)
	if gone == nil || gone.dir == "" {
		return
	}
	if err := e.write(gone.lifted(), gone.dir); err != nil {
		e.log.Warn("cannot lift a pod's I/O limit", "pod", gone.Pod, "error", err)
	}
	// The pod's other rules share its watches, and may be for the same device.
	shared := false
	for _, r := range e.rules {
		if r.Pod == gone.Pod {
			shared = true
			e.apply(r)
		}
	}
	if !shared && e.watcher != nil {
		_ = e.watcher.Remove(gone.dir)
	}
}

// Run keeps the limits in force until ctx ends. They stay in place after that.
func (e *Enforcer) Run(ctx context.Context) {
	var events <-chan fsnotify.Event
	var overflows <-chan error
	if e.watcher != nil {
		defer func() { _ = e.watcher.Close() }()
		events, overflows = e.watcher.Events, e.watcher.Errors
	}
	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		changed := func(*rule) bool { return false }
		select {
		case <-ctx.Done():
			return
		case <-e.wake:
		case <-timer.C:
		case err := <-overflows:
			e.log.Debug("may have missed a new cgroup", "error", err)
			changed = func(*rule) bool { return true }
		case event := <-events:
			if !event.Has(fsnotify.Create | fsnotify.Remove) {
				continue
			}
			changed = func(r *rule) bool { return r.dir != "" && strings.HasPrefix(event.Name, r.dir) }
		}
		timer.Reset(e.refresh(changed))
	}
}

// refresh applies the rules that have changed or are due, and says when the next is.
func (e *Enforcer) refresh(changed func(*rule) bool) time.Duration {
	e.mu.Lock()
	defer e.mu.Unlock()
	next := recheck
	for _, r := range e.rules {
		if changed(r) || !r.due.After(time.Now()) {
			e.apply(r)
		}
		next = min(next, time.Until(r.due))
	}
	return next
}

func (e *Enforcer) apply(r *rule) {
	var err error
	if _, missing := os.Stat(r.dir); missing != nil {
		r.dir, err = e.tree.Pod(r.Pod)
	}
	if err == nil {
		// Watch first, so that no cgroup is made unseen in between.
		err = errors.Join(e.watch(r.dir), e.write(r.Limit, r.dir))
	}
	if err == nil {
		r.retry, r.due = 0, time.Now().Add(recheck)
		return
	}
	if r.retry == 0 && !errors.Is(err, cgroup.ErrNoPod) {
		e.log.Warn("cannot limit a pod's I/O in its cgroup; the engine still holds the volume to its ceiling", "pod", r.Pod, "error", err)
	}
	r.retry = min(max(2*r.retry, firstRetry), lastRetry)
	r.due = time.Now().Add(r.retry)
}

func (e *Enforcer) watch(pod string) error {
	if e.tree.Unified || e.watcher == nil {
		return nil
	}
	if err := e.watcher.Add(pod); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("watching %s: %w", pod, err)
	}
	return nil
}

func (e *Enforcer) write(limit Limit, pod string) error {
	if e.tree.Unified {
		return limit.writeV2(pod)
	}
	var failures []error
	for _, dir := range cgroup.Subtree(pod) {
		failures = append(failures, limit.writeV1(dir))
	}
	return errors.Join(failures...)
}
