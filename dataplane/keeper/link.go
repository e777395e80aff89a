package keeper

import (
	"errors"
	"fmt"
	"net"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"github.com/sluice-storage/sluice/dataplane/unixsocket"
)

// callTimeout bounds the wait for a keeper that is there but does not answer.
const callTimeout = 5 * time.Second

// A link is the agent's connection to one keeper.
type link struct{ conn *net.UnixConn }

func dial(dir string) (*link, error) {
	conn, err := unixsocket.Dial(network, filepath.Join(dir, socketName))
	if err != nil {
		return nil, err
	}
	return &link{conn}, nil
}

// call makes a request, and returns the sets in the answer. After an error the
// link must be closed.
func (l *link) call(request message) (map[string]Files, error) {
	// A read deadline would also end awaitLoss.
	timeout := time.AfterFunc(callTimeout, l.close)
	sets := map[string]Files{}
	err := l.exchange(request, sets)
	if !timeout.Stop() {
		err = fmt.Errorf("the keeper did not answer in %v", callTimeout)
	}
	if err != nil {
		closeAll(sets)
		return nil, err
	}
	return sets, nil
}

func (l *link) exchange(request message, sets map[string]Files) error {
	if err := send(l.conn, request); err != nil {
		return err
	}
	for {
		m, err := receive(l.conn)
		switch {
		case err != nil:
			return err
		case m.kind == kindDone:
			return nil
		case m.kind == kindPut && request.kind == kindList:
			sets[m.text].Close()
			sets[m.text] = m.files
		case m.kind == kindRefused:
			return errors.New("the keeper refused: " + m.text)
		default:
			m.files.Close()
			return fmt.Errorf("%w: kind %d does not answer kind %d", errMalformed, m.kind, request.kind)
		}
	}
}

// awaitLoss returns once either side has closed the link. It reads nothing.
func (l *link) awaitLoss() {
	raw, err := l.conn.SyscallConn()
	if err != nil {
		return
	}
	_ = raw.Control(func(fd uintptr) {
		watch := []unix.PollFd{{Fd: int32(fd), Events: unix.POLLRDHUP}}
		for {
			if _, err := unix.Poll(watch, -1); !errors.Is(err, unix.EINTR) {
				return
			}
		}
	})
}

func (l *link) close() {
	_ = l.conn.CloseRead() // ends awaitLoss, for which Close waits
	_ = l.conn.Close()
}

func closeAll(sets map[string]Files) {
	for _, files := range sets {
		files.Close()
	}
}
