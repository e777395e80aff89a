package controllers

import (
	"testing"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/s3test"
)

func TestDataGoesToABucketOnlyByChoiceAndThenStays(t *testing.T) {
	const unasked = "s3 is in S3, and must be asked for"
	s3, w := s3test.Start(t), newWorld(t)
	w.start()
	w.engines()
	w.giveKeys(s3test.SecretAccessKey)
	w.bucketBackend("s3", s3.Endpoint, s3test.Bucket, "")
	w.backends(roomy, "a")
	earlier := w.place("earlier", "1Gi", "")
	w.awaitCondition(earlier, api.ConditionReplicated, api.ReasonInSync)

	w.patch(backendNamed("s3"), "{metadata: {labels: {tier: archive}}, spec: {anyVolume: false}}")
	w.place("asking", "1Gi", "replicas: {min: 1}, backendSelector: {matchLabels: {tier: archive}}")
	w.awaitReplicas("asking", "s3")
	w.awaitCondition(w.place("plain", "1Gi", ""), api.ConditionAdmitted, api.ReasonTooFewBackends, unasked)

	// With a disk to go to, a new contract still leaves the replica in the bucket.
	w.backends(roomy, "b")
	w.awaitReplicas("plain", "a", "b")
	w.patch(earlier, "{spec: {requested: {readPercent: 50, backendSelector: {matchExpressions: [{key: slow, operator: DoesNotExist}]}}}}")
	w.awaitThat(earlier, "the new contract", func() bool { return earlier.Spec.Contract.ReadPercent != nil })
	w.awaitReplicas("earlier", "a", "s3")

	// Nor does a drain take anything there.
	w.drain("b", true)
	w.awaitCondition(backendNamed("b"), api.ConditionDrained, api.ReasonDrainBlocked, unasked)
	w.awaitReplicas("plain", "a", "b")
}
