package agent_test

import (
	"math"
	"os"
	"testing"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/dataplane/s3backend"
	"github.com/sluice-storage/sluice/internal/bucketkeys"
	"github.com/sluice-storage/sluice/internal/objectstore"
	"github.com/sluice-storage/sluice/internal/s3test"
)

func TestACaretakerRebuildsFromABucketAndEveryRequestIsAccounted(t *testing.T) {
	t.Parallel()
	server := s3test.Start(t)
	place := api.Bucket{Endpoint: server.Endpoint, Name: s3test.Bucket}
	credentials := objectstore.Keys{ID: s3test.AccessKeyID, Secret: s3test.SecretAccessKey}
	publish(t, "s3", credentials)

	nodes := newNodes(t, 2, 0)
	a, b, v := nodes[0], nodes[1], newVolume(t, nodes[0])
	must(t, a.use(v), a.write(v, "a"), a.leave(v))
	id, err := s3backend.Ensure(t.Context(), bucketkeys.Bucket(place, credentials), v.name, 8<<20, false)
	must(t, err)
	readsBefore, writesBefore, _ := server.Requests()
	v.edit(func(p *api.VolumePlacement) {
		p.Spec.Replicas = append(p.Spec.Replicas, api.ReplicaLocation{Backend: "s3", S3: &api.BucketReplica{Bucket: place}, Cost: api.Prices{Read: 1e6, Write: 5e6}})
	})
	v.editStatus(func(s *api.VolumePlacementStatus) { s.Images = append(s.Images, api.Image{Backend: "s3", ID: id}) })
	bucket := &node{name: "s3"}
	v.awaitDetachedWith(a, bucket)

	a.stop()
	must(t, os.Remove(a.image(v)))
	v.addReplica(b)
	v.edit(func(p *api.VolumePlacement) {
		p.Spec.Replicas[0].Retiring = true
		metav1.SetMetaDataAnnotation(&p.ObjectMeta, api.CaretakerAnnotation, b.name)
	})
	v.awaitDetachedWith(bucket, b)
	if !b.imageHolds(v, "a") {
		t.Error("the new image lacks the data")
	}

	eventually(t, "the account agrees with the server's log", func() bool {
		reads, writes, _ := server.Requests()
		reads, writes = reads-readsBefore, writes-writesBefore
		usage := v.get().Status.Usage
		for _, r := range usage.Replicas {
			if r.Backend == "s3" {
				return r.Reads == reads && r.Writes == writes && r.StoredBytes > 0 && math.Round(usage.RequestCost) == float64(reads+5*writes)
			}
		}
		return false
	})
}
