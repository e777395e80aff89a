package extract

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"
	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/sluice-storage/sluice/internal/objectstore"
	"github.com/sluice-storage/sluice/internal/s3test"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// rig is a volume, an agent, and a real S3 server behind a link that a test can break.
type rig struct {
	*testing.T
	pod  Sender
	home *s3test.Server
	// commits counts the writes of an object that the server has taken.
	commits atomic.Int64
	// before is called with each request to home, and cuts the link by returning false.
	before  atomic.Pointer[func(*http.Request) bool]
	handled chan struct{}
}

func newRig(t *testing.T) *rig {
	t.Parallel()
	quiet := slog.New(slog.DiscardHandler)
	r := &rig{T: t, home: s3test.Start(t), handled: make(chan struct{}, 1000)}
	target, err := url.Parse(r.home.Endpoint)
	must(t, err)
	proxy := httputil.NewSingleHostReverseProxy(target)
	proxy.ModifyResponse = func(answer *http.Response) error {
		if commits(answer.Request) && answer.StatusCode == http.StatusOK {
			r.commits.Add(1)
		}
		return nil
	}
	link := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		if before := r.before.Load(); before != nil && !(*before)(request) {
			panic(http.ErrAbortHandler)
		}
		proxy.ServeHTTP(w, request)
	}))
	t.Cleanup(link.Close)
	relay := &Relay{Cluster: objects{}, Node: "here", Log: quiet, Home: func(name string) (objectstore.Config, error) {
		keys := objectstore.Keys{ID: s3test.AccessKeyID, Secret: s3test.SecretAccessKey}
		if name == "locked" {
			return objectstore.Config{Endpoint: link.URL, Bucket: s3test.Bucket, Keys: objectstore.Keys{ID: s3test.AccessKeyID, Secret: "wrong"}}, nil
		} else if name != "lab" {
			return objectstore.Config{}, errors.New("unknown")
		}
		return objectstore.Config{Endpoint: link.URL, Bucket: s3test.Bucket, Prefix: "team/", Keys: keys}, nil
	}}
	mux := http.NewServeMux()
	mux.HandleFunc(Route, func(w http.ResponseWriter, request *http.Request) {
		relay.ServeHTTP(w, request)
		r.handled <- struct{}{}
	})
	agent := httptest.NewServer(mux)
	t.Cleanup(agent.Close)
	r.pod = Sender{Pod: "own", Volume: t.TempDir(), Agent: agent.Listener.Addr().String(), Pause: time.Millisecond, Log: quiet}
	return r
}

// objects is the node "here", and pods that differ from "own" as their names say.
type objects struct{ client.Reader }

func (objects) Get(_ context.Context, key client.ObjectKey, object client.Object, _ ...client.GetOption) error {
	pod, isPod := object.(*corev1.Pod)
	if !isPod {
		object.(*corev1.Node).Status.NodeInfo.BootID = "first"
		return nil
	}
	if key.Name == "gone" {
		return apierrors.NewNotFound(corev1.Resource("pods"), key.Name)
	}
	pod.Labels, pod.Spec.NodeName = map[string]string{batchv1.JobNameLabel: "job"}, "here"
	pod.Status.PodIPs = []corev1.PodIP{{IP: "127.0.0.1"}}
	switch key.Name {
	case "deleted":
		pod.DeletionTimestamp = new(metav1.Now())
	case "of-another-job":
		pod.Labels = nil
	case "on-another-node":
		pod.Spec.NodeName = "there"
	case "at-another-address":
		pod.Status.PodIPs[0].IP = "127.0.0.2"
	}
	return nil
}

func commits(r *http.Request) bool {
	inParts := r.URL.Query().Has("uploadId")
	return r.Method == http.MethodPut && !inParts || r.Method == http.MethodPost && inParts
}

func (r *rig) write(name string, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(size)}).Read(data)
	must(r, os.WriteFile(filepath.Join(r.pod.Volume, name), data, 0o600))
	return data
}

func ticketFor(file string) Ticket {
	return Ticket{ID: NewID("run/0/"+file, 9), Namespace: "team", Job: "job", Boot: "first", File: file, Home: "lab", Path: "out/" + file, Largest: 1 << 30, Expires: time.Now().Add(time.Hour)}
}

func (r *rig) sign(t Ticket) string {
	text, err := t.Sign(s3test.SecretAccessKey)
	must(r, err)
	return text
}

func (r *rig) send(t Ticket) error { return r.pod.Send(r.Context(), r.sign(t)) }

