package wire

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"reflect"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/sluice-storage/sluice/dataplane/geometry"
	"github.com/sluice-storage/sluice/internal/policy/scheduler"
	"github.com/sluice-storage/sluice/internal/testcerts"
)

// echo answers each request with its payload.
type echo struct{ receiver Receiver }

func (e echo) Send(r Request) { e.receiver.Receive(Reply{Tag: r.Tag, Data: r.Buffer}) }
func (echo) Close()           {}

type inbox chan Reply

func (i inbox) Receive(r Reply) { i <- r }

type testServer struct {
	address     string
	ca          *testcerts.CA
	credentials Credentials
	hellos      atomic.Int32
}

func startServer(t testing.TB, changes ...func(*testServer)) *testServer {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	s := &testServer{address: listener.Addr().String(), ca: testcerts.NewCA(t)}
	s.credentials = Credentials{Shared: s.ca.Issue(PeerName, s.ca)}
	for _, change := range changes {
		change(s)
	}
	ctx, cancel := context.WithCancel(context.Background())
	var done sync.WaitGroup
	done.Go(func() {
		Serve(ctx, listener, s.credentials, func(h Hello, r Receiver) Conn {
			s.hellos.Add(1)
			if h.Epoch == 0 {
				r.Receive(Refuse(ConnectionTag, &Error{Code: Stale, Message: "too old"}))
			} else {
				r.Receive(Reply{Tag: ConnectionTag, Data: bufferOf([]byte(h.Volume))})
			}
			return echo{r}
		}, slog.New(slog.DiscardHandler))
	})
	t.Cleanup(func() { cancel(); done.Wait() })
	return s
}

func (s *testServer) dial(t testing.TB, credentials Credentials, epoch uint64) (*Client, inbox) {
	replies := make(inbox, 1024)
	c := Dial(s.address, credentials, Hello{Volume: "db", Epoch: epoch}, replies)
	t.Cleanup(func() { c.Close(); c.Wait() })
	return c, replies
}

func (s *testServer) connect(t testing.TB) (*Client, inbox) {
	c, replies := s.dial(t, s.credentials, 1)
	if r := <-replies; r.Code != OK || string(r.Bytes()) != "db" {
		t.Fatalf("the welcome: %d %q", r.Code, r.Bytes())
	}
	return c, replies
}

func TestPipelinedFramesArriveWhole(t *testing.T) {
	c, replies := startServer(t).connect(t)
	var sent [][]byte
	for range 10 {
		for _, size := range []int{0, 1, 4096, recordSize - requestHeaderSize, recordSize, 3*recordSize + 5, maxRequestPayload} {
			sent = append(sent, bytes.Repeat([]byte{byte(len(sent))}, size))
			c.Send(Request{Op: OpWrite, Tag: Tag(len(sent)), Payload: sent[len(sent)-1]})
		}
	}
	for i, want := range sent {
		if r := <-replies; r.Tag != Tag(i+1) || !bytes.Equal(r.Bytes(), want) {
			t.Fatalf("reply %d has tag %d and %d bytes", i+1, r.Tag, len(r.Bytes()))
		}
	}
}

func TestRefusalReachesTheEngine(t *testing.T) {
	s := startServer(t)
	_, replies := s.dial(t, s.credentials, 0)
	if r := <-replies; r.Tag != ConnectionTag || *r.Err() != (Error{Code: Stale, Message: "too old"}) {
		t.Errorf("got %+v", r.Err())
	}
}

