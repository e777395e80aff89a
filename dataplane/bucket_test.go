package dataplane

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/sluice-storage/sluice/dataplane/engine"
	"github.com/sluice-storage/sluice/dataplane/s3backend"
	"github.com/sluice-storage/sluice/internal/objectstore"
	"github.com/sluice-storage/sluice/internal/policy/lineage"
	"github.com/sluice-storage/sluice/internal/policy/scheduler"
	"github.com/sluice-storage/sluice/internal/s3test"
)

const bucketBackend = "s3"

// addBucket gives the volume a replica on a real S3 server, which is not yet a member.
func (r *rig) addBucket() (*s3test.Server, lineage.Member) {
	server := s3test.Start(r.t)
	r.bucket = &objectstore.Config{Endpoint: server.Endpoint, Bucket: s3test.Bucket, Prefix: "sluice", Keys: objectstore.Keys{
		ID: s3test.AccessKeyID, Secret: s3test.SecretAccessKey,
	}}
	id, err := s3backend.Ensure(r.t.Context(), *r.bucket, testVolume, testSize, false)
	check(r.t, err)
	return server, lineage.Member{Backend: bucketBackend, ID: id}
}

func (n *rigNode) bucketStatus() engine.ReplicaStatus {
	s, _ := n.Status(testVolume)
	return s.Replicas[slices.IndexFunc(s.Replicas, func(r engine.ReplicaStatus) bool { return r.Backend == bucketBackend })]
}

func TestVolumeOutlivesItsDiskInABucket(t *testing.T) {
	r := newRig(t, 1)
	r.provision()
	n := r.nodes[0]
	device := r.attach(n)
	r.io(device, "write -P 1 0 38M", "flush")

	server, _ := r.addBucket()
	reads, writes, _ := server.Requests()
	check(t, n.Update(testVolume, r.epoch, r.settings()))
	r.await("the bucket's joining", func() bool { return len(r.inSync()) == 2 })
	r.io(device, "write -P 2 512 1536", "write -z -u 1M 31M", "write -P 3 39M 1M", "flush")
	// 8 MiB are left. However they lie in segments, those may take half as much again, and one more segment.
	r.await("the return of the discarded space", func() bool { return server.StoredBytes("sluice") < 21<<20 })
	r.await("counts that match the server's", func() bool {
		s, stored := n.bucketStatus(), server.StoredBytes("sluice")
		allReads, allWrites, _ := server.Requests()
		return s.Reads == allReads-reads && s.Writes == allWrites-writes && s.StoredBytes == stored
	})
	check(t, n.Detach(t.Context(), testVolume))
	r.attach(n)
	if s, _ := n.Status(testVolume); s.Repairing {
		t.Error("a volume that was detached cleanly needs repair")
	}
	check(t, n.Detach(t.Context(), testVolume))

	check(t, n.RemoveReplica(n.backend.Name, testVolume, true))
	r.io(r.attach(n), "read -P 1 0 512", "read -P 2 512 1536", "read -P 1 2k 1022k", "read -P 0 1M 31M",
		"read -P 1 32M 6M", "read -P 0 38M 1M", "read -P 3 39M 1M")
	if members := r.inSync(); len(members) != 1 || members[0].Backend != bucketBackend {
		t.Errorf("the set is %v", members)
	}
}

