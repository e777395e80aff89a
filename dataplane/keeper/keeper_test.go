package keeper

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/sluice-storage/sluice/dataplane/unixsocket"
)

// The frontend's tests kill real keepers and agents.

var quiet = slog.New(slog.DiscardHandler)

type journal struct {
	mu   sync.Mutex
	text strings.Builder
}

func (j *journal) Write(b []byte) (int, error) {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.text.Write(b)
}

func (j *journal) count(words string) int {
	j.mu.Lock()
	defer j.mu.Unlock()
	return strings.Count(j.text.String(), words)
}

func (j *journal) logger() *slog.Logger { return slog.New(slog.NewTextHandler(j, nil)) }

func startKeeper(t *testing.T, dir string) (stop func()) {
	t.Helper()
	ctx, cancel := context.WithCancel(context.Background())
	log, ended := new(journal), make(chan error)
	go func() { ended <- Serve(ctx, dir, log.logger()) }()
	stop = sync.OnceFunc(func() {
		cancel()
		check(t, <-ended)
	})
	t.Cleanup(stop)
	eventually(t, "the keeper listens", func() bool { return log.count("listening") > 0 })
	return stop
}

func open(t *testing.T, dir string, log *slog.Logger) *Client {
	t.Helper()
	c, err := Open(t.Context(), dir, log)
	check(t, err)
	t.Cleanup(func() { check(t, c.Close()) })
	return c
}

// A token is a pipe, which tells whether anyone still holds its writing end.
type token struct{ reader, writer int }

func newToken(t *testing.T) token {
	var ends [2]int
	check(t, unix.Pipe2(ends[:], unix.O_CLOEXEC|unix.O_NONBLOCK))
	t.Cleanup(Files{ends[0]}.Close)
	return token{ends[0], ends[1]}
}

// put gives a new token away.
func put(t *testing.T, c *Client, name string) token {
	k := newToken(t)
	check(t, c.Put(name, Files{k.writer}))
	Files{k.writer}.Close()
	return k
}

func (k token) isHeld() bool {
	_, err := unix.Read(k.reader, make([]byte, 1))
	return errors.Is(err, unix.EAGAIN)
}

func (k token) is(fd int) bool {
	var a, b unix.Stat_t
	return unix.Fstat(k.reader, &a) == nil && unix.Fstat(fd, &b) == nil && a.Ino == b.Ino
}

func wantNames(t *testing.T, c *Client, want ...string) {
	t.Helper()
	if got := c.Names(); !slices.Equal(got, want) {
		t.Fatalf("the sets are %q, want %q", got, want)
	}
}

func TestNextAgentTakesEverythingBack(t *testing.T) {
	dir := filepath.Join(t.TempDir(), strings.Repeat("long", 40))
	startKeeper(t, dir)
	c := open(t, dir, quiet)
	replaced, dropped := put(t, c, "a"), put(t, c, "b")
	first, second := newToken(t), newToken(t)
	check(t, c.Put("a", Files{first.writer, second.writer}))
	Files{first.writer, second.writer}.Close()
	c.Drop("b")
	c.Drop("never there")
	if replaced.isHeld() || dropped.isHeld() {
		t.Error("a set that was replaced or dropped is still held")
	}
	check(t, c.Close())

	c = open(t, dir, quiet)
	wantNames(t, c, "a")
	if files := c.Files("a"); len(files) != 2 || !first.is(files[0]) || !second.is(files[1]) {
		t.Error("the set came back with other files, or in another order")
	}
}

func TestManySets(t *testing.T) {
	dir := t.TempDir()
	startKeeper(t, dir)
	c, k := open(t, dir, quiet), newToken(t)
	defer Files{k.writer}.Close()
	// More than the socket's buffer takes at once.
	for i := range 300 {
		check(t, c.Put(fmt.Sprintf("%0*d", maxText, i), Files{k.writer}))
	}
	names := c.Names()
	check(t, c.Close())
	wantNames(t, open(t, dir, quiet), names...)
}

func TestEachNewKeeperGetsEverything(t *testing.T) {
	dir, log := t.TempDir(), new(journal)
	c := open(t, dir, log.logger())
	k := put(t, c, "a")
	for round := 1; round <= 3; round++ {
		eventually(t, "the lack of a keeper is logged", func() bool { return log.count("no keeper") >= round })
		put(t, c, "passing")
		c.Drop("passing")
		stop := startKeeper(t, dir)
		eventually(t, "the keeper has the sets", func() bool { return log.count("handed") >= round })
		if round < 3 {
			stop()
		}
	}
	check(t, c.Close())
	if n := log.count("no keeper"); n != 3 || !k.isHeld() {
		t.Errorf("three absences were logged %d times, and held is %v", n, k.isHeld())
	}
	wantNames(t, open(t, dir, quiet), "a")
}

func TestDropThatTheKeeperMissedIsMadeUp(t *testing.T) {
	dir := t.TempDir()
	startKeeper(t, dir)
	c := open(t, dir, quiet)
	k := put(t, c, "a")
	c.mu.Lock()
	c.link.close()
	c.sets["a"].Close()
	delete(c.sets, "a")
	c.mu.Unlock()
	eventually(t, "the keeper lets go", func() bool { return !k.isHeld() })
}