func TestOnlyAgentsOfOurCAAreHeard(t *testing.T) {
	s := startServer(t)
	other := testcerts.NewCA(t)
	for name, credentials := range map[string]string{
		"a client of another CA":   other.Issue(PeerName, s.ca),
		"a server of another CA":   s.ca.Issue(PeerName, other),
		"a client of another name": s.ca.Issue("webhook.sluice", s.ca),
		"no files":                 t.TempDir(),
	} {
		if _, replies := s.dial(t, Credentials{Shared: credentials}, 1); (<-replies).Code != Failed {
			t.Errorf("%s was let in", name)
		}
	}
	conn := s.raw(t, func(c *tls.Config) { c.Certificates = nil })
	_, _ = conn.Write(frame(Hello{Epoch: 1}.request())) // It may have been dropped already.
	wantDropped(t, conn)
	if s.hellos.Load() != 0 {
		t.Error("a stranger's hello was heard")
	}
	s.connect(t)
}

func (s *testServer) raw(t *testing.T, change func(*tls.Config)) *tls.Conn {
	config, err := s.credentials.speaking(protocol)
	if err != nil {
		t.Fatal(err)
	}
	change(config)
	conn, err := tls.Dial("tcp", s.address, config)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	return conn
}

func frame(r Request) []byte { return append(appendRequestHeader(nil, &r), r.Payload...) }

func wantDropped(t *testing.T, conn net.Conn) {
	t.Helper()
	if err := conn.SetDeadline(time.Now().Add(time.Minute)); err != nil {
		t.Fatal(err)
	}
	if _, err := io.Copy(io.Discard, conn); errors.Is(err, os.ErrDeadlineExceeded) {
		t.Error("the connection was kept")
	}
}

func TestBadFramesDropOnlyTheirConnection(t *testing.T) {
	s := startServer(t)
	good, replies := s.connect(t)
	hello := frame(Hello{Epoch: 1}.request())
	huge := frame(Request{Op: OpWrite, Tag: 1})
	le.PutUint32(huge[4:], maxRequestPayload+1)
	for name, input := range map[string][]byte{
		"a frame past the limit": append(bytes.Clone(hello), huge...),
		"no hello":               frame(Request{Op: OpRead, Tag: 1}),
		"a malformed hello":      frame(Request{Op: OpHello, Payload: []byte("{")}),
		"a second hello":         append(bytes.Clone(hello), hello...),
	} {
		t.Run(name, func(t *testing.T) {
			conn := s.raw(t, func(*tls.Config) {})
			if _, err := conn.Write(input); err != nil {
				t.Fatal(err)
			}
			wantDropped(t, conn)
			good.Send(Request{Op: OpPing, Tag: 1})
			if r := <-replies; r.Code != OK {
				t.Errorf("the other connection: %v", r.Err())
			}
		})
	}
}

// Neighbouring releases talk to each other, so these bytes never change.
func TestVersion1Bytes(t *testing.T) {
	request := Request{Op: OpWrite, Flags: Prepaid, Tag: 2, Length: 3, Offset: 4, Generation: 5, Payload: []byte("abc")}
	reply := Refuse(7, &Error{Code: NoSpace, Message: "no"})
	welcome := Welcome{ID: "a", Size: 2, Region: 1, Generations: []geometry.Generation{geometry.Blank, 1}}
	for _, c := range [][2]string{
		{hex.EncodeToString(frame(request)), "0401000003000000020000000300000004000000000000000500000000000000616263"},
		{hex.EncodeToString(appendReplyHeader(nil, &reply)), "050000000200000007000000"},
		{hex.EncodeToString(frame(Request{Op: OpPing, Pressure: scheduler.Pressure{Floor: 6, Latency: 7}})[:4]), "02000607"},
		{hex.EncodeToString(appendReplyHeader(nil, &Reply{Squeezed: true})[:4]), "00010000"},
		{string(Hello{Backend: "b", Volume: "v", Epoch: 3}.request().Payload), `{"backend":"b","volume":"v","epoch":3}`},
		{string(Hello{Epoch: 3, WriteEpoch: 2}.request().Payload), `{"backend":"","volume":"","epoch":3,"writeEpoch":2}`},
		{string(Hello{WriteEpoch: 2, Read: "a"}.request().Payload), `{"backend":"","volume":"","epoch":0,"writeEpoch":2,"read":"a"}`},
		{string(Share{Rates: scheduler.Rates{BytesPerSecond: 1, IOPS: 2}, Soft: true, Weight: 3}.Encode()), `{"bytesPerSecond":1,"iops":2,"soft":true,"weight":3}`},
		{hex.EncodeToString(Report{Slow: true, Rates: scheduler.Rates{BytesPerSecond: 1, IOPS: 2}}.Encode().Bytes), "0201000000000000000200000000000000"},
		{string(welcome.Encode().Bytes), "\x1c\x00\x00\x00" + `{"id":"a","size":2,"zone":1}` + "BLANK\x00\x00\x00\x01\x00\x00\x00\x00\x00\x00\x00"},
	} {
		if c[0] != c[1] {
			t.Errorf("got %q, want %q", c[0], c[1])
		}
	}
}

