package nbd

import (
	"encoding/binary"
	"errors"
	"syscall"

	"github.com/sluice-storage/sluice/dataplane/block"
)

// The numbers are those of the NBD protocol's specification.
const (
	greetingMagic    = 0x4e42444d41474943 // "NBDMAGIC"
	optionMagic      = 0x49484156454f5054 // "IHAVEOPT"
	optionReplyMagic = 0x3e889045565a9
	requestMagic     = 0x25609513
	replyMagic       = 0x67446698

	handshakeFixedNewstyle = 1 << 0
	handshakeNoZeroes      = 1 << 1

	exportHasFlags    = 1 << 0
	exportReadOnly    = 1 << 1
	exportFlush       = 1 << 2
	exportFUA         = 1 << 3
	exportTrim        = 1 << 5
	exportWriteZeroes = 1 << 6
	exportMultiConn   = 1 << 8

	infoExport    = 0
	infoBlockSize = 3

	flagFUA    = 1 << 0
	flagNoHole = 1 << 1

	requestSize = 28
	replySize   = 16
)

const (
	preferredBlock = 4 << 10
	// maxPayload is what a client may send without having asked for the limits.
	maxPayload = 32 << 20
	// maxOption has room for the longest name that the protocol allows.
	maxOption = 8 << 10
)

type option uint32

const (
	optionExportName option = 1
	optionAbort      option = 2
	optionList       option = 3
	optionInfo       option = 6
	optionGo         option = 7
)

type optionReply uint32

const (
	replyAck         optionReply = 1
	replyServer      optionReply = 2
	replyInfo        optionReply = 3
	replyUnsupported optionReply = 1<<31 + 1
	replyInvalid     optionReply = 1<<31 + 3
	replyUnknown     optionReply = 1<<31 + 6
)

type command uint16

const (
	commandRead        command = 0
	commandWrite       command = 1
	commandDisconnect  command = 2
	commandFlush       command = 3
	commandTrim        command = 4
	commandWriteZeroes command = 6
)

type status uint32

const (
	statusOK      status = 0
	statusDenied  status = 1
	statusIO      status = 5
	statusInvalid status = 22
	statusNoSpace status = 28
)

func statusOf(err error) status {
	switch {
	case err == nil:
		return statusOK
	case errors.Is(err, syscall.ENOSPC):
		return statusNoSpace
	default:
		return statusIO
	}
}

var wire = binary.BigEndian

type request struct {
	flags   uint16
	command command
	cookie  uint64
	offset  uint64
	length  uint32
}

func parseRequest(b *[requestSize]byte) (request, error) {
	if wire.Uint32(b[0:]) != requestMagic {
		return request{}, errors.New("a request does not start with the magic number")
	}
	return request{
		flags:   wire.Uint16(b[4:]),
		command: command(wire.Uint16(b[6:])),
		cookie:  wire.Uint64(b[8:]),
		offset:  wire.Uint64(b[16:]),
		length:  wire.Uint32(b[24:]),
	}, nil
}

func (r request) writes() bool {
	return r.command == commandWrite || r.command == commandTrim || r.command == commandWriteZeroes
}

// check says why a request cannot be run on a disk of this size.
func (r request) check(size uint64) status {
	allowed, beyond := uint16(flagFUA), statusInvalid
	switch r.command {
	case commandRead, commandTrim, commandFlush:
	case commandWrite:
		beyond = statusNoSpace
	case commandWriteZeroes:
		allowed, beyond = flagFUA|flagNoHole, statusNoSpace
	default:
		return statusInvalid
	}
	switch {
	case r.flags&^allowed != 0:
		return statusInvalid
	case r.command == commandFlush:
		return statusOK
	case r.length == 0 || (r.offset|uint64(r.length))%block.SectorSize != 0:
		return statusInvalid
	case r.length > maxPayload && (r.command == commandRead || r.command == commandWrite):
		return statusInvalid
	case r.offset > size || uint64(r.length) > size-r.offset:
		return beyond
	}
	return statusOK
}