func (r *rig) expect(file string, want []byte, commits int64) {
	r.Helper()
	got, err := os.ReadFile(filepath.Join(r.home.Dir, "team/out", file))
	must(r, err)
	if !bytes.Equal(got, want) || r.commits.Load() != commits {
		r.Fatalf("home has %d bytes of %s after %d writes, want the %d that were sent after %d", len(got), file, r.commits.Load(), len(want), commits)
	}
}

func TestAFileArrivesOnce(t *testing.T) {
	r := newRig(t)
	for i, size := range []int{0, 1000, smallestPart + 1} {
		name := fmt.Sprintf("a b?%%41#$(X)é-%d", size)
		first := r.write(name, size)
		must(t, r.send(ticketFor(name)))
		second := r.write(name, size+1)
		must(t, r.send(ticketFor(name)))
		r.expect(name, first, int64(2*i+1))

		later := ticketFor(name)
		later.ID = "another run"
		must(t, r.send(later))
		r.expect(name, second, int64(2*i+2))
	}
}

func TestLaterDataReplacesEarlierAndNeverTheReverse(t *testing.T) {
	r := newRig(t)
	var want []byte
	var writes int64
	for size, attempt := range []struct {
		id      ID
		written bool
	}{{"run", true}, {NewID("run", 9), true}, {NewID("run", 10), true}, {NewID("run", 9), false}, {"run", false}, {NewID("other", 1), true}} {
		data, ticket := r.write("file", size), ticketFor("file")
		ticket.ID = attempt.id
		if must(t, r.send(ticket)); attempt.written {
			want, writes = data, writes+1
		}
		r.expect("file", want, writes)
	}
}

func TestOfTwoAttemptsThatRaceOneIsWritten(t *testing.T) {
	for _, size := range []int{1000, smallestPart + 1} {
		t.Run(fmt.Sprint(size), func(t *testing.T) {
			r := newRig(t)
			data := r.write("file", size)
			// The first to come to its write is held there until the other has finished.
			var held atomic.Bool
			finished := make(chan struct{}, 2)
			r.before.Store(new(func(request *http.Request) bool {
				if commits(request) && !held.Swap(true) {
					<-finished
				}
				return true
			}))
			var attempts errgroup.Group
			for range 2 {
				attempts.Go(func() error {
					defer func() { finished <- struct{}{} }()
					return r.send(ticketFor("file"))
				})
			}
			must(t, attempts.Wait())
			r.expect("file", data, 1)
		})
	}
}

func TestExtractionWaitsForHome(t *testing.T) {
	r := newRig(t)
	data := r.write("file", 1000)
	var tries atomic.Int64
	r.before.Store(new(func(*http.Request) bool { return tries.Add(1) > 2*mostRefusals }))
	must(t, r.send(ticketFor("file")))
	r.expect("file", data, 1)
}

func TestAPodThatDiesLeavesNothing(t *testing.T) {
	r := newRig(t)
	for _, size := range []int{1000, smallestPart + 1000} {
		pod, err := net.Dial("tcp", r.pod.Agent)
		must(t, err)
		_, err = fmt.Fprintf(pod, "%s HTTP/1.1\r\nHost: agent\r\nSluice-Pod: own\r\n%s: %s\r\nContent-Length: %d\r\n\r\n%s",
			Route, ticketHeader, r.sign(ticketFor("file")), size, make([]byte, size-1))
		must(t, errors.Join(err, pod.Close()))
		<-r.handled
		if stored := r.home.StoredBytes(""); stored != 0 || r.commits.Load() != 0 {
			t.Errorf("home has %d bytes, from %d writes, of a file of %d that was cut short", stored, r.commits.Load(), size)
		}
	}
}

