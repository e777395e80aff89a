// Package keeper holds named sets of descriptors in a process of its own, so
// that block devices outlive the agent that serves them. It never looks at
// what it holds.
//
// A keeper outlives upgrades of the agent, so the protocol is versioned. Each
// message is one packet on the SOCK_SEQPACKET socket keeper.sock:
//
//	offset  size
//	0       4      "SLKP"
//	4       1      version, 1
//	5       1      kind
//	6       0-1024 text: a set's name, or the reason for a refusal
//
// A set's descriptors, 1 to 16, go with its message as SCM_RIGHTS. The client
// sends a request and reads the whole answer before it sends the next:
//
//	request            answer
//	1 put  name, set   4 done
//	2 drop name        4 done
//	3 list             one put for each set, then 4 done
//	anything else      5 refused, in the keeper's version
//
// The keeper serves one connection at a time, in the order of arrival. So the
// last request of an agent that died is carried out before the next one lists.
package keeper

import (
	"errors"
	"fmt"
	"io"
	"net"

	"golang.org/x/sys/unix"
)

const (
	socketName = "keeper.sock"
	network    = "unixpacket"

	magic      = "SLKP"
	version    = 1
	headerSize = len(magic) + 2
	maxText    = 1024
	maxFiles   = 16
)

type kind uint8

const (
	kindPut kind = iota + 1
	kindDrop
	kindList
	kindDone
	kindRefused
)

// errMalformed marks a packet that was not understood. The next one may be.
var errMalformed = errors.New("malformed keeper message")

type message struct {
	kind  kind
	text  string
	files Files
}

func (m message) encode() []byte {
	return append(append([]byte(magic), version, byte(m.kind)), m.text...)
}

func decode(packet []byte, files Files) (message, error) {
	if len(packet) < headerSize || string(packet[:len(magic)]) != magic {
		return message{}, fmt.Errorf("%w: it does not start with %q, a version and a kind", errMalformed, magic)
	}
	if got := packet[len(magic)]; got != version {
		return message{}, fmt.Errorf("%w: it has version %d and this program speaks %d; restart the keeper's pod so that both are of one release",
			errMalformed, got, version)
	}
	m := message{kind: kind(packet[len(magic)+1]), text: string(packet[headerSize:]), files: files}
	return m, m.check()
}

func (m message) check() error {
	switch {
	case m.kind < kindPut || m.kind > kindRefused:
		return fmt.Errorf("%w: unknown kind %d", errMalformed, m.kind)
	case len(m.text) > maxText:
		return fmt.Errorf("%w: its text is longer than %d bytes", errMalformed, maxText)
	case m.text == "" && (m.kind == kindPut || m.kind == kindDrop):
		return fmt.Errorf("%w: it names no set", errMalformed)
	case m.kind == kindPut && (len(m.files) == 0 || len(m.files) > maxFiles):
		return fmt.Errorf("%w: a set has 1 to %d descriptors, not %d", errMalformed, maxFiles, len(m.files))
	case m.kind != kindPut && len(m.files) > 0:
		return fmt.Errorf("%w: kind %d takes no descriptors", errMalformed, m.kind)
	}
	return nil
}

func send(conn *net.UnixConn, m message) error {
	var rights []byte
	if len(m.files) > 0 {
		rights = unix.UnixRights(m.files...)
	}
	_, _, err := conn.WriteMsgUnix(m.encode(), rights, nil)
	return err
}

// receive reads one message, whose descriptors become the caller's.
func receive(conn *net.UnixConn) (message, error) {
	packet := make([]byte, headerSize+maxText+1)
	control := make([]byte, unix.CmsgSpace(4*maxFiles))
	n, controlLen, flags, _, err := conn.ReadMsgUnix(packet, control)
	files := parseRights(control[:max(controlLen, 0)])
	var m message
	switch {
	case err != nil:
	case n == 0:
		err = io.EOF
	case flags&unix.MSG_CTRUNC != 0:
		err = fmt.Errorf("%w: only %d of its descriptors arrived: it has more than %d, or the limit on open files is reached",
			errMalformed, len(files), maxFiles)
	default:
		m, err = decode(packet[:n], files)
	}
	if err != nil {
		files.Close()
		return message{}, err
	}
	return m, nil
}

func parseRights(control []byte) Files {
	// The kernel wrote these bytes, so only their kind is in doubt.
	messages, _ := unix.ParseSocketControlMessage(control)
	var files Files
	for i := range messages {
		if fds, err := unix.ParseUnixRights(&messages[i]); err == nil {
			files = append(files, fds...)
		}
	}
	return files
}