func FuzzFrames(f *testing.F) {
	f.Add(frame(Hello{Volume: "db", Epoch: 1, WriteEpoch: 1}.request()))
	f.Add(frame(Hello{Volume: "db", WriteEpoch: 1, Read: "a"}.request()))
	f.Add(frame(Request{Op: OpWrite, Tag: 9, Length: 3, Payload: []byte("abc")}))
	f.Fuzz(func(t *testing.T, input []byte) {
		if r, err := (&frameReader{in: bytes.NewReader(input)}).request(); err == nil {
			if again := frame(r); !bytes.Equal(again[4:], input[4:len(again)]) {
				t.Fatalf("%x was read as %x", input, again)
			}
			_, _ = decodeHello(r)
		}
		if r, err := (&frameReader{in: bytes.NewReader(input)}).reply(); err == nil {
			if again := append(appendReplyHeader(nil, &r), r.Bytes()...); !bytes.Equal(again[4:], input[4:len(again)]) {
				t.Fatalf("%x was read as %x", input, again)
			}
		}
	})
}

func FuzzPayloads(f *testing.F) {
	f.Add(Welcome{ID: "a", Size: 2, Region: 1, Generations: []geometry.Generation{3, 4}}.Encode().Bytes)
	f.Add(Share{Rates: scheduler.Rates{IOPS: 1}}.Encode())
	f.Add(Digest{Bad: true}.Encode().Bytes)
	f.Fuzz(func(t *testing.T, input []byte) {
		if w, err := DecodeWelcome(input); err == nil {
			if again, err := DecodeWelcome(w.Encode().Bytes); err != nil || !reflect.DeepEqual(w, again) {
				t.Fatalf("%+v became %+v: %v", w, again, err)
			}
		}
		if s, err := DecodeShare(input); err == nil {
			if again, err := DecodeShare(s.Encode()); err != nil || s != again {
				t.Fatalf("%+v became %+v: %v", s, again, err)
			}
		}
		if r := DecodeReport(input); r != DecodeReport(r.Encode().Bytes) {
			t.Fatalf("%+v does not come back the same", r)
		}
		if d, err := DecodeDigest(input); err == nil && !bytes.HasPrefix(input, d.Sum[:]) {
			t.Fatalf("%x was read as %+v", input, d)
		}
	})
}

// BenchmarkRoundTrip carries 4 KiB out, as a write does, and back, as a read does.
// Before Go 1.27, crypto/tls allocates each time that it reads from the socket.
func BenchmarkRoundTrip(b *testing.B) {
	for _, depth := range []Tag{1, 32} {
		b.Run(fmt.Sprint("depth-", depth), func(b *testing.B) {
			c, replies := startServer(b).connect(b)
			payload := make([]byte, 4096)
			for tag := range depth {
				c.Send(Request{Op: OpWrite, Tag: 1 + tag, Payload: payload})
			}
			b.ReportAllocs()
			for b.Loop() {
				r := <-replies
				r.Data.Release()
				c.Send(Request{Op: OpWrite, Tag: r.Tag, Payload: payload})
			}
		})
	}
}
