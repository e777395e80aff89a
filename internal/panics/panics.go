// Package panics keeps a panic over one volume from ending the process that serves them all.
package panics

import (
	"fmt"
	"runtime/debug"
)

// Contain runs work, and returns its panic as an error that has the stack.
func Contain(work func() error) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("panic: %v\n%s", cause, debug.Stack())
		}
	}()
	return work()
}
