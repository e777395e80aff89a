//go:build cluster

package moves

import (
	"testing"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/s3test"
	h "github.com/sluice-storage/sluice/test/internal/harness"
)

// No pod has the volume, and no disk has its data, so a maintenance attach makes the copy.
func TestBucketDrainsWhileDetached(t *testing.T) {
	t.Parallel()
	s3 := s3test.Start(t)
	bucket := h.NewS3Backend(t, api.Bucket{Endpoint: h.Expose(t, s3.Endpoint), Name: s3test.Bucket}, s3test.AccessKeyID, s3test.SecretAccessKey, "{"+rates+"}")
	bucket.Await(t, h.True(api.ConditionReady))
	disk := newBackend(t, h.Node1, h.Node1.Folder(t), true)
	volume := h.NewNamespace(t).Volume("data", "{size: 8Mi, volumeMode: Block, replicas: {min: 1, max: 1}}", []h.Backend{bucket, disk})
	writer := volume.Pod("writer", h.Node2)
	sum := writer.Fill(4)
	writer.Delete()
	volume.AwaitDetached()

	setDrain(t, bucket, true)
	setDrain(t, disk, false)
	bucket.Await(t, h.True(api.ConditionDrained))
	if left := s3.StoredBytes(bucket.Name + "/replicas"); left > 0 {
		t.Errorf("%d bytes are left in the bucket", left)
	}
	volume.Pod("reader", h.Node2).Expect(4, sum)
}
