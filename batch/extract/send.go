package extract

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"os"
	"strings"
	"syscall"
	"time"
)

// TicketVariable is the environment variable in which a pod gets its ticket.
const TicketVariable = "SLUICE_TICKET"

// ExitPermanent is the exit status for an ErrPermanent. After any other failure a
// new attempt, with a new ticket, may succeed.
const ExitPermanent = 3

// ErrPermanent marks what no further attempt can mend.
var ErrPermanent = errors.New("cannot extract")

var errRefused = errors.New("the file is refused")

// Sender is the pod's side.
type Sender struct {
	// Volume is the folder at which the scratch volume is mounted.
	Volume string
	// Pod is the name of the pod that sends.
	Pod string
	// Agent is the host and port of the node's agent.
	Agent string
	// Pause is the first wait between tries. It grows to 32 times that.
	Pause time.Duration
	Log   *slog.Logger
}

// mostRefusals gives an agent time to learn of new keys, and of the pod's address. After
// that the pod ends, so that the Workflow's status can give the reason.
const mostRefusals = 8

// Send returns once the ticket's file is at home. It waits while home or the agent is away.
func (s Sender) Send(ctx context.Context, ticket string) error {
	t, err := ReadTicket(ticket)
	if err != nil {
		return err
	}
	file, size, err := s.open(t.File)
	if err != nil {
		return err
	}
	defer func() { _ = file.Close() }() // It was only read.
	if largest := min(t.Largest, largestFile); size > largest {
		return fmt.Errorf("%w %s: it has %d bytes, and may have %d", ErrPermanent, t.File, size, largest)
	}
	for pause, refusals := s.Pause, 0; ; pause = min(2*pause, 32*s.Pause) {
		err := s.try(ctx, ticket, t, io.NewSectionReader(file, 0, size))
		if errors.Is(err, errRefused) {
			refusals++
		}
		if err == nil || errors.Is(err, ErrPermanent) || refusals == mostRefusals {
			return err
		}
		s.Log.Warn("waiting to extract", "file", t.File, "home", t.Home, "error", err)
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(pause):
		}
	}
}

// open follows only links that stay within the volume, and is not held up by a FIFO.
func (s Sender) open(name string) (*os.File, int64, error) {
	root, err := os.OpenRoot(s.Volume)
	if err != nil {
		return nil, 0, err
	}
	defer func() { _ = root.Close() }() // It was only read.
	file, err := root.OpenFile(name, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if errors.Is(err, syscall.EIO) {
		return nil, 0, err
	} else if err != nil {
		return nil, 0, fmt.Errorf("%w %s: %w. The jobs must leave a regular file there, within the volume", ErrPermanent, name, errors.Unwrap(err))
	}
	info, err := file.Stat()
	if err == nil && !info.Mode().IsRegular() {
		err = fmt.Errorf("%w %s: it is not a regular file. Have a job pack it into one", ErrPermanent, name)
	}
	if err != nil {
		return nil, 0, errors.Join(err, file.Close())
	}
	return file, info.Size(), nil
}

// toAgent uses no proxy. It holds the file back until the agent asks for it, so
// that a refusal is read and not lost in a reset connection.
var toAgent = &http.Client{Transport: &http.Transport{ExpectContinueTimeout: time.Hour, DisableKeepAlives: true}}

func (s Sender) try(ctx context.Context, ticket string, t Ticket, file *io.SectionReader) error {
	request, err := http.NewRequestWithContext(ctx, http.MethodPut, "http://"+s.Agent+relayPath, http.NoBody)
	if err != nil {
		return err
	}
	request.Header.Set(ticketHeader, ticket)
	request.Header.Set(podHeader, s.Pod)
	if file.Size() > 0 {
		request.Body, request.ContentLength = io.NopCloser(file), file.Size()
		request.Header.Set("Expect", "100-continue")
	}
	answer, err := toAgent.Do(request)
	if err != nil {
		return err
	}
	defer func() { _ = answer.Body.Close() }()               // It was only read.
	text, _ := io.ReadAll(io.LimitReader(answer.Body, 1024)) // The status says enough.
	reason := strings.TrimSpace(string(text))
	switch answer.StatusCode {
	case http.StatusNoContent:
		return nil
	case http.StatusForbidden:
		return fmt.Errorf("%w: %s", errRefused, reason)
	case http.StatusUnprocessableEntity:
		return fmt.Errorf("%w %s to %s: %s", ErrPermanent, t.File, t.Path, reason)
	}
	return fmt.Errorf("%s: %s", answer.Status, reason)
}
