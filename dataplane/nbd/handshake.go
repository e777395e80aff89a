package nbd

import (
	"fmt"
	"io"

	"github.com/sluice-storage/sluice/dataplane/block"
)

// handshake returns nil once the client has chosen the export, and io.EOF if it leaves.
func (s *session) handshake() error {
	greeting := wire.AppendUint64(wire.AppendUint64(nil, greetingMagic), optionMagic)
	if _, err := s.conn.Write(wire.AppendUint16(greeting, handshakeFixedNewstyle|handshakeNoZeroes)); err != nil {
		return err
	}
	var word [4]byte
	if _, err := io.ReadFull(s.input, word[:]); err != nil {
		return err
	}
	flags := wire.Uint32(word[:])
	if flags&^handshakeNoZeroes != handshakeFixedNewstyle {
		return fmt.Errorf("the client's flags are %#x; only the fixed newstyle handshake is spoken", flags)
	}
	for {
		opt, data, err := s.readOption()
		if err != nil {
			return err
		}
		chosen := false
		switch opt {
		case optionExportName:
			return s.answerExportName(data, flags&handshakeNoZeroes != 0)
		case optionAbort:
			_ = s.answerOption(opt, replyAck, nil) // the client need not wait for it
			return io.EOF
		case optionList:
			err = s.answerList(data)
		case optionInfo, optionGo:
			chosen, err = s.answerInfo(opt, data)
		default:
			err = s.answerOption(opt, replyUnsupported, nil)
		}
		if chosen || err != nil {
			return err
		}
	}
}

func (s *session) readOption() (option, []byte, error) {
	var head [16]byte
	if _, err := io.ReadFull(s.input, head[:]); err != nil {
		return 0, nil, err
	}
	length := wire.Uint32(head[12:])
	if wire.Uint64(head[:]) != optionMagic || length > maxOption {
		return 0, nil, fmt.Errorf("an option lacks the magic number, or has more than %d bytes", maxOption)
	}
	data := make([]byte, length)
	_, err := io.ReadFull(s.input, data)
	return option(wire.Uint32(head[8:])), data, err
}

func (s *session) answerOption(opt option, kind optionReply, data []byte) error {
	b := wire.AppendUint64(nil, optionReplyMagic)
	b = wire.AppendUint32(b, uint32(opt))
	b = wire.AppendUint32(b, uint32(kind))
	b = wire.AppendUint32(b, uint32(len(data)))
	_, err := s.conn.Write(append(b, data...))
	return err
}

// describe appends the export's size and flags, and settles whether this session may write.
func (s *session) describe(b []byte) []byte {
	flags := uint16(exportHasFlags | exportFlush | exportFUA | exportTrim | exportWriteZeroes | exportMultiConn)
	if s.readOnly = s.disk.ReadOnly() || s.disk.Mounted(); s.readOnly {
		flags |= exportReadOnly
	}
	return wire.AppendUint16(wire.AppendUint64(b, uint64(s.disk.Size())), flags)
}

func (s *session) answerExportName(name []byte, noZeroes bool) error {
	if len(name) > 0 {
		return fmt.Errorf("the client asked for the export %q, but the only one has the empty name", name)
	}
	b := s.describe(nil)
	if !noZeroes {
		b = append(b, make([]byte, 124)...)
	}
	_, err := s.conn.Write(b)
	return err
}

func (s *session) answerList(data []byte) error {
	if len(data) > 0 {
		return s.answerOption(optionList, replyInvalid, nil)
	}
	if err := s.answerOption(optionList, replyServer, wire.AppendUint32(nil, 0)); err != nil {
		return err
	}
	return s.answerOption(optionList, replyAck, nil)
}

func (s *session) answerInfo(opt option, data []byte) (chosen bool, err error) {
	// The data is a name after its length, and then a list of 16-bit wishes after their count.
	if len(data) < 6 || uint64(wire.Uint32(data)) > uint64(len(data)-6) {
		return false, s.answerOption(opt, replyInvalid, nil)
	}
	nameLength := int(wire.Uint32(data))
	if wishes := data[4+nameLength:]; len(wishes) != 2+2*int(wire.Uint16(wishes)) {
		return false, s.answerOption(opt, replyInvalid, nil)
	}
	if nameLength > 0 {
		return false, s.answerOption(opt, replyUnknown, []byte("the only export has the empty name"))
	}
	limits := wire.AppendUint16(nil, infoBlockSize)
	for _, limit := range []uint32{block.SectorSize, preferredBlock, maxPayload} {
		limits = wire.AppendUint32(limits, limit)
	}
	for _, info := range [][]byte{s.describe(wire.AppendUint16(nil, infoExport)), limits} {
		if err := s.answerOption(opt, replyInfo, info); err != nil {
			return false, err
		}
	}
	return opt == optionGo, s.answerOption(opt, replyAck, nil)
}
