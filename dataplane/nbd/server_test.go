package nbd

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"math"
	"net"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"
)

func TestOptions(t *testing.T) {
	_, path := listen(t, newDisk(mib))
	c := greet(t, path)
	for _, step := range []struct {
		opt  option
		data string
		want []optionReply
	}{
		{8, "", []optionReply{replyUnsupported}},
		{optionList, "", []optionReply{replyServer, replyAck}},
		{optionList, "x", []optionReply{replyInvalid}},
		{optionGo, "", []optionReply{replyInvalid}},
		{optionGo, "\xff\xff\xff\xff\x00\x00", []optionReply{replyInvalid}},
		{optionGo, "\x00\x00\x00\x00\x00\x01", []optionReply{replyInvalid}},
		{optionGo, "\x00\x00\x00\x01x\x00\x00", []optionReply{replyUnknown}},
		{optionInfo, "\x00\x00\x00\x00\x00\x00", []optionReply{replyInfo, replyInfo, replyAck}},
		{optionGo, "\x00\x00\x00\x00\x00\x01\x00\x03", []optionReply{replyInfo, replyInfo, replyAck}},
	} {
		c.send(optionBytes(step.opt, step.data))
		for _, want := range step.want {
			head := c.take(20)
			c.take(int(wire.Uint32(head[16:])))
			if got := optionReply(wire.Uint32(head[12:])); got != want {
				t.Fatalf("option %d with %q got %#x, want %#x", step.opt, step.data, got, want)
			}
		}
	}
	c.ask(request{command: commandRead, length: 512}, statusOK)
}

func TestBrokenClientIsDroppedAlone(t *testing.T) {
	_, path := listen(t, newDisk(mib))
	bystander, _ := connect(t, path)
	for _, input := range [][]byte{
		bytes.Repeat([]byte{'x'}, 16),
		append(optionBytes(optionGo, "")[:12], 0xff, 0xff, 0xff, 0xff),
		optionBytes(optionExportName, "another"),
		optionBytes(optionAbort, ""),
		append(optionBytes(optionExportName, ""), make([]byte, requestSize)...),
	} {
		c := greet(t, path)
		c.send(input)
		c.awaitHangUp()
	}
	bystander.ask(request{command: commandFlush}, statusOK)
}

func TestBadRequestLeavesTheSessionWorking(t *testing.T) {
	const size = 40 * mib
	_, path := listen(t, newDisk(size))
	c, _ := connect(t, path)
	for r, want := range map[request]status{
		{command: commandRead, offset: 1, length: 512}:                     statusInvalid,
		{command: commandRead}:                                             statusInvalid,
		{command: commandRead, offset: size, length: 512}:                  statusInvalid,
		{command: commandRead, offset: math.MaxUint64 - 511, length: 1024}: statusInvalid,
		{command: commandRead, length: maxPayload + 512}:                   statusInvalid,
		{command: commandWrite, length: 100}:                               statusInvalid,
		{command: commandWrite, length: maxPayload + 512}:                  statusInvalid,
		{command: commandWrite, length: 512, flags: flagNoHole}:            statusInvalid,
		{command: commandWrite, offset: size - 512, length: 1024}:          statusNoSpace,
		{command: commandWriteZeroes, offset: size, length: 512}:           statusNoSpace,
		{command: commandTrim, offset: size, length: 512}:                  statusInvalid,
		{command: 99}: statusInvalid,
	} {
		c.ask(r, want)
	}
	c.ask(request{command: commandTrim, length: size}, statusOK)
}

func TestLargeRequestsAndFUA(t *testing.T) {
	disk := newDisk(40 * mib)
	_, path := listen(t, disk)
	c, _ := connect(t, path)
	c.ask(request{command: commandWrite, cookie: 7, offset: 512, length: maxPayload - 1024}, statusOK)
	want := slices.Concat(make([]byte, 512), bytes.Repeat([]byte{7}, maxPayload-1024), make([]byte, 512))
	if !bytes.Equal(c.ask(request{command: commandRead, length: maxPayload}, statusOK), want) {
		t.Error("a large read differs from the large write")
	}
	for _, r := range []request{
		{command: commandFlush},
		{command: commandWrite, flags: flagFUA, length: 3 * mib},
		{command: commandWriteZeroes, flags: flagFUA | flagNoHole, length: 512},
		{command: commandTrim, flags: flagFUA, length: 512},
	} {
		c.ask(r, statusOK)
		disk.locked(func() {
			if disk.unflushed != 0 {
				t.Errorf("%+v left %d writes unflushed", r, disk.unflushed)
			}
		})
	}
}

func TestDiskErrors(t *testing.T) {
	disk := newDisk(8 * mib)
	disk.before = func(offset int64) error {
		if offset == 6*mib {
			panic("a bug in the disk")
		}
		return map[int64]error{mib: syscall.ENOSPC, 4 * mib: errors.New("deposed")}[offset]
	}
	_, path := listen(t, disk)
	c, _ := connect(t, path)
	c.ask(request{command: commandWrite, length: 3 * mib}, statusNoSpace)
	c.ask(request{command: commandRead, offset: 4 * mib, length: 512}, statusIO)

	c.send(request{command: commandRead, offset: 3 * mib, length: 2 * mib}.bytes())
	if got := c.awaitHangUp(); got != replySize+mib {
		t.Errorf("a read that failed after 1 MiB sent %d bytes", got)
	}
	c, _ = connect(t, path)
	c.send(request{command: commandRead, offset: 6 * mib, length: 512}.bytes())
	c.awaitHangUp()
	c, _ = connect(t, path)
	c.ask(request{command: commandFlush}, statusOK)
}