func TestOneAgentAndOneKeeperAtATime(t *testing.T) {
	dir := t.TempDir()
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	c := open(t, dir, quiet)
	if _, err := Open(ended, dir, quiet); err == nil || !strings.Contains(err.Error(), "another agent") {
		t.Errorf("a second agent: %v", err)
	}
	startKeeper(t, dir)
	put(t, c, "a")
	check(t, Serve(ended, dir, quiet))
	check(t, c.Close())
	wantNames(t, open(t, dir, quiet), "a")
}

func TestBadSetsAreRefused(t *testing.T) {
	c := open(t, t.TempDir(), quiet)
	for name, files := range map[string]Files{
		"": {0}, strings.Repeat("x", maxText+1): {0}, "empty": nil, "too many": make(Files, maxFiles+1), "not open": {0, -1},
	} {
		if c.Put(name, files) == nil {
			t.Errorf("the set %.10q with %d files was taken", name, len(files))
		}
	}
	wantNames(t, c)
	if check(t, c.Close()); !errors.Is(c.Put("late", Files{0}), os.ErrClosed) {
		t.Error("a closed client took a set")
	}
}

// The bytes are spelled out, since a keeper of today must understand every later agent.
func TestVersion1(t *testing.T) {
	dir := t.TempDir()
	startKeeper(t, dir)
	conn, err := unixsocket.Dial(network, filepath.Join(dir, "keeper.sock"))
	check(t, err)
	defer func() { _ = conn.Close() }()
	const done, refused = "SLKP\x01\x04", "SLKP\x01\x05"
	for _, step := range []struct {
		send  string
		files int
		want  []string
		kept  bool
	}{
		{"SLKP\x01\x01db", 2, []string{done}, true},
		{"SLKP\x02\x01db", 1, []string{refused}, false},
		{"SLKP\x01\x01db", maxFiles + 1, []string{refused}, false},
		{"SLKP\x01\x01db", 0, []string{refused}, false},
		{"SLKP\x01\x02db", 1, []string{refused}, false},
		{"SLKP\x01\x02" + strings.Repeat("x", 5000), 0, []string{refused}, false},
		{"SLKP\x01\x04", 0, []string{refused}, false},
		{"hello", 1, []string{refused}, false},
		{"SLKP\x01\x03", 0, []string{"SLKP\x01\x01db", done}, false},
		{"SLKP\x01\x02db", 0, []string{done}, false},
		{"SLKP\x01\x03", 0, []string{done}, false},
	} {
		k := newToken(t)
		_, _, err := conn.WriteMsgUnix([]byte(step.send), unix.UnixRights(slices.Repeat([]int{k.writer}, step.files)...), nil)
		check(t, err)
		Files{k.writer}.Close()
		for _, want := range step.want {
			packet := make([]byte, 2048)
			n, err := conn.Read(packet)
			if check(t, err); !bytes.HasPrefix(packet[:n], []byte(want)) {
				t.Fatalf("%.12q got %q, want %q", step.send, packet[:n], want)
			}
		}
		if k.isHeld() != step.kept {
			t.Errorf("after %.12q with %d files, held is %v", step.send, step.files, !step.kept)
		}
	}
}

// An agent that went on without them would leave the keeper's devices with no server, or drop them.
func TestKeeperThatGivesNoListStopsTheAgent(t *testing.T) {
	for answer, says := range map[string]string{"SLKP\x07\x05": "version 7", "": "EOF"} {
		dir := t.TempDir()
		listener, err := unixsocket.Listen(network, filepath.Join(dir, socketName))
		check(t, err)
		go func() {
			for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
				_, _ = conn.Read(make([]byte, 64))
				_, _ = conn.Write([]byte(answer))
				_ = conn.Close()
			}
		}()
		if _, err := Open(t.Context(), dir, quiet); err == nil || !strings.Contains(err.Error(), says) {
			t.Errorf("Open should fail with %q: %v", says, err)
		}
		check(t, listener.Close())
	}
}

func FuzzMessage(f *testing.F) {
	f.Add([]byte("SLKP\x01\x01db"), uint8(3))
	f.Add([]byte("SLKP\x01\x03"), uint8(0))
	f.Fuzz(func(t *testing.T, packet []byte, files uint8) {
		m, err := decode(packet, make(Files, files))
		switch {
		case err != nil && !errors.Is(err, errMalformed):
			t.Fatalf("the keeper would hang up: %v", err)
		case err != nil && len(err.Error()) > maxText:
			t.Fatalf("the refusal is too long to send: %v", err)
		case err == nil && !bytes.Equal(m.encode(), packet):
			t.Fatalf("%q reads back as %q", packet, m.encode())
		case err == nil && (m.kind == kindPut) != (files > 0):
			t.Fatalf("kind %d was taken with %d files", m.kind, files)
		}
	})
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(2 * time.Minute); !holds(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
