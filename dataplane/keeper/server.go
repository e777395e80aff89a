package keeper

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"path/filepath"
	"time"

	"github.com/sluice-storage/sluice/dataplane/unixsocket"
)

// Serve runs a keeper in dir until ctx ends, and then lets go of all it holds.
func Serve(ctx context.Context, dir string, log *slog.Logger) error {
	role, err := takeRole(ctx, dir, "keeper", log)
	if err != nil {
		if ctx.Err() != nil {
			return nil
		}
		return err
	}
	defer func() { _ = role.Close() }()

	s := server{sets: map[string]Files{}, log: log}
	defer closeAll(s.sets)
	listener, err := unixsocket.Listen(network, filepath.Join(dir, socketName))
	if err != nil {
		return err
	}
	defer func() { _ = listener.Close() }()
	defer context.AfterFunc(ctx, func() { _ = listener.SetDeadline(time.Now()) })()

	log.Info("keeper is listening", "dir", dir)
	for ctx.Err() == nil {
		conn, err := listener.AcceptUnix()
		if err == nil {
			s.converse(ctx, conn)
		} else if ctx.Err() == nil {
			// Exiting would take the devices down, and a lack of descriptors may pass.
			log.Error("cannot accept the agent's connection", "error", err)
			time.Sleep(time.Second)
		}
	}
	return nil
}

type server struct {
	sets map[string]Files
	log  *slog.Logger
}

func (s *server) converse(ctx context.Context, conn *net.UnixConn) {
	defer func() { _ = conn.Close() }()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	s.log.Info("agent connected", "held", len(s.sets))
	for {
		request, err := receive(conn)
		if err == nil {
			err = s.answer(conn, request)
		}
		if errors.Is(err, errMalformed) {
			s.log.Warn("refused a request", "error", err)
			err = send(conn, message{kind: kindRefused, text: err.Error()})
		}
		if err != nil {
			s.log.Info("agent disconnected", "held", len(s.sets))
			return
		}
	}
}

func (s *server) answer(conn *net.UnixConn, request message) error {
	switch request.kind {
	case kindPut:
		s.sets[request.text].Close()
		s.sets[request.text] = request.files
	case kindDrop:
		s.sets[request.text].Close()
		delete(s.sets, request.text)
	case kindList:
		for name, files := range s.sets {
			if err := send(conn, message{kind: kindPut, text: name, files: files}); err != nil {
				return err
			}
		}
	default:
		return fmt.Errorf("%w: kind %d is not a request", errMalformed, request.kind)
	}
	return send(conn, message{kind: kindDone})
}
