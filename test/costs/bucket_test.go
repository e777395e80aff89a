//go:build cluster

package costs

import (
	"fmt"
	"math"
	"os"
	"strings"
	"testing"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/s3test"
	h "github.com/sluice-storage/sluice/test/internal/harness"
)

func TestDataIsReadBackFromS3WhenTheDiskIsLost(t *testing.T) {
	if !*soak {
		t.Parallel()
	}
	const mebibytes = 32
	s3 := startServer(t)
	node := h.Node2
	if h.Controller.Pods(t)[0].Spec.NodeName == string(node) {
		node = h.Node3
	}
	disk := node.NewBackend(t, node.Folder(t), "{"+statedRates+"}")
	backends := []h.Backend{disk, s3.backend(t, "cost: {read: 0.4}")}
	ns := h.NewNamespace(t)
	volume := ns.Volume("data", "{size: 128Mi}", backends)
	writer := volume.Pod("writer", node)
	writer.Fill(mebibytes)
	writer.Fio("--size=8M --rw=randwrite --bsrange=4k-64k --direct=1 --ioengine=libaio --iodepth=8 --fsync=32 --end_fsync=1")
	sum := writer.Sh("cksum </data/file")

	if *soak {
		node.Stop(t)
		writer.Abandon()
	} else {
		writer.Delete()
		volume.AwaitDetached()
	}
	h.Must(t, os.RemoveAll(node.Path(volume.ReplicaDir(disk))))
	reader := volume.Pod("reader", h.Node1)
	reader.Expect(mebibytes, sum)

	node.Start(t)
	ns.AwaitEvent(volume.Name, "ReplicaInSync", disk.Name)
	reader.Delete()
	volume.AwaitDetached()
	node.Exec(t, "e2fsck", "-fn", volume.Image(disk))

	ns.Empty()
	if left := s3.StoredBytes(backends[1].Name + "/replicas"); left > 0 {
		t.Errorf("the deleted volume has left %d bytes in the bucket", left)
	}
}

func TestAccountedRequestsMatchTheServersLog(t *testing.T) {
	t.Parallel()
	const readPrice, writePrice = 0.4, 5.0
	s3 := startServer(t)
	backend := s3.backend(t, fmt.Sprintf("cost: {read: %g, write: %g}", readPrice, writePrice))
	volume := h.NewNamespace(t).Volume("data", "{size: 32Mi, volumeMode: Block, replicas: {min: 1}}", []h.Backend{backend})
	// Making the replica and describing it are the controller's work, which is not accounted.
	requests := func() (reads, writes int64) {
		reads, writes, _ = s3.RequestsAbout(volume.ID())
		descriptionReads, descriptionWrites, _ := s3.RequestsAbout("description.json")
		return reads - descriptionReads, writes - descriptionWrites
	}
	readsBefore, writesBefore := requests()

	pod := volume.Pod("user", h.Node3)
	pod.Fill(32)
	job := pod.Fio("--rw=randrw --bs=4k --io_size=16M --direct=1 --ioengine=libaio --iodepth=8 --fsync=16 --end_fsync=1")
	usage := finalUsage(t, pod)
	reads, writes := requests()
	reads, writes = reads-readsBefore, writes-writesBefore

	t.Logf("fio made %d reads and %d writes of 4 KiB", job.Read.Bytes/4096, job.Write.Bytes/4096)
	for _, c := range []struct {
		what              string
		accounted, logged float64
	}{
		{"reads", float64(usage.Reads), float64(reads)},
		{"writes", float64(usage.Writes), float64(writes)},
		{"millionths of cost", usage.RequestCost * 1e6, readPrice*float64(reads) + writePrice*float64(writes)},
	} {
		t.Logf("%s: %.0f accounted, %.0f by the server's log", c.what, c.accounted, c.logged)
		if c.logged < 100 || math.Abs(c.accounted/c.logged-1) > 0.01 {
			t.Error("want at least 100, and the two within 1%")
		}
	}
}

func TestWrongCredentialsAndMissingBuckets(t *testing.T) {
	t.Parallel()
	const wrongKey = "not-the-secret-access-key"
	s3 := startServer(t)
	absent := s3.bucket
	absent.Name = "absent"
	denied := h.NewS3Backend(t, s3.bucket, s3test.AccessKeyID, wrongKey, "{}")
	missing := h.NewS3Backend(t, absent, s3test.AccessKeyID, s3test.SecretAccessKey, "{}")

	said := denied.Await(t, h.False(api.ConditionReady, api.ReasonBucketDenied)).Message + "\n" +
		missing.Await(t, h.False(api.ConditionReady, api.ReasonBucketMissing)).Message
	t.Log(said)
	events, err := h.TryKubectl("", "events", "--all-namespaces")
	h.Must(t, err)
	keys := []string{wrongKey, s3test.SecretAccessKey}
	for _, key := range keys {
		if strings.Contains(said+events+h.LogsAbout(keys), key) {
			t.Errorf("the key %s is in a condition, an event or a log", key)
		}
	}
}