func TestOnlyARegularFileOfTheVolumeIsSent(t *testing.T) {
	r := newRig(t)
	outside := filepath.Join(t.TempDir(), "private")
	relative, err := filepath.Rel(r.pod.Volume, outside)
	in := func(name string) string { return filepath.Join(r.pod.Volume, name) }
	data := r.write("real", 10)
	r.write("sparse", 0)
	must(t, errors.Join(err, os.WriteFile(outside, data, 0o600),
		os.Symlink(outside, in("absolute")), os.Symlink(relative, in("climbing")), os.Symlink(filepath.Dir(relative), in("through")),
		os.Symlink("loop", in("loop")), os.Symlink("real", in("inside")), os.Mkdir(in("folder"), 0o700),
		syscall.Mkfifo(in("fifo"), 0o600), os.Truncate(in("sparse"), 1<<30+1)))
	for _, name := range []string{"missing", "absolute", "climbing", "through/private", "loop", "folder", "fifo", "sparse", relative, outside} {
		if err := r.send(ticketFor(name)); !errors.Is(err, ErrPermanent) || !strings.Contains(err.Error(), name) {
			t.Errorf("sending %s gave %v", name, err)
		}
	}
	must(t, r.send(ticketFor("inside")))
	r.expect("inside", data, 1)

	below := ticketFor("real")
	below.Path = "out/inside/real"
	if err := r.send(below); !errors.Is(err, ErrPermanent) {
		t.Errorf("a path that the server cannot have gave %v", err)
	}
}

func TestTheAgentChecksTickets(t *testing.T) {
	r := newRig(t)
	r.write("file", 10)
	edited := func(edit func(*Ticket)) string {
		ticket := ticketFor("file")
		edit(&ticket)
		return r.sign(ticket)
	}
	good, moved := r.sign(ticketFor("file")), edited(func(t *Ticket) { t.Path = "elsewhere" })
	unkeyed, err := Ticket{File: "file", Home: "unknown", Largest: 10}.Sign("")
	must(t, err)
	for name, ticket := range map[string]string{
		"expired":         edited(func(t *Ticket) { t.Expires = time.Now().Add(-time.Second) }),
		"unknown home":    unkeyed,
		"of another boot": edited(func(t *Ticket) { t.Boot = "earlier" }),
		"edited":          moved[:strings.LastIndex(moved, ".")] + good[strings.LastIndex(good, "."):],
		"unsigned":        good[:strings.LastIndex(good, ".")],
	} {
		if err := r.pod.Send(t.Context(), ticket); !errors.Is(err, errRefused) {
			t.Errorf("a ticket that is %s gave %v", name, err)
		}
	}
	for _, name := range []string{"", "gone", "deleted", "of-another-job", "on-another-node", "at-another-address"} {
		other := r.pod
		other.Pod = name
		if err := other.Send(t.Context(), good); !errors.Is(err, errRefused) {
			t.Errorf("a good ticket from the pod %q gave %v", name, err)
		}
	}
	tooLong := io.NewSectionReader(strings.NewReader("12"), 0, 2)
	if err := r.pod.try(t.Context(), edited(func(t *Ticket) { t.Largest = 1 }), Ticket{}, tooLong); !errors.Is(err, ErrPermanent) {
		t.Errorf("a file that is longer than its ticket allows gave %v", err)
	}
	if reads, writes, _ := r.home.Requests(); reads+writes != 0 {
		t.Errorf("home got %d reads and %d writes", reads, writes)
	}
}

func TestAHomeThatDeniesTheKeysEndsThePod(t *testing.T) {
	r := newRig(t)
	r.write("file", 10)
	ticket := ticketFor("file")
	ticket.Home = "locked"
	text, err := ticket.Sign("wrong")
	must(t, err)
	if err := r.pod.Send(t.Context(), text); !errors.Is(err, errRefused) || !strings.Contains(err.Error(), "HomeServer locked answers") {
		t.Errorf("got %v", err)
	}
}

// Jobs outlive an upgrade, and their tickets with them.
func TestTheFirstFormatOfTicketIsRead(t *testing.T) {
	const text = "sluice1.eyJpZCI6InVpZC83LzAiLCJuYW1lc3BhY2UiOiJ0ZWFtIiwiam9iIjoiam9iIiwiYm9vdCI6ImZpcnN0IiwiZmlsZSI6Im91dC50eHQiLCJob21lIjoibGFiIiwicGF0aCI6InJlc3VsdHMvNy50eHQiLCJsYXJnZXN0IjoxMDI0LCJleHBpcmVzIjoiMjAyNi0wMS0wMlQwMzowNDowNVoifQ.qsMfInfyfOBEPfwjMHMxR3TfwskmSffAXT-qligVu80"
	want := Ticket{ID: "uid/7/0", Namespace: "team", Job: "job", Boot: "first", File: "out.txt", Home: "lab", Path: "results/7.txt", Largest: 1024, Expires: time.Date(2026, 1, 2, 3, 4, 5, 0, time.UTC)}
	if got, err := ReadTicket(text); err != nil || got != want || !signedWith(text, "secret") {
		t.Errorf("got %+v and %v, signed: %v", got, err, signedWith(text, "secret"))
	}
}