func TestBucketAloneFencesAndResumesUntold(t *testing.T) {
	r := newRig(t, 2)
	_, member := r.addBucket()
	r.members, r.diskless = []lineage.Member{member}, true
	first, second := r.nodes[0], r.nodes[1]
	var log bytes.Buffer
	old := r.attach(first)
	r.io(old, "write -P 1 0 1M", "flush")

	// Settings without credentials keep the ones in use, across a restart too.
	credentials := r.bucket.Keys
	r.bucket.Keys = objectstore.Keys{}
	check(t, first.Update(testVolume, r.epoch, r.settings()))
	r.stop(first)
	first.config.Log = slog.New(slog.NewTextHandler(&log, &slog.HandlerOptions{Level: slog.LevelDebug}))
	r.start(first)
	r.io(old, "write -P 2 4k 4k", "flush", "read -P 1 0 4k")

	r.bucket.Keys = objectstore.Keys{ID: credentials.ID, Secret: credentials.Secret + "x"}
	check(t, first.Update(testVolume, r.epoch, r.settings()))
	done := make(chan error)
	go func() { done <- tryIO(old, "read -P 1 8k 4k") }()
	r.await("the refusal", func() bool { return strings.Contains(first.bucketStatus().Reason, objectstore.ErrDenied.Error()) })
	r.bucket.Keys = credentials
	check(t, first.Update(testVolume, r.epoch, r.settings()))
	check(t, <-done)

	current := r.attach(second)
	if tryIO(old, "write -P 9 0 8k", "flush") == nil {
		t.Error("the old device completed a flush")
	}
	if s, _ := first.Status(testVolume); s.Phase != engine.Deposed {
		t.Errorf("the old engine is %s", s.Phase)
	}
	r.io(current, "read -P 1 0 4k", "read -P 2 4k 4k")

	check(t, first.Detach(t.Context(), testVolume))
	r.stop(first)
	check(t, filepath.WalkDir(first.config.StateDir, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() {
			var data []byte
			data, err = os.ReadFile(path)
			log.Write(data)
		}
		return err
	}))
	if strings.Contains(log.String(), s3test.SecretAccessKey) || strings.Contains(log.String(), s3test.AccessKeyID) {
		t.Errorf("the log or the state folder holds a secret:\n%s", &log)
	}
}

func TestCredentialsDoNotPrint(t *testing.T) {
	b := objectstore.Config{Keys: objectstore.Keys{ID: "secret-1", Secret: "secret-2", Token: "secret-3"}}
	var out bytes.Buffer
	_, _ = fmt.Fprintf(&out, "%v %+v %#v %s %q", b, &b, b, b.Keys, b.Keys)
	check(t, json.NewEncoder(&out).Encode([]any{Replica{Bucket: &b}, b.Keys}))
	slog.New(slog.NewTextHandler(&out, nil)).Info("", "bucket", b, "credentials", b.Keys)
	slog.New(slog.NewJSONHandler(&out, nil)).Info("", "bucket", b, "credentials", b.Keys)
	if strings.Contains(out.String(), "secret-") {
		t.Error(&out)
	}
}

func TestOversizedCredentialsAreRefused(t *testing.T) {
	b := objectstore.Config{Keys: objectstore.Keys{Token: strings.Repeat("x", maxSavedBuckets)}}
	if _, err := bucketsOf(Settings{Replicas: []Replica{{Bucket: &b}}}, nil, nil); err == nil {
		t.Error("credentials that leave the engine no room for its state were taken")
	}
}

// A device's state outlives an upgrade, and so does the list of backends.
func TestSavedFormats(t *testing.T) {
	b := objectstore.Config{Endpoint: "e", Region: "r", Bucket: "b", Prefix: "p", Keys: objectstore.Keys{ID: "i", Secret: "s", Token: "t"}}
	rates := scheduler.Rates{BytesPerSecond: 1, IOPS: 2}
	buckets, err := bucketsOf(Settings{Replicas: []Replica{{Backend: "s3", Bucket: &b, Rates: rates}}}, nil, nil)
	check(t, err)
	schedule := Schedule{BytesPerSecond: 3, MaxShare: 1, Measured: scheduler.Costs{Read: rates, Flush: 4}, PooledShare: new(0.5)}
	got, err := json.Marshal([]any{buckets["s3"], savedBackend{Backend{Name: "n", Path: "p", ID: "i"}, schedule}})
	check(t, err)
	const bucket = `{"endpoint":"e","region":"r","bucket":"b","prefix":"p","keys":{"id":"i","secret":"s","token":"t"},"rates":{"bytesPerSecond":1,"iops":2}}`
	if want := `[` + bucket + `,{"name":"n","path":"p","id":"i","schedule":{"bytesPerSecond":3,"iops":0,"minShare":0,"maxShare":1,"measured":{"read":{"bytesPerSecond":1,"iops":2},"write":{},"flush":4}}}]`; string(got) != want {
		t.Errorf("got %s", got)
	}
	var read savedBucket
	if check(t, json.Unmarshal([]byte(bucket), &read)); read.config() != b {
		t.Errorf("it is read as %+v", read.config())
	}
}
