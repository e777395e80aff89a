// Package patience keeps a hung disk from taking every worker. A system call
// cannot be cancelled, so it is left to run, and no second one joins it.
package patience

import (
	"errors"
	"fmt"
	"runtime/debug"
	"sync"
	"time"
)

// ErrNoAnswer means that this call, or an earlier one in its lane, has run for too long.
var ErrNoAnswer = errors.New("the disk does not answer")

// Lanes runs one call at a time for each name. The zero value is ready.
type Lanes struct {
	mu      sync.Mutex
	running map[string]*call
}

type call struct {
	deadline time.Time
	done     chan struct{}
}

// Do runs work in its turn, and waits for it for up to limit. It does not wait
// at all behind a call that is overdue. After ErrNoAnswer work may still take effect.
func Do[T any](l *Lanes, lane string, limit time.Duration, work func() (T, error)) (T, error) {
	var none, result T
	var err error
	c, ours := l.enter(lane, limit)
	for ; !ours; c, ours = l.enter(lane, limit) {
		if !c.wait() {
			return none, ErrNoAnswer
		}
	}
	go func() {
		defer l.leave(lane, c)
		defer func() {
			if cause := recover(); cause != nil {
				err = fmt.Errorf("panic: %v\n%s", cause, debug.Stack())
			}
		}()
		result, err = work()
	}()
	if !c.wait() {
		return none, ErrNoAnswer
	}
	return result, err
}

// Overdue is how far a lane's call has run past its limit, or zero.
func (l *Lanes) Overdue(lane string) time.Duration {
	l.mu.Lock()
	defer l.mu.Unlock()
	if c := l.running[lane]; c != nil {
		return max(time.Since(c.deadline), 0)
	}
	return 0
}

func (l *Lanes) enter(lane string, limit time.Duration) (c *call, ours bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if c := l.running[lane]; c != nil {
		return c, false
	}
	if l.running == nil {
		l.running = map[string]*call{}
	}
	l.running[lane] = &call{deadline: time.Now().Add(limit), done: make(chan struct{})}
	return l.running[lane], true
}

func (l *Lanes) leave(lane string, c *call) {
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.running, lane)
	close(c.done)
}

func (c *call) wait() (done bool) {
	select {
	case <-c.done:
		return true
	case <-time.After(time.Until(c.deadline)):
		return false
	}
}