func TestMountedDiskIsNeverWritten(t *testing.T) {
	disk := newDisk(mib)
	_, path := listen(t, disk)
	early, earlyFlags := connect(t, path)
	disk.locked(func() { disk.mounted = true })
	late, lateFlags := connect(t, path)
	if earlyFlags&exportReadOnly != 0 || lateFlags&exportReadOnly == 0 {
		t.Errorf("the flags are %#x before the mount and %#x after", earlyFlags, lateFlags)
	}
	for _, c := range []*client{early, late} {
		for _, command := range []command{commandWrite, commandTrim, commandWriteZeroes} {
			c.ask(request{command: command, length: 512}, statusDenied)
		}
		c.ask(request{command: commandRead, length: 512}, statusOK)
	}
	disk.locked(func() { disk.mounted = false })
	early.ask(request{command: commandWrite, length: 512}, statusDenied)
}

func TestClaimOutlastsTheLastWrite(t *testing.T) {
	disk, entered, proceed := newDisk(mib), make(chan struct{}), make(chan struct{})
	disk.before = func(offset int64) error {
		if offset > 0 {
			close(entered)
			<-proceed
		}
		return nil
	}
	server, path := listen(t, disk)
	first, _ := connect(t, path)
	second, _ := connect(t, path)
	first.ask(request{command: commandWrite, length: 512}, statusOK)
	second.send(request{command: commandWrite, offset: 512, length: 512}.bytes())
	<-entered
	first.send(request{command: commandDisconnect}.bytes())
	first.awaitHangUp()

	check(t, server.Close())
	second.awaitHangUp()
	if _, err := os.Lstat(path); !errors.Is(err, fs.ErrNotExist) || !disk.isClaimed() {
		t.Errorf("after Close the socket gives %v, and claimed is %v", err, disk.isClaimed())
	}
	close(proceed)
	eventually(t, "the claim is released", func() bool { return !disk.isClaimed() })
}

func TestSessionsAreBounded(t *testing.T) {
	_, path := listen(t, newDisk(mib))
	for range maxSessions {
		connect(t, path)
	}
	if got := dial(t, path).awaitHangUp(); got != 0 {
		t.Errorf("one client too many got %d bytes", got)
	}
}

// pipe runs a session on input, and throws its replies away. The channel gets the session's end.
func pipe(t *testing.T, disk Disk, input []byte) <-chan error {
	ours, theirs := net.Pipe()
	ended := make(chan error, 1)
	go func() { ended <- (&export{disk: disk, log: quiet}).serve(t.Context(), theirs) }()
	go func() { _, _ = io.Copy(io.Discard, ours) }()
	go func() {
		if _, err := ours.Write(input); err == nil && len(input) > 0 {
			_ = ours.Close()
		}
	}()
	return ended
}

var opening = slices.Concat(clientFlags, optionBytes(optionExportName, ""))

func TestMemoryIsBoundedWhileTheDiskIsStuck(t *testing.T) {
	for length, want := range map[uint32]int32{512: sessionBudget / leastCost, 16 * mib: sessionBudget / mib} {
		synctest.Test(t, func(t *testing.T) {
			disk, proceed := newDisk(16*mib), make(chan struct{})
			var waiting atomic.Int32
			disk.before = func(int64) error {
				waiting.Add(1)
				<-proceed
				return nil
			}
			write := request{command: commandWrite, length: length}.bytes()
			ended := pipe(t, disk, slices.Concat(opening, bytes.Repeat(write, max(1, mib/len(write)))))
			if synctest.Wait(); waiting.Load() != want {
				t.Errorf("%d pieces of writes of %d bytes are under way, want %d", waiting.Load(), length, want)
			}
			close(proceed)
			if err := <-ended; !errors.Is(err, io.EOF) && !errors.Is(err, io.ErrClosedPipe) {
				t.Errorf("the session ended with %v", err)
			}
		})
	}
}

func TestSilentClientIsDropped(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		began := time.Now()
		ended := pipe(t, newDisk(mib), nil)
		if err := <-ended; !errors.Is(err, os.ErrDeadlineExceeded) || time.Since(began) != handshakeTimeout {
			t.Errorf("after %v the session ended with %v", time.Since(began), err)
		}
	})
}

func FuzzSession(f *testing.F) {
	f.Add(slices.Concat(clientFlags, optionBytes(optionList, ""), optionBytes(optionGo, "\x00\x00\x00\x00\x00\x01\x00\x03")))
	for _, command := range []command{commandRead, commandWrite, commandFlush, commandTrim, commandWriteZeroes, commandDisconnect} {
		f.Add(slices.Concat(opening, request{command: command, flags: flagFUA, offset: 512, length: 512}.bytes()))
	}
	f.Fuzz(func(t *testing.T, input []byte) {
		disk := newDisk(64 << 10)
		ended := pipe(t, disk, append(input[:len(input):len(input)], 0))
		if err := <-ended; strings.HasPrefix(err.Error(), "panic") {
			t.Error(err)
		}
		if disk.checkContract(t); disk.isClaimed() {
			t.Error("the claim outlived the session")
		}
	})
}
